"""The long run of a chain with phases, periodic events or ageing.

Method: follow the schedule until it repeats. Then take the limiting distribution of the chain that is embedded at
the starts of its cycles; by the renewal-reward theorem, a long-run mean is the gain in one cycle over its length.

Accuracy: that of elimination for a small chain, and the bound of ``aggregation`` for a large one.
"""

import operator
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from markovrel.expressions.arithmetic import ball
from markovrel.expressions.expr import ONE, Number
from markovrel.expressions.operations import TIME
from markovrel.model.chains.chain import Edges, StateWeights, add_up
from markovrel.model.chains.connectivity import adjacency, closed_classes, reachable
from markovrel.model.questions.answer import Method
from markovrel.model.questions.estimate import Estimate, Wide, split_error, with_error
from markovrel.model.schedule import Enter, Schedule, Series, instants_of
from markovrel.solvers.homogeneous import homogeneous_limit
from markovrel.solvers.steady_state.limiting_distribution import is_nonzero
from markovrel.solvers.task import SolverResult, SolverTask, observe, peaks
from markovrel.solvers.time_varying.ageing_limit import Handover, ageing_limit
from markovrel.solvers.time_varying.operators import Operators
from markovrel.solvers.time_varying.propagator import needs_lower_floor, schedule_of

_SAME = 1e-11  # the relative change of a distribution that still counts as none


def scheduled_limit(task: SolverTask) -> SolverResult:
    schedule, totals = schedule_of(task), task.integrate
    task = replace(task, integrate=task.columns is not None and (task.integrate or bool(schedule.cycle)))
    for propagator in task.methods.propagators(task):
        position, now = propagator.begin(), schedule.settled
        entering = [Enter(i) for i, beginning in enumerate(schedule.beginnings) if i and beginning == now]
        position = propagator.advance(position, Series((*([schedule.plan(0, now)] if now > 0 else []), *entering)), now)
        if task.ages:
            rest = ageing_limit(task, schedule, propagator, position, totals=totals)
        else:
            rest = Handover(task, now, propagator.distribution(position), propagator.read(position, -1)[1])
        later = schedule_of(rest.task)
        if later.cycle:
            found = _repeating(rest.task, later, rest.time, rest.distribution.value)
        else:
            found = homogeneous_limit(rest.task, rest.distribution.value)
        found = _after(found, rest)
        found = replace(found, method=" + ".join(dict.fromkeys([propagator.method, *found.method.split(" + ")])))
        if not needs_lower_floor(found, task):
            break
    return replace(found, method=Method.BALLS) if task.in_balls else found


def _after(found: SolverResult, before: Handover) -> SolverResult:
    """Add what was earned before, and the errors of the distribution that the rest started from."""
    total = found.integral and found.integral + before.earned[None]
    if before.distribution.error is None:
        return replace(found, integral=total)
    relative, lost = split_error(before.distribution, before.task.rtol)
    peak = peaks(before.task.at_age(float(before.time)).levels())

    def widened(reading: Estimate | None, scale: np.ndarray, doubt: Any) -> Estimate | None:
        if reading is None or reading.error is None:
            return reading
        counts = np.isfinite(reading.value) & (reading.error > 0)
        size = np.where(counts, reading.value, 0)
        return Estimate(
            reading.value, reading.error + relative * size + lost * np.maximum(scale, size) * counts + doubt
        )

    point, mean = (widened(reading, peak, before.doubt) for reading in (found.point, found.mean))
    return SolverResult(found.method, point or found.point, widened(total, 0 * peak, 0), mean)


def _repeating(task: SolverTask, schedule: Schedule, origin: Number, start: np.ndarray) -> SolverResult:
    """From the chain that is seen once in each cycle of the events, from the time ``origin`` on."""
    cycle = schedule.plan(origin, origin + schedule.cycle, entered=True)
    propagator = next(task.methods.propagators(task))
    if isinstance(propagator, Operators):
        limit, gain, total, alternates = _by_elimination(task, propagator, cycle, start)
    else:
        from markovrel.solvers.time_varying.repetition import repeat

        limit, gain, total, alternates = repeat(task, cycle, start)
    length = np.array([ball(schedule.cycle)]) if task.in_balls else np.array([Wide(float(schedule.cycle))])
    point = _limit_at_instants(task, cycle, float(origin), limit, alternates)
    return SolverResult(
        propagator.method if isinstance(propagator, Operators) else "repeated cycles",
        point[None],
        total[None] if task.integrate else None,
        (gain / with_error(length, 0))[None],
    )


def _by_elimination(
    task: SolverTask, propagator: Operators, cycle: Series, start: np.ndarray
) -> tuple[Estimate, Estimate, Estimate, bool]:
    """The limit at the start of a cycle, the gain in one cycle, the total gain, and whether cycles alternate."""
    matrix, gains = propagator.arrays(propagator.operator(cycle))
    linked = is_nonzero(matrix)
    sources, targets = np.nonzero(linked & ~np.eye(len(matrix), dtype=bool))
    edges = Edges.from_lists(len(matrix), sources, targets, np.arange(len(sources)), ())
    # Read as rates, the chances of moving give the same limit, and the mean number of visits as the mean time.
    run = task.methods.steady_state(task.rtol).limiting_distribution(
        edges, matrix[sources, targets], start, timed=task.integrate
    )
    if not task.in_balls:
        doubt = split_error(propagator.judge(matrix, 1), 1e-6)[0]
        run = replace(run, relative=run.relative + 4 * doubt)
    oscillates = False
    if not linked.diagonal()[run.recurrent].all():
        import networkx

        graph = networkx.from_numpy_array(linked, create_using=networkx.DiGraph)
        _, classes = closed_classes(edges.sparse(np.ones(len(sources), dtype=bool)), np.flatnonzero(run.recurrent))
        oscillates = not all(networkx.is_aperiodic(graph.subgraph(members.tolist())) for members in classes)
    return run.average(None), run.average(gains), run.total(gains), oscillates


def _limit_at_instants(task: SolverTask, cycle: Series, age: float, limit: Estimate, alternates: bool) -> Estimate:
    """NaN for a column unless it is shown to stay the same all through the cycle."""
    weights, regime = task.at_age(age).levels(), task.absorbing.regimes[-1]
    found = Estimate(observe(limit.value, weights), None if limit.error is None else observe(limit.error, weights))
    instants = [_instant(task, events) for events in instants_of(cycle)]
    moves = [regime.rates, *(edges for edges, _ in instants)]
    visited = reachable(adjacency(moves), np.flatnonzero(is_nonzero(limit.value)))
    if not alternates and not task.ages and _is_at_rest([(regime.rates, task.rates()), *instants], limit.value):
        return found
    flow = regime.rates.where(regime.rates.spread(visited))
    ageing = np.array([task.ages and bool(rate.uses & TIME) for rate in flow.table], dtype=bool)[flow.codes]
    periodic = [flow.where(ageing), *(jump.where(jump.spread(visited)) for jump in moves[1:])]

    def is_untouched(levels: np.ndarray) -> bool:
        """Whether these levels belong to a lumped chain in which nothing periodic moves."""
        blocks = _lumping(flow.where(~ageing), np.unique(levels, return_inverse=True)[1])
        return all((edges.spread(blocks) == blocks[edges.targets]).all() for edges in periodic)

    if task.columns is None:
        has_limit = ~visited | (visited.sum() == 1)
    else:
        levels = np.vectorize(float)(weights) if task.in_balls and weights is not None else weights
        assert levels is not None
        has_limit = np.array(
            [
                not (task.ages and _depends_on_age(column.level[-1], visited)) and is_untouched(levels[:, i])
                for i, column in enumerate(task.columns)
            ]
        )
    return Estimate(np.where(has_limit, found.value, np.nan), found.error)


def _depends_on_age(level: StateWeights, visited: np.ndarray) -> bool:
    return any(level.table[code].uses & TIME for code in np.unique(level.codes[visited[level.states]]).tolist())


def _instant(task: SolverTask, events: Sequence[int]) -> tuple[Edges, np.ndarray]:
    """The moves of some events in a row, and their chances. Nothing can be read between them."""
    regime = task.absorbing.regimes[-1]
    jumps = (regime.event_matrices[event] for event in events)
    matrix = reduce(operator.matmul, (jump.sparse(task.valuation.floats(jump.table, regime.phase)) for jump in jumps))
    moves = matrix.tocoo()
    edges = Edges.from_lists(matrix.shape[0], moves.row, moves.col, np.arange(moves.nnz), (ONE,) * moves.nnz)
    return edges.without_loops(), moves.data


def _is_at_rest(moves: Iterable[tuple[Edges, np.ndarray]], distribution: np.ndarray) -> bool:
    """Whether none of these sets of moves changes the distribution."""
    shares = distribution.astype(float)
    for edges, values in moves:
        flows = edges.spread(shares) * values.astype(float)[edges.codes]
        entering, leaving = add_up(edges.size, edges.targets, flows), add_up(edges.size, edges.sources, flows)
        if (np.abs(entering - leaving) > _SAME * leaving).any():
            return False
    return True


def _lumping(flow: Edges, blocks: np.ndarray) -> np.ndarray:
    """Refine ``blocks`` until the states of each have the same rates into every other: ordinary lumpability.

    Sums of random 64-bit marks stand for the sets of rates.
    """
    generator = np.random.default_rng(0)
    marks = generator.integers(2**63, size=len(flow.table), dtype=np.uint64) * np.uint64(2) + np.uint64(1)
    while True:
        keys = generator.integers(2**63, size=(2, blocks.max() + 1), dtype=np.uint64)
        leaving = flow.where(flow.spread(blocks) != blocks[flow.targets])
        sums = add_up(flow.size, leaving.sources, marks[leaving.codes] * keys[0, blocks[leaving.targets]])
        refined = np.unique(sums + keys[1, blocks], return_inverse=True)[1]
        if refined.max() == blocks.max():
            return blocks
        blocks = refined
