"""What every stage of a step is given: the model's arrays, and the trial that takes the step."""

from typing import Any, NamedTuple

from numba.extending import register_jitable

from markovrel.analysis.simulation import codes as c

Array = Any

# A stage is compiled into its caller, so the tuples below are never built or copied.
# Nothing allocates, so reference counts are off.
stage = register_jitable(_nrt=False, forceinline=True, no_cfunc_wrapper=True, error_model="numpy")


class Model(NamedTuple):
    """The arrays of the MoveCache and of the Course. ``codes.py`` names their columns."""

    starts: Array  # by state and group, the first edge
    states: Array  # by state and regime
    edges: Array
    values: Array  # by code and regime
    laws: Array  # one row for each code and regime
    tables: Array  # the ages and cumulative hazards of all ageing rates
    settings: Array
    marks: Array
    events: Array
    importances: Array  # by level


class Trial(NamedTuple):
    """A run or one of its retrials, with the arrays that it writes to."""

    frame: Array
    stack: Array  # the frames of its lane
    depth: int  # its place in the stack; 0 is the run itself
    stream: Array  # the state of the run's random numbers
    scores: Array  # of the run, by reading
    tally: Array
    fluxes: Array
    visits: Array


@stage
def importance_now(model: Model, trial: Trial) -> float:
    return model.importances[int(trial.frame[c.LEVEL])]


@stage
def importance_after(model: Model, edge: int) -> float:
    return model.importances[model.edges[edge, c.TARGET_LEVEL]]


@stage
def value_of(model: Model, edge: int, regime: int) -> float:
    """The rate, weight or probability of an edge."""
    return model.values[model.edges[edge, c.CODE], regime, c.VALUE]


@stage
def edges_of(model: Model, trial: Trial, group: int) -> tuple[int, int]:
    """The first edge of a group in the trial's state, and the one after its last."""
    state = int(trial.frame[c.STATE])
    return model.starts[state, group], model.starts[state, group + 1]


@stage
def clock_of(model: Model, edge: int) -> int:
    """The place in a frame at which the entries of an edge's clock begin."""
    return c.COUNTS + len(model.events) + c.CLOCK_FIELDS * model.edges[edge, c.CLOCK]


@stage
def score(trial: Trial, kind: int, amount: float) -> None:
    trial.scores[int(trial.frame[c.SLOT]), kind] += amount


@stage
def count_move(trial: Trial) -> None:
    trial.tally[c.MOVES if trial.depth == 0 else c.RETRIAL_MOVES] += 1


@stage
def note_chance(trial: Trial, time: float) -> None:
    """Record that what happens from this time on is random."""
    trial.tally[c.FIRST_CHANCE] = min(trial.tally[c.FIRST_CHANCE], time)


@stage
def count_visit(trial: Trial) -> None:
    """Record that a run is in a state at which it could regenerate."""
    state = int(trial.frame[c.STATE])
    if trial.depth == 0 and state < len(trial.visits):
        trial.visits[state] += 1


@stage
def end_cycle(trial: Trial) -> int:
    if trial.depth == 0:
        score(trial, c.REGENERATED, 1.0)
    return c.ENDS


@stage
def finish_reading(trial: Trial) -> int:
    """Go on to the next reading. The trial ends after the last."""
    trial.frame[c.SLOT] += 1
    return c.ENDS if trial.frame[c.SLOT] == len(trial.scores) else c.GOES_ON


@stage
def has_room(trial: Trial) -> bool:
    return trial.depth + 1 < len(trial.stack)


@stage
def push_copy(trial: Trial, edge: int, time: float) -> None:
    """Put a copy of the trial on the stack, about to take an edge at a given time."""
    copy = trial.stack[trial.depth + 1]
    for i in range(len(copy)):
        copy[i] = trial.frame[i]
    copy[c.STAGE] = c.TAKE
    copy[c.EDGE] = edge
    copy[c.NOW] = time
