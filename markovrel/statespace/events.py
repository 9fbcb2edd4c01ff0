"""The moves of periodic events, as stochastic matrices."""

from collections.abc import Sequence

import numpy as np

from markovrel.model.chains.chain import Edges
from markovrel.model.chains.staying import remainders
from markovrel.model.system import System
from markovrel.support.diagnostics import Span


def with_staying(system: System, jumps: Sequence[Edges]) -> tuple[Edges, ...]:
    return tuple(_with_staying(moves, event.span) for moves, event in zip(jumps, system.events))


def _with_staying(moves: Edges, span: Span | None) -> Edges:
    """Complete each row with the probability of staying put, as an exact expression."""
    staying = remainders(moves)
    everyone = np.arange(moves.size)
    return Edges.from_lists(
        moves.size,
        np.concatenate([moves.sources, everyone]),
        np.concatenate([moves.targets, everyone]),
        np.concatenate([moves.codes, staying.codes + len(moves.table)]),
        (*moves.table, *staying.table),
        moves.spans + (span,) * len(staying.table),
    )
