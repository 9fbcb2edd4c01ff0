"""Importance splitting for rare events, after Villén-Altamirano's RESTART.

The importance function gives each state a level, and each level an *importance* of at least 1. A move to a higher
importance starts *retrials*, which are copies of the trial, in proportion to the rise. Each has a threshold, drawn
uniformly between the two importances, and ends when its importance falls below that. So what happens at the importance
L happens L times too often, and is scored with the weight 1/L. Any importance function leaves the scores unbiased.

RESTART splits when a move has happened. Here retrials start by the chance of the move, whether or not the trial itself
takes it, so a rare move costs no more than a common one. Each rising move has a *mass*, the mean number of its
retrials. The masses are laid end to end, and retrials start at u, u + 1, u + 2, … for one uniform u (systematic
sampling). The frame's CURSOR is the next of those points, and the trial comes back for it after each retrial.
"""

import math
from typing import NamedTuple

from markovrel.analysis.simulation import codes as c
from markovrel.analysis.simulation.compiled.draws import age_at, cumulative_hazard, uniform
from markovrel.analysis.simulation.compiled.trial import (
    Model,
    Trial,
    clock_of,
    edges_of,
    has_room,
    importance_after,
    importance_now,
    push_copy,
    stage,
    value_of,
)


class Race(NamedTuple):
    """The instants that compete with the constant rates to end a sojourn."""

    scheduled: float  # the next mark or periodic event
    event: int  # that periodic event, or −1 for a mark
    first_edge: int  # the edge whose clock fires first, or −1
    first_clock: float  # when it fires
    second_clock: float  # when the next one fires
    due: float  # the earlier of ``scheduled`` and ``first_clock``


@stage
def total_and_rise(model: Model, trial: Trial, group: int) -> tuple[float, float]:
    """The sum of a group's rates or weights, and the same sum with each term times its rise in importance."""
    regime = int(trial.frame[c.REGIME])
    importance = importance_now(model, trial)
    total = rise = 0.0
    first, end = edges_of(model, trial, group)
    for edge in range(first, end):
        value = value_of(model, edge, regime)
        total += value
        rise += value * max(0.0, importance_after(model, edge) - importance)
    return total, rise


@stage
def _kept_share(trial: Trial) -> float:
    return trial.frame[c.KEPT_SHARE] if trial.depth == 0 else 1.0


@stage
def retrial_in_group(model: Model, trial: Trial, group: int, rise: float, exposure: float) -> tuple[int, float]:
    """The edge on whose mass the cursor lies, or −1; and the cursor less the mass of the whole group.

    An edge's value times ``exposure`` is the probability that the trial takes it.
    """
    cursor = trial.frame[c.CURSOR]
    importance = importance_now(model, trial)
    kept_share = _kept_share(trial)
    mass = rise * exposure * kept_share / importance
    chosen = -1
    if cursor < mass:
        regime = int(trial.frame[c.REGIME])
        remaining = cursor * importance / (exposure * kept_share)
        first, end = edges_of(model, trial, group)
        for edge in range(first, end):
            edge_rise = value_of(model, edge, regime) * max(0.0, importance_after(model, edge) - importance)
            if edge_rise > 0 and remaining >= 0:
                chosen = edge
                remaining -= edge_rise
    return chosen, cursor - mass


@stage
def retrial_in_sojourn(model: Model, trial: Trial, race: Race, exit_rate: float, rise: float) -> tuple[int, float]:
    """The edge of the next retrial from a tangible state, or −1; and the time at which it is taken."""
    frame = trial.frame
    now = frame[c.NOW]
    cursor = frame[c.CURSOR]
    if rise > 0:
        mean_sojourn = -math.expm1(-exit_rate * max(0.0, race.due - now)) / exit_rate
        edge, cursor = retrial_in_group(model, trial, c.FLOW, rise, mean_sojourn)
        if edge >= 0:  # the time is exponential, given that it comes before what is due
            return edge, now - math.log1p(-uniform(trial.stream) * mean_sojourn * exit_rate) / exit_rate
    return _retrial_by_clock(model, trial, race, exit_rate, cursor)


@stage
def _retrial_by_clock(model: Model, trial: Trial, race: Race, exit_rate: float, cursor: float) -> tuple[int, float]:
    frame, laws, tables = trial.frame, model.laws, model.tables
    now = frame[c.NOW]
    importance = importance_now(model, trial)
    first, end = edges_of(model, trial, c.CLOCKS)
    for edge in range(first, end):
        mass = (importance_after(model, edge) - importance) * _kept_share(trial) / importance
        clock = clock_of(model, edge)
        if mass <= 0 or frame[clock + c.SEEN] != frame[c.STEP]:
            continue
        row = int(frame[clock + c.LAW])
        start = frame[clock + c.START]
        is_late = laws[row, 0] <= c.TRIANGULAR and exit_rate * (start + laws[row, 1] - now) > 1
        if is_late or laws[row, 0] == c.FIXED_TIME:
            # What is rare is that no move at a constant rate comes before this clock.
            is_next = edge == race.first_edge and race.due < race.scheduled
            mass *= math.exp(-exit_rate * max(0.0, race.due - now)) if is_next else 0.0
            if cursor < mass:
                return edge, max(race.due, now)
        else:
            # What is rare is that this clock fires before all the rest, as they were drawn.
            other_clocks = race.second_clock if edge == race.first_edge else race.first_clock
            last_age = min(now + frame[c.WAIT], race.scheduled, other_clocks) - start
            hazard = cumulative_hazard(laws, row, tables, now - start)
            chance = max(0.0, -math.expm1(hazard - cumulative_hazard(laws, row, tables, last_age)))
            mass *= chance
            if cursor < mass:
                hazard -= math.log1p(-chance * uniform(trial.stream))
                return edge, start + age_at(laws, row, tables, hazard, now - start, last_age)
        cursor -= mass
    return -1, now


@stage
def start_retrial(model: Model, trial: Trial, edge: int, time: float) -> int:
    if not has_room(trial):
        return c.NEEDS_DEPTH
    push_copy(trial, edge, time)
    retrial = trial.stack[trial.depth + 1]
    trial.frame[c.CURSOR] += 1
    importance = importance_now(model, trial)
    retrial[c.SCALE] /= _kept_share(trial)
    retrial[c.THRESHOLD] = importance + uniform(trial.stream) * (importance_after(model, edge) - importance)
    if trial.depth == 0:
        trial.tally[c.FIRST_RETRIALS] += 1
    first_clocked, _ = edges_of(model, trial, c.CLOCKS)
    if trial.frame[c.STAGE] == c.STAY and edge >= first_clocked:
        retrial[clock_of(model, edge) + c.SEEN] = 0.0  # the clock has fired
    return c.SPLITS
