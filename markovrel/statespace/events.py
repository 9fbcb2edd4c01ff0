"""The moves of periodic events, as stochastic matrices."""

from collections.abc import Sequence

import numpy as np

from markovrel.expressions.arithmetic import apply, subtract
from markovrel.expressions.expr import ONE
from markovrel.model.chains.chain import Edges
from markovrel.model.system import System
from markovrel.support.diagnostics import Span


def with_staying(system: System, jumps: Sequence[Edges]) -> tuple[Edges, ...]:
    return tuple(_with_staying(moves, event.span) for moves, event in zip(jumps, system.events))


def _with_staying(moves: Edges, span: Span | None) -> Edges:
    """Complete each row with the probability of staying put, as an exact expression."""
    # States whose moves have the same probabilities share one expression; a random sum tells them apart.
    hashes = np.random.default_rng(0).integers(2**63, size=len(moves.table), dtype=np.uint64)
    running = np.concatenate([np.zeros(1, np.uint64), np.cumsum(hashes[moves.codes], dtype=np.uint64)])
    _, examples, kinds = np.unique(np.diff(running[moves.starts]), return_index=True, return_inverse=True)
    staying = tuple(
        subtract(ONE, apply("add", *(moves.table[c] for c in moves.codes[moves.starts[i] : moves.starts[i + 1]])))
        for i in examples
    )
    everyone = np.arange(moves.size)
    return Edges.from_lists(
        moves.size,
        np.concatenate([moves.sources, everyone]),
        np.concatenate([moves.targets, everyone]),
        np.concatenate([moves.codes, kinds + len(moves.table)]),
        (*moves.table, *staying),
        moves.spans + (span,) * len(staying),
    )
