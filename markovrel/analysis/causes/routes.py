"""The routes by which a chain reaches its down states.

They are ranked on a plain stand-in for the chain: a periodic move counts at its mean rate, and ageing at mid-life.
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

_SHOWN, _CANDIDATES = 5, 25


class FailurePath(NamedTuple):
    states: list[str]
    chance: float  # of just these moves in a row
    share: float


def _with_ends(chances: Any, first: np.ndarray, last: np.ndarray) -> Any:
    """Lengths for a search, with two more nodes: one before every start, and one after every end."""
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


def _over(totals: np.ndarray) -> Any:
    return sparse.diags_array(np.divide(1, totals, out=np.zeros(len(totals)), where=totals > 1e-300))


class Routes:
    def __init__(self, chain: Chain, valuation: Valuation, start: np.ndarray, ends: np.ndarray, time: Time) -> None:
        system, age = chain.system, float(time) / 2 if 0 < time < math.inf else 1.0
        table, phase = chain.rates.table, system.phases[0] if system.phases else None
        rates = chain.rates.sparse(
            valuation.by_age(table, phase)(age) if system.ages else valuation.floats(table, phase)
        )
        for event, jump in zip(system.events, chain.event_matrices):
            period = float(valuation.one(event.period))
            rates = rates + jump.without_loops().sparse(valuation.floats(jump.table) / period)
        self._rates = sparse.csr_array(sparse.diags_array(~ends * 1.0) @ rates)
        self._rates.eliminate_zeros()
        self._chances = sparse.csr_array(_over(self._rates.sum(axis=1)) @ self._rates)
        self._chain, self._start, self._ends, self._time = chain, start, ends, time

    @cached_property
    def _occupancy(self) -> np.ndarray:
        """The mean time in each state before failure, within about the horizon."""
        rates, size = self._rates, self._chain.size
        if self._time < math.inf:
            horizon = sparse.csr_array(np.full((size, 1), 1 / max(float(self._time), 1e-300)))
            rates = sparse.block_array([[rates, horizon], [None, sparse.csr_array((1, 1))]], format="csr")
        edges = Edges(rates.indptr.astype(np.int64), rates.indices, np.arange(rates.nnz, dtype=np.int32), ())
        start = np.pad(self._start, (0, edges.size - size))
        found = (
            SteadyStateSolver(Options(), 1e-3)
            .limiting_distribution(edges, rates.data, start, timed=True)
            .occupancy[:size]
        )
        return np.minimum(found, 1e280)

    @cached_property
    def _flows(self) -> Any:
        return sparse.csr_array(sparse.diags_array(self._occupancy.astype(float)) @ self._rates)

    def likeliest_edges(self, downs: Sequence[np.ndarray], most: int) -> list[tuple[int, int, int]]:
        """Edges into a down state, as (0 for the flow or 1 + the event, source, target)."""
        ranked = []
        for kind, edges in enumerate([self._chain.rates, *self._chain.event_matrices]):
            own = edges.where(entering(edges, downs))
            if len(own):
                flows = np.asarray(self._flows[own.sources, own.targets]).ravel()
                chosen = np.argsort(-flows, kind="stable")[: 4 * most]
                ranked += [(-flows[i], kind, int(own.sources[i]), int(own.targets[i])) for i in chosen]
        return list(dict.fromkeys(edge[1:] for edge in sorted(ranked)))[:most]

    def paths(self, shares: Sequence[tuple[int, int, float]]) -> list[FailurePath]:
        """Each last edge's share is divided among the paths to it, by where the flow into each state comes from."""
        size, last = self._chain.size, Counter[tuple[int, int]]()
        for source, target, share in shares:
            last[source, target] += share  # type: ignore[assignment]
        inner = self._flows @ sparse.diags_array(~self._ends * 1.0)
        arrivals = inner.sum(axis=0) + self._start
        first = np.where(self._start > 0, arrivals, 0)  # a return to the start begins the path anew
        final = sparse.coo_array((list(last.values()), np.array(list(last), dtype=int).reshape(-1, 2).T), (size, size))
        graph = _with_ends(
            inner @ _over(arrivals) + final, _over(arrivals) @ first, np.isin(np.arange(size), final.col)
        )
        count = _CANDIDATES if graph.nnz < 100_000 else _SHOWN if graph.nnz < 1_000_000 else 1
        found = []
        for length, links in zip(*csgraph.yen(graph, size, size + 1, count, return_predecessors=True)):
            states = [int(links[size + 1])]
            while links[states[-1]] != size:
                states.append(int(links[states[-1]]))
            found.append((states[::-1], math.exp(-length)))
        # Detours and loops belong to the path that is left without them, which a short list cannot show.
        is_whole = len(found) < count
        totals = {edge: sum(weight for states, weight in found if tuple(states[-2:]) == edge) for edge in last}
        paths = []
        for states, weight in (path for path in found if len(path[0]) > 1 and path[1] > 0):
            edge = states[-2], states[-1]
            chance = self._start[states[0]] * math.prod(self._chances[pair] for pair in itertools.pairwise(states))
            share = weight * last[edge] / totals[edge] if is_whole else weight
            paths.append(FailurePath(list(map(self._chain.space.name, states)), float(f"{chance:.8g}"), float(share)))
        return sorted(paths, key=lambda path: -path.share)[:_SHOWN]
