"""The arguments that say how numbers are found, which ``solve`` and the studies share."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TypedDict

from markovrel.language.given.values import whole_number
from markovrel.model.questions.answer import Method, Options, method_named
from markovrel.studies.cluster import Cluster, Workers
from markovrel.support.diagnostics import InputError, suggest
from markovrel.support.options import flag


class Solving(TypedDict, total=False):
    rtol: float | None
    method: str
    seed: int
    timeout: float
    jobs: int
    scheduler: str | None


def read_solving(
    *,
    rtol: float | None = None,
    method: str = "auto",
    seed: int = 0,
    timeout: float = 60,
    jobs: int = 1,
    scheduler: str | None = None,
    **unknown: object,
) -> tuple[Options, Workers]:
    for name in unknown:
        raise InputError(f"unknown argument '{name}'", hint=suggest(name, Solving.__annotations__))
    seed, jobs = whole_number(seed, flag("--seed")), whole_number(jobs, flag("--jobs"))
    return Options(rtol, method_named(method, Method), seed=seed, timeout=timeout), Workers(jobs, scheduler)


@contextmanager
def sharing_batches(solving: Solving) -> Iterator[Options]:
    """Options under which the workers share the samples of each simulation."""
    options, workers = read_solving(**solving)
    with Cluster(workers) as cluster:
        yield options if workers == Workers() else replace(options, map_batches=cluster.map)
