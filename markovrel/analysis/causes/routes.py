"""The likeliest edges and paths by which a chain reaches its down states.

Method: the flow along an edge is its rate times the mean time in its source before failure. The paths are the k
shortest by Yen's algorithm, where the length of an edge is minus the logarithm of its share of the flow into its
target.

Accuracy: this is a ranking, made on a homogeneous stand-in for the chain. A periodic move counts at its mean rate, and
a rate that ages is taken at half the mission time.
"""

import itertools
import math
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from markovrel.analysis.chains.methods import SteadyStateSolver
from markovrel.model.chains.chain import Chain, Edges
from markovrel.model.questions.answer import Options
from markovrel.model.questions.query import Time
from markovrel.model.valuation import Valuation
from markovrel.statespace.tagged import entering

_SHOWN = 5  # paths in an explanation
_CANDIDATES = 25  # paths that are searched for in a small graph; empirical


class FailurePath(NamedTuple):
    states: list[str]
    chance: float  # of just these moves in a row
    share: float


def _with_ends(chances: Any, first: np.ndarray, last: np.ndarray) -> Any:
    """The graph of lengths −log(probability), with a node added before every start and one after every end."""
    size = len(first)
    blocks = [
        [chances, sparse.csr_array((size, 1)), sparse.csr_array(last[:, None] * 1.0)],
        [sparse.csr_array(first[None] * 1.0), None, None],
        [sparse.csr_array((1, size)), None, None],
    ]
    graph = sparse.block_array(blocks, format="csr")
    graph.eliminate_zeros()
    graph.data = 1e-12 - np.log(np.minimum(graph.data, 1))
    graph.indices, graph.indptr = graph.indices.astype(np.int32), graph.indptr.astype(np.int32)
    return graph


def _reciprocals(totals: np.ndarray) -> Any:
    """The diagonal matrix that divides by the totals, with 0 where a total is 0."""
    return sparse.diags_array(np.divide(1, totals, out=np.zeros(len(totals)), where=totals > 1e-300))


def _paths_to_search(edge_count: int) -> int:
    """How many shortest paths are worth their cost in a graph of this size. The thresholds are empirical."""
    if edge_count < 100_000:
        return _CANDIDATES
    return _SHOWN if edge_count < 1_000_000 else 1


class Routes:
    def __init__(self, chain: Chain, valuation: Valuation, start: np.ndarray, ends: np.ndarray, time: Time) -> None:
        system = chain.system
        age = float(time) / 2 if 0 < time < math.inf else 1.0
        table, phase = chain.rates.table, system.phases[0] if system.phases else None
        rates = chain.rates.sparse(
            valuation.by_age(table, phase)(age) if system.ages else valuation.floats(table, phase)
        )
        for event, jump in zip(system.events, chain.event_matrices):
            period = float(valuation.one(event.period))
            rates = rates + jump.without_loops().sparse(valuation.floats(jump.table) / period)
        self._rates = sparse.csr_array(sparse.diags_array(~ends * 1.0) @ rates)
        self._rates.eliminate_zeros()
        self._chances = sparse.csr_array(_reciprocals(self._rates.sum(axis=1)) @ self._rates)
        self._chain = chain
        self._start = start
        self._ends = ends
        self._time = time

    @cached_property
    def occupancy(self) -> np.ndarray:
        """The mean time in each state before failure, within about the horizon."""
        rates, size = self._rates, self._chain.size
        if self._time < math.inf:
            horizon = sparse.csr_array(np.full((size, 1), 1 / max(float(self._time), 1e-300)))
            rates = sparse.block_array([[rates, horizon], [None, sparse.csr_array((1, 1))]], format="csr")
        edges = Edges(rates.indptr.astype(np.int64), rates.indices, np.arange(rates.nnz, dtype=np.int32), ())
        start = np.pad(self._start, (0, edges.size - size))
        occupancy = (
            SteadyStateSolver(Options(), 1e-3)
            .limiting_distribution(edges, rates.data, start, timed=True)
            .occupancy[:size]
        )
        return np.minimum(occupancy, 1e280)

    @cached_property
    def _flows(self) -> Any:
        return sparse.csr_array(sparse.diags_array(self.occupancy.astype(float)) @ self._rates)

    def likeliest_edges(self, downs: Sequence[np.ndarray], most: int) -> list[tuple[int, int, int]]:
        """The edges into a down state that carry the most flow, as (kind, source, target).

        The kind is 0 for a rate, and 1 plus its index for a periodic event.
        """
        ranked = []
        for kind, edges in enumerate([self._chain.rates, *self._chain.event_matrices]):
            into_down = edges.where(entering(edges, downs))
            if len(into_down):
                flows = np.asarray(self._flows[into_down.sources, into_down.targets]).ravel()
                chosen = np.argsort(-flows, kind="stable")[: 4 * most]
                ranked += [(-flows[i], kind, int(into_down.sources[i]), int(into_down.targets[i])) for i in chosen]
        return list(dict.fromkeys(edge[1:] for edge in sorted(ranked)))[:most]

    def paths(self, shares: Sequence[tuple[int, int, float]]) -> list[FailurePath]:
        """The likeliest paths to failure, given the share of each last edge as (source, target, share).

        An edge's share is divided among the paths to it, by where the flow into each state comes from.
        """
        size, last = self._chain.size, Counter[tuple[int, int]]()
        for source, target, share in shares:
            last[source, target] += share  # type: ignore[assignment]
        inner = self._flows @ sparse.diags_array(~self._ends * 1.0)
        arrivals = inner.sum(axis=0) + self._start
        first = np.where(self._start > 0, arrivals, 0)  # a return to the start begins the path anew
        final = sparse.coo_array((list(last.values()), np.array(list(last), dtype=int).reshape(-1, 2).T), (size, size))
        graph = _with_ends(
            inner @ _reciprocals(arrivals) + final, _reciprocals(arrivals) @ first, np.isin(np.arange(size), final.col)
        )
        count = _paths_to_search(graph.nnz)
        shortest = []
        for length, links in zip(*csgraph.yen(graph, size, size + 1, count, return_predecessors=True)):
            states = [int(links[size + 1])]
            while links[states[-1]] != size:
                states.append(int(links[states[-1]]))
            shortest.append((states[::-1], math.exp(-length)))
        # Detours and loops belong to the path that is left without them, which a short list cannot show.
        is_whole = len(shortest) < count
        totals = {edge: sum(weight for states, weight in shortest if tuple(states[-2:]) == edge) for edge in last}
        paths = []
        for states, weight in (path for path in shortest if len(path[0]) > 1 and path[1] > 0):
            edge = states[-2], states[-1]
            chance = self._start[states[0]] * math.prod(self._chances[pair] for pair in itertools.pairwise(states))
            share = weight * last[edge] / totals[edge] if is_whole else weight
            paths.append(FailurePath(list(map(self._chain.space.name, states)), float(f"{chance:.8g}"), float(share)))
        return sorted(paths, key=lambda path: -path.share)[:_SHOWN]
