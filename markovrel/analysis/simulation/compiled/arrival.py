"""The first stages of a step: a trial takes an edge, scores its arrival, and sets the clocks of the new state.

A clock keeps running while its move stays enabled from one tangible state to the next, and is drawn anew otherwise.
This is the enabling memory policy of stochastic Petri nets.
"""

import math

from markovrel.analysis.simulation import codes as c
from markovrel.analysis.simulation.compiled.draws import age_at, cumulative_hazard, draw_delay, uniform
from markovrel.analysis.simulation.compiled.trial import (
    Model,
    Trial,
    clock_of,
    count_move,
    count_visit,
    edges_of,
    end_cycle,
    importance_after,
    importance_now,
    note_chance,
    score,
    stage,
)


@stage
def take_edge(model: Model, trial: Trial, edge: int) -> None:
    frame = trial.frame
    old_level = int(frame[c.LEVEL])
    new_level = model.edges[edge, c.TARGET_LEVEL]
    # With its retrials, a move is taken as often as the greater of the two importances says.
    frame[c.WEIGHT] = frame[c.SCALE] / max(importance_now(model, trial), importance_after(model, edge))
    if frame[c.PROBE] == 0:
        impulse = model.values[model.edges[edge, c.CODE], int(frame[c.REGIME]), c.IMPULSE]
        score(trial, c.IMPULSE_REWARD, frame[c.WEIGHT] * impulse)
        if new_level > old_level:
            trial.fluxes[old_level, new_level] += frame[c.WEIGHT]
    frame[c.LEVEL] = new_level
    frame[c.STATE] = model.edges[edge, c.TARGET]
    frame[c.STAGE] = c.ARRIVE
    count_move(trial)


@stage
def arrive(model: Model, trial: Trial) -> int:
    """Enter the frame's state. If the trial goes on, its next stage is CHOOSE or STAY."""
    frame = trial.frame
    state = int(frame[c.STATE])
    regime = int(frame[c.REGIME])
    is_tangible = model.states[state, regime, c.VANISHES] == 0
    if is_tangible:
        _score_crossings(model, trial, state, regime)
    if frame[c.THRESHOLD] > importance_now(model, trial) or (is_tangible and frame[c.PROBE] != 0):
        return c.ENDS
    frame[c.CURSOR] = -1.0
    if not is_tangible:
        frame[c.INSTANT_MOVES] += 1
        frame[c.GROUP] = c.INSTANT
        frame[c.STAGE] = c.CHOOSE
        return c.ENDLESS if frame[c.INSTANT_MOVES] > c.MOST_INSTANT_MOVES else c.GOES_ON
    if model.states[state, regime, c.STOPS] != 0:
        _score_stop(model, trial, state, regime)
        return c.ENDS
    return _begin_sojourn(model, trial, state, regime)


@stage
def _score_crossings(model: Model, trial: Trial, state: int, regime: int) -> None:
    """Score the rewards on going from the last tangible state to this one, such as from up to down."""
    frame = trial.frame
    last_state = int(frame[c.LAST_TANGIBLE])
    if last_state < 0 or (last_state == state and model.settings[c.COUNTS_PHASES] == 0):
        return
    for column in range(c.LEAVES, model.states.shape[2], 2):
        reward = model.states[last_state, int(frame[c.LAST_REGIME]), column]
        completes_crossing = model.states[state, regime, column + 1] != 0
        if completes_crossing and reward != 0:
            score(trial, c.POINT if frame[c.PROBE] != 0 else c.IMPULSE_REWARD, frame[c.WEIGHT] * reward)


@stage
def _score_stop(model: Model, trial: Trial, state: int, regime: int) -> None:
    weight = trial.frame[c.SCALE] / importance_now(model, trial)
    cause = model.states[state, regime, c.STOPS]
    if cause == c.GOAL:
        score(trial, c.REACHED, weight)
    elif cause == c.TRAP:
        score(trial, c.POINT, weight * model.states[state, regime, c.RATE])
        score(trial, c.TRAPPED, weight)
    score(trial, c.ENDED, weight)


@stage
def _begin_sojourn(model: Model, trial: Trial, state: int, regime: int) -> int:
    """Set the clocks of a tangible state. The cycle ends if that is the regeneration state and all clocks are new."""
    frame, settings, starts = trial.frame, model.settings, model.starts
    last_state = int(frame[c.LAST_TANGIBLE])
    had_no_clocks = last_state >= 0 and starts[last_state, c.CLOCKS] == starts[last_state, c.CLOCKS + 1]
    if settings[c.RESETS_TIME] != 0 and had_no_clocks:
        frame[c.NOW] = 0.0  # nothing remembers the time, and a small one has more digits
    frame[c.LAST_TANGIBLE] = state
    frame[c.LAST_REGIME] = regime
    frame[c.STEP] += 1
    frame[c.STAGE] = c.STAY

    is_memoryless = True
    first, end = edges_of(model, trial, c.CLOCKS)
    for edge in range(first, end):
        if _set_clock(model, trial, edge, regime):
            is_memoryless = False
    is_last_regime = regime == model.states.shape[1] - 1
    if is_memoryless and len(model.events) == 0 and is_last_regime:
        count_visit(trial)
        is_cycle_start = last_state < 0 and settings[c.FIRST_STATE] == state
        if state == settings[c.REGENERATION_STATE] and not is_cycle_start:
            return end_cycle(trial)
    return c.GOES_ON


@stage
def _set_clock(model: Model, trial: Trial, edge: int, regime: int) -> bool:
    """Start the clock of an edge, or let it run on. Return whether it runs on from an earlier state."""
    frame, laws, tables = trial.frame, model.laws, model.tables
    now = frame[c.NOW]
    row = model.edges[edge, c.CODE] * model.states.shape[1] + regime
    clock = clock_of(model, edge)
    law = laws[row, 0]
    if law == c.OFF:
        frame[clock + c.END] = math.inf
        return False
    runs_on = False
    if law == c.AGEING:
        final_hazard = cumulative_hazard(laws, row, tables, now) - math.log(uniform(trial.stream))
        frame[clock + c.START] = 0.0
        frame[clock + c.LAW] = row
        frame[clock + c.END] = age_at(laws, row, tables, final_hazard, now, math.inf)
    elif frame[clock + c.SEEN] != frame[c.STEP] - 1:
        frame[clock + c.START] = now
        frame[clock + c.LAW] = row
        frame[clock + c.END] = now + draw_delay(laws, row, trial.stream)
    else:
        runs_on = True
        keeps_wear = law == c.WEIBULL and laws[row, 3] != 0
        if keeps_wear and frame[clock + c.LAW] != row:
            _carry_wear_over(model, trial, clock, row)
    frame[clock + c.SEEN] = frame[c.STEP]
    if law != c.FIXED_TIME:
        note_chance(trial, now)
    return runs_on


@stage
def _carry_wear_over(model: Model, trial: Trial, clock: int, new_row: int) -> None:
    """Give a running clock another Weibull law. It keeps the cumulative hazard so far, and that at which it fires."""
    frame, laws, tables = trial.frame, model.laws, model.tables
    now = frame[c.NOW]
    old_row = int(frame[clock + c.LAW])
    hazard_so_far = cumulative_hazard(laws, old_row, tables, now - frame[clock + c.START])
    final_hazard = cumulative_hazard(laws, old_row, tables, frame[clock + c.END] - frame[clock + c.START])
    start = now - age_at(laws, new_row, tables, hazard_so_far, 0.0, math.inf)
    frame[clock + c.START] = start
    frame[clock + c.LAW] = new_row
    frame[clock + c.END] = max(now, start + age_at(laws, new_row, tables, final_hazard, 0.0, math.inf))
