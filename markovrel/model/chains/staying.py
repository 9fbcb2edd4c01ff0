"""The diagonal of a chain in steps: each state's probability of staying, and the periods that follow from it."""

from collections.abc import Sequence

import numpy as np

from markovrel.expressions.arithmetic import apply, subtract
from markovrel.expressions.expr import ONE, Expr
from markovrel.model.chains.chain import Edges, StateWeights, add_up
from markovrel.model.valuation import Valuation

_CANCELS = 0.75  # where the moves sum to more than this, 1 minus their sum is worked out exactly


def remainders(moves: Edges) -> StateWeights:
    """One minus the sum of each row, as exact expressions."""
    # States whose moves have the same probabilities share one expression; a random sum tells them apart.
    hashes = np.random.default_rng(0).integers(2**63, size=len(moves.table), dtype=np.uint64)
    running = np.concatenate([np.zeros(1, np.uint64), np.cumsum(hashes[moves.codes], dtype=np.uint64)])
    _, examples, kinds = np.unique(np.diff(running[moves.starts]), return_index=True, return_inverse=True)
    table = tuple(
        subtract(ONE, apply("add", *(moves.table[c] for c in moves.codes[moves.starts[i] : moves.starts[i + 1]])))
        for i in examples
    )
    return StateWeights(np.arange(moves.size), kinds, table)


def staying(moves: Edges, valuation: Valuation) -> np.ndarray:
    """The probability that each state is kept in one step, to a few roundings relative to itself."""
    leaving = add_up(moves.size, moves.sources, valuation.floats(moves.table)[moves.codes])
    cancels = leaving > _CANCELS
    if not cancels.any():
        return 1 - leaving
    exact = remainders(moves.where(moves.spread(cancels)))
    return np.where(cancels, np.maximum(valuation.floats(exact.table), 0)[exact.codes], 1 - leaving)


def step_rows(moves: Edges) -> list[dict[int, Expr]]:
    """The rows of the transition matrix, with its diagonal."""
    rows = [moves.merged(state) for state in range(moves.size)]
    return [{state: subtract(ONE, apply("add", *row.values()))} | row for state, row in enumerate(rows)]


def periodic_classes(moves: Edges, stays: np.ndarray, classes: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Those of the communicating classes in which the lengths of all cycles have a common divisor above 1."""
    from scipy.sparse.csgraph import dijkstra

    suspects = [members for members in classes if len(members) > 1 and not stays[members].any()]
    graph = moves.sparse(np.ones(len(moves.table))) if suspects else np.zeros(0)
    periodic = []
    for members in suspects:
        inner = graph[members][:, members]
        depths = dijkstra(inner, indices=0, unweighted=True).astype(np.int64)
        sources, targets = inner.nonzero()
        if np.gcd.reduce(depths[sources] + 1 - depths[targets]) > 1:
            periodic.append(members)
    return periodic


def has_fixed_length(moves: Edges, stays: np.ndarray, starts: np.ndarray) -> bool:
    """Whether every run takes the same number of steps to each state, up to the one that it never leaves."""
    from scipy.sparse.csgraph import dijkstra

    if stays[moves.sources].any():
        return False
    depths = dijkstra(moves.sparse(np.ones(len(moves.table))), indices=starts, unweighted=True, min_only=True)
    return bool((depths[moves.sources] + 1 == depths[moves.targets]).all())
