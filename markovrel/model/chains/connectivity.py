"""Reachability, strongly connected components and closed (recurrent) classes of a chain, by SciPy's csgraph."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from markovrel.model.chains.chain import Edges


def adjacency(edge_sets: Sequence[Edges]) -> Any:
    """The union of the edges, as a sparse matrix without duplicates."""
    matrices = [edges.sparse(np.ones(len(edges.table), dtype=bool)) for edges in edge_sets]
    total = sum(matrices[1:], matrices[0])
    total.sum_duplicates()
    return total


def _for_search(graph: Any, extra_row: np.ndarray | None = None) -> Any:
    """The graph as csgraph takes it, with one more vertex whose successors are ``extra_row``, if given.

    csgraph wants float64 data that it never reads, and a broadcast array costs no memory.
    """
    from scipy.sparse import csr_array

    indices, starts = graph.indices, graph.indptr
    if extra_row is not None:
        indices = np.concatenate([indices, extra_row], dtype=np.int32)
        starts = np.concatenate([starts, [len(indices)]], dtype=np.int32)
    size = len(starts) - 1
    return csr_array((np.broadcast_to(1.0, len(indices)), indices, starts), (size, size))


def search_order(graph: Any, starts: np.ndarray) -> np.ndarray:
    """The states that can be reached from ``starts``, nearest first."""
    from scipy.sparse.csgraph import breadth_first_order

    return breadth_first_order(_for_search(graph, starts), graph.shape[0], return_predecessors=False)[1:]


def reachable(graph: Any, starts: np.ndarray) -> np.ndarray:
    is_reached = np.zeros(graph.shape[0], dtype=bool)
    is_reached[search_order(graph, starts)] = True
    return is_reached


def components(graph: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each state's strongly connected component, and which components no edge leaves."""
    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(_for_search(graph), connection="strong")
    closed = np.ones(count, dtype=bool)
    if count > 1:
        of_source = np.repeat(labels, np.diff(graph.indptr))
        closed[of_source[of_source != labels[graph.indices]]] = False
    return labels, closed


def closed_classes(graph: Any, starts: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
    """The transient states and the closed classes that can be reached from ``starts``."""
    labels, closed = components(graph)
    live = reachable(graph, starts)
    recurrent = np.flatnonzero(live & closed[labels])
    recurrent = recurrent[np.argsort(labels[recurrent], kind="stable")]
    classes = np.split(recurrent, np.flatnonzero(np.diff(labels[recurrent])) + 1)
    return np.flatnonzero(live & ~closed[labels]), classes
