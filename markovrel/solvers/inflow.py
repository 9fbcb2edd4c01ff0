"""The transposed rate matrix of a large chain in compressed sparse form, and compensated sums over its edges."""

from dataclasses import dataclass

import numpy as np

from markovrel.model.chains.chain import Edges
from markovrel.support.compiled import kernel

_BLOCK = np.uint64(32)  # terms that are added plainly between two compensated additions; empirical


@dataclass(frozen=True)
class Inflow:
    """The edges that enter each state: those of state j lie from ``starts[j]`` up to ``starts[j + 1]``."""

    starts: np.ndarray
    sources: np.ndarray
    codes: np.ndarray
    reach: np.ndarray  # one past the furthest state that the states up to this one lead to


def inflow_of(edges: Edges, table_size: int) -> Inflow:
    # The product is bound by memory traffic, so an edge takes six bytes; unsigned ones need no wrap-around test.
    inflow = Inflow(
        np.zeros(edges.size + 2, dtype=np.uint32),
        np.empty(len(edges), dtype=np.uint32),
        np.empty(len(edges), dtype=np.uint16 if table_size <= 2**16 else np.uint32),
        np.empty(edges.size, dtype=np.uint32),
    )
    _transpose(edges.starts, edges.targets, edges.codes, inflow.starts, inflow.sources, inflow.codes, inflow.reach)
    return Inflow(inflow.starts[:-1], inflow.sources, inflow.codes, inflow.reach)


def exit_rates(edges: Edges, values: np.ndarray) -> np.ndarray:
    exits = np.empty(edges.size)
    _row_sums(edges.starts, edges.codes, values, exits)
    return exits


@kernel(inline="always")
def add_compensated(total: float, excess: float, term: float) -> tuple[float, float]:
    """Do one step of Kahan summation. Return the new total, and how much too large rounding has made it."""
    term -= excess
    grown = total + term
    return grown, (grown - total) - term


@kernel(inline="always")
def gather(
    sources: np.ndarray, codes: np.ndarray, values: np.ndarray, vector: np.ndarray, low: np.uint64, high: np.uint64
) -> float:
    """Return the probability flow along the edges from ``low`` up to ``high``.

    A state may have a million of them, so blocks of edges are added with compensation.
    """
    total = excess = 0.0
    while high - low > _BLOCK:
        block = 0.0
        for edge in range(low, low + _BLOCK):
            block += values[codes[edge]] * vector[sources[edge]]
        total, excess = add_compensated(total, excess, block)
        low += _BLOCK
    rest = 0.0
    for edge in range(low, high):
        rest += values[codes[edge]] * vector[sources[edge]]
    return total + rest


@kernel(_nrt=False)
def _row_sums(starts: np.ndarray, codes: np.ndarray, values: np.ndarray, sums: np.ndarray) -> None:
    for state in range(len(sums)):
        total = excess = 0.0
        for edge in range(starts[state], starts[state + 1]):
            total, excess = add_compensated(total, excess, values[codes[edge]])
        sums[state] = total


@kernel(_nrt=False)
def _transpose(
    starts: np.ndarray,
    targets: np.ndarray,
    codes: np.ndarray,
    new_starts: np.ndarray,
    sources: np.ndarray,
    new_codes: np.ndarray,
    reach: np.ndarray,
) -> None:
    """Sort the edges by target with a counting sort, and fill ``reach``."""
    for target in targets:
        new_starts[target + 2] += 1
    for state in range(2, len(new_starts)):
        new_starts[state] += new_starts[state - 1]
    furthest = 0
    for state in range(len(reach)):
        furthest = max(furthest, state)
        for edge in range(starts[state], starts[state + 1]):
            target = targets[edge]
            furthest = max(furthest, target)
            slot = new_starts[target + 1]
            new_starts[target + 1] = slot + 1
            sources[slot] = state
            new_codes[slot] = codes[edge]
        reach[state] = furthest + 1
