"""Many points in chunks, here or on a Dask cluster. The chunks are the same either way, and so are the results."""

import pickle
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from markovrel.studies.variation import Axis, Outcomes, Variation
from markovrel.support import progress
from markovrel.support.diagnostics import InputError, NoAnswer

_BATCHED_PIECE, _PLAIN_PIECE = 2048, 16
_PATIENCE = 15  # seconds
Chunk = tuple[dict[str, Axis], np.ndarray]


@dataclass(frozen=True)
class Workers:
    jobs: int = 1
    scheduler: str | None = None


def _chunks(variation: Variation, axes: Mapping[str, Axis]) -> Iterator[Chunk]:
    """Points with the same constants stay together, so that each chain is explored once."""
    count = len(next(iter(axes.values())).places)
    shapes = np.zeros(count, dtype=np.int64)
    for name, axis in axes.items():
        shapes = shapes if variation.is_parameter(name) else shapes * len(axis.values) + axis.places
    order = np.argsort(shapes, kind="stable")
    for group in np.split(order, np.flatnonzero(np.diff(shapes[order])) + 1):
        samples = (
            {name: axis.at(int(point)) for name, axis in axes.items()} for point in group[[len(group) // 2, -1, 0]]
        )
        size = (
            _BATCHED_PIECE
            if len(group) > _PLAIN_PIECE and any(map(variation.is_batched, samples))
            else min(_PLAIN_PIECE, 1 + count // 32)
        )
        for first in range(0, len(group), size):
            points = group[first : first + size]
            yield {name: axis.part(points) for name, axis in axes.items()}, points


_unpacked = lru_cache(maxsize=1)(pickle.loads)  # a worker keeps its chain from one chunk to the next


def _evaluate_packed(variation: bytes, chunk: bytes) -> bytes:
    return pickle.dumps(_unpacked(variation).evaluate(*pickle.loads(chunk)))


def _wait_for_a_worker(client: Any, workers: Workers) -> None:
    try:
        client.wait_for_workers(1, timeout=_PATIENCE)
    except TimeoutError:
        hint = f"start one with: dask worker {workers.scheduler}"
        raise InputError(
            f"the scheduler at {workers.scheduler} has had no workers for {_PATIENCE} s", hint=hint
        ) from None


def _on_cluster(variation: Variation, chunks: list[Chunk], workers: Workers) -> Iterator[Outcomes]:
    try:
        import distributed
    except ImportError:
        raise InputError("--jobs and --scheduler need Dask", hint="install it with: pip install distributed") from None
    with ExitStack() as stack:
        where: Any = workers.scheduler
        if where is None:
            options = {"threads_per_worker": 1, "dashboard_address": None, "silence_logs": 50, "memory_limit": None}
            where = stack.enter_context(distributed.LocalCluster(n_workers=workers.jobs, host="127.0.0.1", **options))
        try:
            client = stack.enter_context(distributed.Client(where, timeout=_PATIENCE, set_as_default=False))
        except (OSError, ValueError) as problem:
            raise InputError(f"cannot reach the scheduler at {workers.scheduler}: {problem}") from None
        _wait_for_a_worker(client, workers)
        packed = pickle.dumps(variation)
        futures = client.map(
            _evaluate_packed, [packed] * len(chunks), [pickle.dumps(chunk) for chunk in chunks], pure=False, retries=2
        )
        for future in futures:
            try:
                while not future.done():
                    with suppress(TimeoutError):
                        future.exception(timeout=_PATIENCE)
                    if not future.done():
                        _wait_for_a_worker(client, workers)
                yield pickle.loads(future.result())
            except (distributed.KilledWorker, distributed.CancelledError, ImportError, OSError) as problem:
                hint = "each worker needs this version of markovrel, and enough memory"
                raise NoAnswer(f"the cluster could not finish: {type(problem).__name__}", hint=hint) from None


def evaluate_points(variation: Variation, axes: Mapping[str, Axis], workers: Workers) -> Outcomes:
    """A point that fails is recorded. If all do, the first failure is raised."""
    if workers.jobs < 1:
        raise InputError(f"the number of jobs must be at least 1, not {workers.jobs}")
    count, total, done = len(next(iter(axes.values())).places), Outcomes(), 0
    parts = (variation.evaluate(*chunk) for chunk in _chunks(variation, axes))
    for part in parts if workers == Workers() else _on_cluster(variation, list(_chunks(variation, axes)), workers):
        total.blocks += part.blocks
        total.failures |= part.failures
        done += len(part.failures) + sum(int(block.kept.sum()) for block in part.blocks)
        progress.report("points", done, count)
    if len(total.failures) == count:
        raise total.failures[0]
    return total
