"""Pilot runs set the lift of each rank, so that about equally many trials get past every rank."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from markovrel.analysis.simulation import codes as c
from markovrel.analysis.simulation.batches import Course, Runs

_COMMON = 0.1  # what happens so often in a run needs no help
_FIRST_GUESS = 100  # the factor on the lift of a rank that no trial has reached
_HIGHEST, _MOST_ROUNDS = 1e280, 160

Pilot = Callable[[Course], Runs]


def _fluxes(runs: Runs) -> np.ndarray:
    """For each rank from 1 on, how often a plain run rises to it or past it."""
    return np.triu(runs.fluxes[:, ::-1].cumsum(axis=1)[:, ::-1], 1).sum(axis=0)[1:] / runs.tally[c.RUNS]


def lifted(course: Course, plain: Runs, pilot: Pilot, *, is_point: bool) -> Course:
    """``is_point``: only what holds at the readings counts, and a run may well pass a rank and still miss them."""
    fluxes, own_moves = _fluxes(plain), plain.tally[c.MOVES] / plain.tally[c.RUNS]
    is_brief = is_point and (plain.scores[:, :, c.POINT] != 0).mean(axis=0).min() < _COMMON
    if not len(fluxes) or (fluxes.min() >= _COMMON and not is_brief):
        return course
    wanted, runs, lifts, ceiling = max(2, own_moves / 10), plain, course.lifts[1:], _HIGHEST
    for _ in range(_MOST_ROUNDS):
        fluxes = _fluxes(runs)
        is_seen = np.logical_and.accumulate(fluxes * lifts * runs.tally[c.RUNS] >= 4)
        if runs.tally[c.TRIAL_MOVES] > 10 * runs.tally[c.RUNS] * (own_moves + 5 * len(lifts)) or not runs.is_complete:
            wanted = max(0.5, wanted / 4)  # the trials last long
        if not runs.is_complete and not wanted > 0.5:
            ceiling = max(2, lifts[-1] / _FIRST_GUESS)  # a rank is seldom approached, and then floods a run with trials
        before, lifts = lifts, np.where(is_seen, wanted / np.maximum(fluxes, 1 / _HIGHEST), 0)
        lifts[(fluxes > 2 * _COMMON) & (lifts < 4)] = 1
        if not is_seen.all():
            first = is_seen.argmin()
            step = before[first] / before[first - 1] if first else before[0]
            found = fluxes[first] > 0
            lifts[first] = lifts.max(initial=1) * step * (_FIRST_GUESS / 10 if found else _FIRST_GUESS)
        lifts = np.clip(np.maximum.accumulate(lifts), 2 if is_brief else 1, ceiling)
        course = replace(course, lifts=np.concatenate([[1], lifts]))
        if np.abs(np.log(lifts / before)).max() < 1 and runs is not plain:
            break
        runs = pilot(course)
    if not (is_brief and runs.tally[c.FAMILIES]):
        return course
    return _thinned(course, 2 * runs.tally[c.TRIAL_TIME] / runs.tally[c.FAMILIES])


def _thinned(course: Course, memory: float) -> Course:
    """Few trials that start long before a reading live to see it. So they are fewer there, and more elsewhere."""
    readings = course.marks[:-1][course.marks[:-1, c.WHAT] <= c.READ_FLOW, c.WHEN]
    memory, marks, kept = max(memory, readings[-1] * 1e-9, 1e-300), [], 0.0
    for start, end in zip([0, *readings], readings):
        steps = math.ceil(math.log(max(1, (end - start) / memory), 3))
        for step in range(steps, -1, -1):
            begins = max(start, end - memory * 3**step)
            marks.append((begins, c.THIN, 3.0**-step))
            kept += (end - begins - (memory * 3 ** (step - 1) if step else 0)) * 3.0**-step
    if kept >= readings[-1] / 2:
        return course
    merged = np.concatenate([course.marks, marks])
    lifts = np.concatenate([[1], np.minimum(course.lifts[1:] * readings[-1] / kept, _HIGHEST)])
    return replace(course, marks=merged[np.argsort(merged[:, c.WHEN], kind="stable")], lifts=lifts)
