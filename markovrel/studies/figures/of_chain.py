"""The Figure of a state graph, whole or with its middle left out."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from markovrel.expressions.expr import ZERO, Expr, Undefined, node, number
from markovrel.model.chains.chain import Edges, entries_of
from markovrel.model.chains.connectivity import adjacency
from markovrel.model.chains.state_graph import StateGraph
from markovrel.model.chains.state_names import short_names
from markovrel.model.delays import by_delay
from markovrel.studies.figures.figure import Arrow, DrawnState, Figure, Note, Role, StateName, delay_note

_GAP = -1


def figure_of(
    graph: StateGraph, simplify: Callable[[Expr], Expr], most: int, probabilities: np.ndarray | None = None
) -> Figure:
    chain, system = graph.chain, graph.chain.system
    jumps = [jump.without_loops() for jump in chain.event_matrices]
    head, tail = _chosen(graph, adjacency([chain.rates, *jumps]), most)
    shown, hidden = [*head, *tail], chain.size - len(head) - len(tail)
    names, coordinates, key, meanings = short_names(chain, shown)
    key = "" if system.parts and len(system.variables) == 1 and not meanings else key
    notes: list[Note] = [[f"The states are {key}:" if meanings else f"Each state shows {key}."]] if key else []
    notes += [[StateName(name), f" = {meaning}"] for name, meaning in zip(names, meanings)]
    degraded = [chain.space.holds(where) for label, where in system.labels.items() if label.lower() == "degraded"]
    starts, states = entries_of(chain.initial), []
    if chain.on_entry:
        notes.append(["The instant moves that a change of phase sets off are not drawn."])
        shares = graph.valuation.attempt(tuple(starts.values()), chain.first_phase)
        starts = {i: starts[i] if isinstance(x, Undefined) else number(x) for i, x in zip(starts, shares) if x != 0}
    elif system.instants:
        starts = {state: simplify(share) for state, share in starts.items()}
    for state, name, place in zip(shown, names, coordinates):
        role = Role.DOWN if graph.down[state] else Role.DEGRADED if any(mask[state] for mask in degraded) else Role.UP
        chance = None if probabilities is None else float(probabilities[state])
        caption, pin = system.captions.get(chain.declared_as(state), ""), system.pins.get(chain.declared_as(state))
        states.append(DrawnState(name, caption, role, starts.get(state), pin, place, chance, chain.space.name(state)))
    if hidden:
        states.append(DrawnState("…", role=Role.GAP))
        notes.append([f"The dots stand for {hidden:,} more state{'s' if hidden > 1 else ''}."])
    places = {state: i for i, state in enumerate([*shown, _GAP])}
    arrows = []
    for event, edges in [(None, chain.rates), *enumerate(jumps)]:
        for source, target, rate in _arrows(edges, shown):
            for delay, factor in by_delay(rate).items() if rate else [(None, None)]:
                delay = delay and node("delay", *map(simplify, delay.args), value=delay.value)
                if source != target:
                    arrows.append(
                        Arrow(places[source], places[target], factor and simplify(factor), event, delay=delay)
                    )
                elif delay is not None:
                    name = StateName(states[places[source]].name)
                    notes.append(["Not drawn: ", name, " → ", name, ", ", *delay_note(delay, system.unit), "."])
    if chain.is_reduced:
        notes.append(["Interchangeable parts are merged."])
    return Figure(system, states, arrows, notes)


def _chosen(graph: StateGraph, links: Any, most: int) -> tuple[list[int], list[int]]:
    """The states before and after the gap, nearest to the start first."""
    from scipy.sparse.csgraph import dijkstra

    levels = dijkstra(links, indices=graph.starts, unweighted=True, min_only=True)
    order = np.argsort(levels, kind="stable")
    if len(order) <= most:
        return order.tolist(), []
    head, rest = order[: most * 2 // 3], order[most * 2 // 3 :]
    count = most - len(head)
    tail = rest[-count:] if levels[rest[-count:]].min() > levels[head].max() else rest[-1:]
    if graph.down.any() and not graph.down[[*head, *tail]].any():
        tail = np.concatenate([rest[graph.down[rest]][:1], tail[1:]])
    return head.tolist(), tail.tolist()


def _arrows(edges: Edges, states: Sequence[int]) -> list[tuple[int, int, Expr | None]]:
    shown = np.zeros(edges.size, dtype=bool)
    shown[states] = True
    found: dict[tuple[int, int], list[Expr]] = {}
    for source in states:
        for target, rate in edges.merged(source).items():
            if rate is not ZERO:
                found.setdefault((source, target if shown[target] else _GAP), []).append(rate)
    entering = edges.where(shown[edges.targets] & ~edges.spread(shown))
    for target in np.unique(entering.targets).tolist():
        found[_GAP, target] = [edges.table[code] for code in entering.codes[entering.targets == target][:2]]
    return [(*ends, rates[0] if len(rates) == 1 else None) for ends, rates in found.items()]
