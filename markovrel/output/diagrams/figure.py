"""What a diagram shows: which states, in which order and style, and the arrows between them."""

from dataclasses import dataclass, field

import numpy as np

from markovrel.expressions.expr import ZERO, Expr, postorder
from markovrel.model.chain import Edges, entries_of
from markovrel.model.connectivity import adjacency, search_order
from markovrel.model.state_graph import StateGraph

MOST_STATES = 32
_MOST_LEVELS = 12
_MOST_DEFINED = 6
GAP = -1  # stands for the states that are left out


@dataclass(frozen=True)
class Node:
    name: str
    caption: str = ""
    kind: str = "up"  # up, degraded, down or gap
    start: Expr | None = None


@dataclass(frozen=True)
class Arrow:
    source: int
    target: int
    rate: Expr | None  # None if it stands for several
    period: Expr | None = None
    first: Expr | None = None


@dataclass
class Figure:
    title: str
    unit: str
    names: list[str]  # of the parameters and abbreviations
    nodes: dict[int, Node] = field(default_factory=dict)  # from left to right
    arrows: list[Arrow] = field(default_factory=list)
    note: str = ""
    abbreviations: list[Expr] = field(default_factory=list)


def _distances(graph: object, order: np.ndarray, starts: np.ndarray) -> np.ndarray:
    from scipy.sparse.csgraph import dijkstra

    found = dijkstra(graph, indices=starts, unweighted=True, min_only=True)
    return np.where(np.isfinite(found), found, found[order].max() + 1).astype(int)


def _chosen(order: np.ndarray, levels: np.ndarray, down: np.ndarray, most: int | None) -> tuple[list[int], list[int]]:
    """The states before and after the gap."""
    if len(order) <= (most or MOST_STATES) and (most or levels.max() < _MOST_LEVELS):
        return order.tolist(), []
    head = order[: most * 2 // 3] if most else order[:12][levels[order[:12]] < 4]
    rest = order[len(head) :]
    count = most - len(head) if most else 3
    tail = rest[-count:] if levels[rest[-count:]].min() > levels[head].max() else rest[-1:]
    if down.any() and not down[[*head, *tail]].any():
        tail = np.concatenate([rest[down[rest]][:1], tail[1:]])
    return head.tolist(), tail.tolist()


def figure_of(states: StateGraph, most_states: int | None = None) -> Figure:
    chain, system = states.chain, states.chain.system
    flow, jumps = chain.rates, [jump.without_loops() for jump in chain.event_matrices]
    graph = adjacency([flow, *jumps])
    reached = search_order(graph, states.starts)
    levels = _distances(graph, reached, states.starts)
    is_final = states.down & (np.diff(adjacency([flow.where(~states.down[flow.targets])]).indptr) <= 1)
    order = np.lexsort((levels, is_final if chain.size <= MOST_STATES else np.zeros(chain.size)))
    head, tail = _chosen(order, levels, states.down, most_states)
    is_degraded = np.zeros(chain.size, dtype=bool)
    for label, condition in system.labels.items():
        is_degraded |= label.lower() == "degraded" and chain.space.holds(condition)
    starts, figure = entries_of(chain.initial), Figure(system.title, system.unit, list(system.definitions))
    figure.note = "interchangeable parts are merged" if chain.is_reduced else ""
    hidden = chain.size - len(head) - len(tail)
    for state in [*head, *([GAP] if hidden > 0 else []), *tail]:
        if state == GAP:
            figure.nodes[GAP] = Node("…", f"{hidden:,} more state{('s' if hidden > 1 else '')}", "gap")
        else:
            kind = "down" if states.down[state] else "degraded" if is_degraded[state] else "up"
            figure.nodes[state] = Node(chain.space.name(state), system.captions.get(state, ""), kind, starts.get(state))
    _add_arrows(figure, flow, None, None)
    for event, jump in zip(system.events, jumps):
        _add_arrows(figure, jump, event.period, None if event.start is event.period else event.start)
    rates = [arrow.rate for arrow in figure.arrows if arrow.rate is not None]
    figure.abbreviations = [part for part in postorder(rates) if part.op == "let"][:_MOST_DEFINED]
    return figure


def _add_arrows(figure: Figure, edges: Edges, period: Expr | None, first: Expr | None) -> None:
    shown = np.zeros(edges.size, dtype=bool)
    shown[[state for state in figure.nodes if state != GAP]] = True
    found: dict[tuple[int, int], list[Expr]] = {}
    entering = edges.where(shown[edges.targets] & ~edges.spread(shown))
    for target in np.unique(entering.targets).tolist():
        codes = entering.codes[entering.targets == target]
        found[GAP, target] = [edges.table[code] for code in codes[:2]]
    for source in np.flatnonzero(shown).tolist():
        for target, rate in edges.merged(source).items():
            if rate is not ZERO:
                found.setdefault((source, target if shown[target] else GAP), []).append(rate)
    figure.arrows += [
        Arrow(*ends, rates[0] if len(rates) == 1 else None, period, first) for ends, rates in found.items()
    ]
