"""Tunes the splitting factors of RESTART: pilot runs set the importance of each level.

A level's importance is made inversely proportional to how often a plain run rises to it, so that about equally many
trials pass every level. Each round of pilot runs reaches further up, until the importances change by less than a factor
e. Pilot runs count in no answer, so this tuning biases none.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from markovrel.analysis.simulation import codes as c
from markovrel.analysis.simulation.batches import Course, Runs

# These and the other factors below are empirical. They bear on the speed only.
_COMMON = 0.1  # what happens so often in a run needs no retrials
_FIRST_GUESS = 100  # the factor on the importance of a level that no trial has reached
_LEAST_CROSSINGS = 4  # a level's flux is believed once a pilot has crossed it so often
_MOST_ROUNDS = 160  # of pilot runs; at _FIRST_GUESS in each, they can climb past _HIGHEST
_HIGHEST = 1e280  # an importance must stay well within the range of a double

Pilot = Callable[[Course], Runs]


def _fluxes(runs: Runs) -> np.ndarray:
    """For each level from 1 on, an estimate of how often a run without retrials rises to it or past it."""
    return np.triu(runs.fluxes[:, ::-1].cumsum(axis=1)[:, ::-1], 1).sum(axis=0)[1:] / runs.tally[c.RUNS]


def with_importances(course: Course, plain: Runs, pilot: Pilot, *, is_point: bool) -> Course:
    """The course with tuned importances, or the course itself if nothing is rare.

    ``plain`` is a pilot without retrials. With ``is_point``, only what holds at the readings counts, so a run may well
    pass a level and still score nothing.
    """
    fluxes = _fluxes(plain)
    moves_per_run = plain.tally[c.MOVES] / plain.tally[c.RUNS]
    is_brief = is_point and (plain.scores[:, :, c.POINT] != 0).mean(axis=0).min() < _COMMON
    if not len(fluxes) or (fluxes.min() >= _COMMON and not is_brief):
        return course
    crossings_wanted = max(2, moves_per_run / 10)
    runs = plain
    importances = course.importances[1:]
    ceiling = _HIGHEST
    for _ in range(_MOST_ROUNDS):
        fluxes = _fluxes(runs)
        is_seen = np.logical_and.accumulate(fluxes * importances * runs.tally[c.RUNS] >= _LEAST_CROSSINGS)
        if (
            runs.tally[c.RETRIAL_MOVES] > 10 * runs.tally[c.RUNS] * (moves_per_run + 5 * len(importances))
            or not runs.is_complete
        ):
            crossings_wanted = max(0.5, crossings_wanted / 4)  # the retrials last long
        if not runs.is_complete and not crossings_wanted > 0.5:
            # A level is seldom approached, and then floods a run with retrials.
            ceiling = max(2, importances[-1] / _FIRST_GUESS)
        previous = importances
        importances = np.where(is_seen, crossings_wanted / np.maximum(fluxes, 1 / _HIGHEST), 0)
        importances[(fluxes > 2 * _COMMON) & (importances < 4)] = 1
        if not is_seen.all():
            first = is_seen.argmin()
            step = previous[first] / previous[first - 1] if first else previous[0]
            was_reached = fluxes[first] > 0
            importances[first] = (
                importances.max(initial=1) * step * (_FIRST_GUESS / 10 if was_reached else _FIRST_GUESS)
            )
        importances = np.clip(np.maximum.accumulate(importances), 2 if is_brief else 1, ceiling)
        course = replace(course, importances=np.concatenate([[1], importances]))
        if np.abs(np.log(importances / previous)).max() < 1 and runs is not plain:
            break
        runs = pilot(course)
    if not (is_brief and runs.tally[c.FIRST_RETRIALS]):
        return course
    return _thinned(course, 2 * runs.tally[c.RETRIAL_TIME] / runs.tally[c.FIRST_RETRIALS])


def _thinned(course: Course, lifetime: float) -> Course:
    """The course with fewer retrials long before a reading, and more just before it.

    A retrial lasts for about ``lifetime`` at most, so few of the early ones live to see the reading. The share that is
    started falls to a third each time that the distance from the reading triples.
    """
    readings = course.marks[:-1][course.marks[:-1, c.WHAT] <= c.READ_FLOW, c.WHEN]
    lifetime = max(lifetime, readings[-1] * 1e-9, 1e-300)
    marks = []
    kept = 0.0
    for start, end in zip([0, *readings], readings):
        steps = math.ceil(math.log(max(1, (end - start) / lifetime), 3))
        for step in range(steps, -1, -1):
            begins = max(start, end - lifetime * 3**step)
            marks.append((begins, c.THIN, 3.0**-step))
            kept += (end - begins - (lifetime * 3 ** (step - 1) if step else 0)) * 3.0**-step
    if kept >= readings[-1] / 2:
        return course
    merged = np.concatenate([course.marks, marks])
    importances = np.concatenate([[1], np.minimum(course.importances[1:] * readings[-1] / kept, _HIGHEST)])
    return replace(course, marks=merged[np.argsort(merged[:, c.WHEN], kind="stable")], importances=importances)
