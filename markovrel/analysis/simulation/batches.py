"""Batches of simulation runs. Each run has its own random stream, so no result depends on who works it out."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from markovrel.analysis.simulation import codes as c
from markovrel.analysis.simulation.cache import MoveCache
from markovrel.support.diagnostics import InputError

# These are empirical.
_STEPS_AT_ONCE = 1_000_000  # between two looks at the time limit
_LANES = 1024  # the most runs that advance side by side
_FRAME_ENTRIES = 200_000  # the most entries in one frame of every lane, together
_FIRST_DEPTH = 4  # frames in a lane's stack; it doubles when it is full


@dataclass(frozen=True)
class Course:
    """Where runs begin, what is scheduled for them, and the importance of each level. ``codes.py`` has the layout."""

    settings: np.ndarray
    marks: np.ndarray
    events: np.ndarray  # for each: its first instant, its period, and how often it has come as the run begins
    importances: np.ndarray  # by level

    @property
    def readings(self) -> int:
        return max(1, int((self.marks[:-1, c.WHAT] <= c.READ_FLOW).sum()))


class Runs(NamedTuple):
    """What a batch of runs has scored and counted."""

    scores: np.ndarray  # by run, reading and kind
    tally: np.ndarray
    fluxes: np.ndarray  # the weight of all moves from one level up to another
    visits: np.ndarray  # how often each of the first states was entered with every clock new
    is_complete: bool


class Interrupted(Exception):
    """The time is up, or the batch is no longer wanted."""


def run_batch(
    cache: MoveCache,
    course: Course,
    count: int,
    key: tuple[int, ...],
    check: Callable[[], object],
    most_moves: float = math.inf,
    watched: int = 0,
) -> Runs:
    """Work out ``count`` runs, or as many as ``most_moves`` allows.

    ``key`` seeds them. ``check`` is called now and then, and may raise Interrupted. Visits are counted for the first
    ``watched`` states.
    """
    from markovrel.analysis.simulation.compiled.walk import advance

    width = c.COUNTS + len(course.events) + c.CLOCK_FIELDS * max(1, cache.moves.clocks)
    lanes = 1 if cache.is_whole else max(1, min(count, _LANES, _FRAME_ENTRIES // width))
    frames = np.zeros((lanes, _FIRST_DEPTH, width))
    places = np.full((lanes, 2), -1, dtype=np.int64)
    streams = np.zeros(lanes, dtype=np.uint64)
    seed = np.random.SeedSequence(key).generate_state(1, np.uint64)
    scores = np.zeros((count, course.readings, c.SCORES))
    tally = np.zeros(c.FIRST_CHANCE + 1)
    tally[c.FIRST_CHANCE] = math.inf
    counts = tally, np.zeros((len(course.importances),) * 2), np.zeros(watched)
    arrays = course.settings, course.marks, course.events, course.importances
    while tally[c.MOVES] + tally[c.RETRIAL_MOVES] < most_moves:
        check()
        steps = int(min(_STEPS_AT_ONCE, most_moves))
        status = advance(cache.arrays, arrays, (frames, places, streams, seed), scores, counts, steps)
        if status == c.NEEDS_DEPTH:
            frames = np.concatenate([frames, frames], axis=1)
        elif status == c.ENDLESS:
            stuck = frames.reshape(-1, width)[frames[:, :, c.INSTANT_MOVES].argmax(), c.STATE]
            raise endless_loop_error(cache, int(stuck))
        elif status == c.IDLE:
            waiting = np.flatnonzero(places[:, 1] >= 0)
            if not len(waiting):
                return Runs(scores, *counts, True)
            in_use = np.arange(frames.shape[1]) <= places[:, 1:]
            if (renumbered := cache.make_room(frames[in_use])) is not None:
                frames[in_use] = renumbered
            cache.resolve(frames[waiting, places[waiting, 1], c.EDGE].astype(np.int64))
    return Runs(scores, *counts, False)


def endless_loop_error(cache: MoveCache, state: int) -> InputError:
    return InputError(
        f"instant moves form a loop through '{cache.name(state)}' that runs do not get out of",
        hint="no time passes: give one of them a guard, or a rate",
    )


def compile_runs() -> None:
    """Compile or load the kernel on empty input, so that this does not use up a time limit."""
    from markovrel.analysis.simulation.compiled.walk import advance

    vector, matrix, cube = (np.zeros((1,) * axes) for axes in (1, 2, 3))
    integers = matrix.astype(np.int64)
    streams = vector.astype(np.uint64)
    cache = (integers, cube, matrix.astype(np.int32), cube, matrix, matrix)
    course = (np.zeros(c.REGENERATION_STATE + 1), matrix, matrix, vector)
    advance(cache, course, (cube, integers, streams, streams), cube, (vector, matrix, vector), 0)


def until(deadline: float) -> Callable[[], None]:
    """A check for ``run_batch`` that interrupts it at the deadline."""

    def check() -> None:
        if time.monotonic() > deadline:
            raise Interrupted

    return check
