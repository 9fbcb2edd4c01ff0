"""An experiment: batch after batch of runs, until the interval is narrow enough or the time is up."""

import itertools
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from markovrel.analysis.simulation.batches import Course, Interrupted, run_batch
from markovrel.analysis.simulation.cache import MoveCache
from markovrel.analysis.simulation.statistics import SampleMoments
from markovrel.model.questions.answer import BatchMap
from markovrel.model.questions.estimate import Estimate
from markovrel.support import progress
from markovrel.support.threads import thread_count

_FIRST_MOVES, _MOST_MOVES, _MOST_SCORES = 20_000, 4_000_000, 150_000  # of a batch


@dataclass
class Experiment:
    """It is the job that works out one batch, here or on another machine."""

    cache: MoveCache
    courses: list[Course]
    variables: Callable[..., list[np.ndarray]]  # from the scores on each course; each by run and reading
    moves_per_run: float
    key: tuple[int, ...]
    is_over: bool = False
    is_spoilt: bool = False  # a run has scored NaN: it met what this design cannot estimate
    _spare_caches: list[MoveCache] = field(default_factory=list)

    def __call__(self, batch: tuple[int, float]) -> SampleMoments | None:
        """A batch is its number, and the seconds that it may take."""
        number, deadline = batch[0], time.monotonic() + batch[1]
        moves = min(_FIRST_MOVES * 2 ** min(number // 2, 20), _MOST_MOVES)
        count = max(16, min(int(moves / self.moves_per_run), _MOST_SCORES // self.courses[0].readings))

        def check() -> None:
            if self.is_over or time.monotonic() > deadline:
                raise Interrupted

        try:
            cache = self._spare_caches.pop()
        except IndexError:
            cache = self.cache if self.cache.is_whole else self.cache.copy()
        try:
            scores = [
                run_batch(cache, own, count, (*self.key, i, number), check).scores for i, own in enumerate(self.courses)
            ]
        except Interrupted:
            return None
        self._spare_caches.append(cache)
        return SampleMoments.of(np.array([variable.T for variable in self.variables(*scores)]))

    def result(
        self, shortfall: Callable[[Estimate], float], deadline: float, map_batches: BatchMap | None
    ) -> tuple[Estimate | None, int]:
        """With the number of runs. ``shortfall`` is an interval's width over the width that is wanted."""

        def batches() -> Iterator[tuple[int, float]]:
            for number in itertools.count():
                if (left := deadline - time.monotonic()) <= 0:
                    return
                yield number, left

        total, found = None, None
        results = (map_batches or _in_threads)(self, batches())
        try:
            for moments in itertools.takewhile(lambda own: own is not None, results):
                total = moments if total is None else total + moments
                found = total.interval()
                self.is_spoilt = bool(np.isnan(total.means).any())
                if (short := shortfall(found)) <= 1 or self.is_spoilt:
                    break
                progress.report("simulating", total.count, total.count * short**2 if short < 1e9 else None)
        finally:
            self.is_over = True
            getattr(results, "close", int)()
        return found, total.count if total else 0


def _in_threads(job: Callable[[Any], Any], items: Iterable[Any]) -> Generator[Any, None, None]:
    """``map``, a few items ahead. The first ones are small, and most experiments need no more."""
    items, threads = iter(items), thread_count()
    yield from map(job, itertools.islice(items, 4 if threads > 1 else None))
    with ThreadPoolExecutor(threads) as pool:
        pending = deque(pool.submit(job, item) for item in itertools.islice(items, threads + 1))
        while pending:
            yield pending.popleft().result()
            pending.extend(pool.submit(job, item) for item in itertools.islice(items, 1))
