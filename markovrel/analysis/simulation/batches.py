"""Runs in batches. Each run has its own stream of random numbers, so no result depends on who works it out."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from markovrel.analysis.simulation import codes as c
from markovrel.analysis.simulation.cache import MoveCache
from markovrel.support.diagnostics import InputError

_STEPS_AT_ONCE = 1_000_000
_LANES, _FRAME_ENTRIES = 1024, 200_000


@dataclass(frozen=True)
class Course:
    """Where runs begin, what is scheduled for them, and the lift of each rank. See codes.py."""

    settings: np.ndarray
    marks: np.ndarray
    events: np.ndarray  # for each: its first instant, its period, and how often it has come as the run begins
    lifts: np.ndarray

    @property
    def readings(self) -> int:
        return max(1, int((self.marks[:-1, c.WHAT] <= c.READ_FLOW).sum()))


class Runs(NamedTuple):
    scores: np.ndarray  # by run, reading and kind
    tally: np.ndarray
    fluxes: np.ndarray  # the weight of all moves from one rank up to another
    visits: np.ndarray  # how often each of the first states was entered with nothing to remember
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
    """``key`` seeds the runs. ``check`` is called now and then, and may raise Interrupted."""
    from markovrel.analysis.simulation.walk import advance

    width = c.COUNTS + len(course.events) + c.CLOCK_FIELDS * max(1, cache.moves.clocks)
    lanes = 1 if cache.is_whole else max(1, min(count, _LANES, _FRAME_ENTRIES // width))
    frames, places = np.zeros((lanes, 4, width)), np.full((lanes, 2), -1, dtype=np.int64)
    streams, seed = np.zeros(lanes, dtype=np.uint64), np.random.SeedSequence(key).generate_state(1, np.uint64)
    scores, tally = np.zeros((count, course.readings, c.SCORES)), np.zeros(c.FIRST_CHANCE + 1)
    tally[c.FIRST_CHANCE] = math.inf
    counts = tally, np.zeros((len(course.lifts),) * 2), np.zeros(watched)
    arrays = course.settings, course.marks, course.events, course.lifts
    while tally[c.MOVES] + tally[c.TRIAL_MOVES] < most_moves:
        check()
        steps = int(min(_STEPS_AT_ONCE, most_moves))
        status = advance(cache.arrays, arrays, (frames, places, streams, seed), scores, counts, steps)
        if status == c.NEEDS_DEPTH:
            frames = np.concatenate([frames, frames], axis=1)
        elif status == c.ENDLESS:
            stuck = frames.reshape(-1, width)[frames[:, :, c.HASTE].argmax(), c.STATE]
            raise endless(cache, int(stuck))
        elif status == c.IDLE:
            waiting = np.flatnonzero(places[:, 1] >= 0)
            if not len(waiting):
                return Runs(scores, *counts, True)
            in_use = np.arange(frames.shape[1]) <= places[:, 1:]
            if (renumbered := cache.make_room(frames[in_use])) is not None:
                frames[in_use] = renumbered
            cache.resolve(frames[waiting, places[waiting, 1], c.EDGE].astype(np.int64))
    return Runs(scores, *counts, False)


def endless(cache: MoveCache, state: int) -> InputError:
    return InputError(
        f"instant moves form a loop through '{cache.name(state)}' that runs do not get out of",
        hint="no time passes: give one of them a guard, or a rate",
    )


def compile_runs() -> None:
    """So that compiling does not use up a time limit."""
    from markovrel.analysis.simulation.walk import advance

    one, two, three = (np.zeros((1,) * axes) for axes in (1, 2, 3))
    whole, streams = two.astype(np.int64), one.astype(np.uint64)
    cache, course = (whole, three, two.astype(np.int32), three, two, two), (np.zeros(c.HOME + 1), two, two, one)
    advance(cache, course, (three, whole, streams, streams), three, (one, two, one), 0)


def until(deadline: float) -> Callable[[], None]:
    def check() -> None:
        if time.monotonic() > deadline:
            raise Interrupted

    return check
