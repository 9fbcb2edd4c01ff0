"""Models from networkx graphs and from matrices in memory, and a model's graph for networkx."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from markovrel.formats.edge_list import PlainNames, spec_of
from markovrel.formats.tables.matrix import matrix_edges
from markovrel.language.settings import written_value
from markovrel.model import spec
from markovrel.model.state_graph import StateGraph
from markovrel.support.diagnostics import InputError


def _distinct_states(nodes: Sequence[Any]) -> dict[Any, spec.StateRef]:
    if len({str(node) for node in nodes}) < len(nodes):
        raise InputError("two states have the same printed name")
    return {node: spec.StateRef(str(node)) for node in nodes}


def graph_spec(graph: Any, rate: str) -> spec.Spec:
    if not hasattr(graph, "is_directed") or not graph.is_directed():
        raise InputError("a model needs a directed graph, such as a networkx.DiGraph")
    states = _distinct_states(list(graph.nodes))
    statements: list[spec.Statement] = [
        spec.Title(str(graph.graph.get("title", ""))),
        spec.Unit(str(graph.graph.get("unit", "h"))),
    ]
    for node, data in graph.nodes(data=True):
        statements.append(spec.StateLine(states[node], str(data.get("caption", ""))))
        labels = data.get("labels", ())
        sets = [*([None] if data.get("down") else []), *([labels] if isinstance(labels, str) else labels)]
        statements += [spec.StateSet(label, (states[node],)) for label in sets]
        if data.get("initial"):
            statements.append(
                spec.Initial(((states[node], written_value(data["initial"], f"the initial share of {node}")),))
            )
    for source, target, data in graph.edges(data=True):
        place = f"the edge {source} -> {target}"
        if rate not in data:
            raise InputError(f"{place} has no '{rate}'", hint="pass rate=NAME if the attribute has another name")
        statements.append(spec.Edge(states[source], states[target], written_value(data[rate], place)))
    return spec_of("the graph", statements)


def matrix_spec(matrix: Any, names: Sequence[Any] | None) -> spec.Spec:
    if hasattr(matrix, "tocoo"):
        entries = matrix.tocsr().tocoo()
        shape, found = entries.shape, list(zip(entries.row.tolist(), entries.col.tolist(), entries.data.tolist()))
    else:
        table = np.array(matrix, dtype=object)
        shape = table.shape
        found = [(*place, cell) for place, cell in np.ndenumerate(table) if cell is not None and np.any(cell != 0)]
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise InputError(f"a rate matrix must be square, and this one has the shape {shape}")
    if names is not None and len(names) != shape[0]:
        raise InputError(f"the matrix has {shape[0]} rows, and {len(names)} states are named")
    states = list(_distinct_states(range(shape[0]) if names is None else list(names)).values())
    cells = {(i, j): written_value(cell, f"the entry [{i}, {j}]") for i, j, cell in found}
    return spec_of("the matrix", [*matrix_edges(states, cells, "h", None), spec.Initial(((states[0], None),))])


def as_networkx(states: StateGraph) -> Any:
    import networkx

    chain, system, names = states.chain, states.chain.system, states.chain.names
    if system.has_delays:
        raise InputError("a graph of rates cannot hold delays", hint="`draw` shows them")
    graph = networkx.DiGraph(title=system.title, unit=system.unit)
    starts = np.zeros(chain.size)
    np.add.at(
        starts,
        chain.initial.states,
        np.array(states.valuation.known_floats(list(chain.initial.table)), dtype=float)[chain.initial.codes],
    )
    labels = {label: chain.space.holds(condition) for label, condition in system.labels.items()}
    for state, name in enumerate(names):
        graph.add_node(name, down=bool(states.down[state]), initial=float(starts[state]))
        graph.nodes[name]["labels"] = [label for label, mask in labels.items() if mask[state]]
        if caption := system.captions.get(chain.declared_as(state)):
            graph.nodes[name]["caption"] = caption
    edges = [
        (source, target, rate) for source in range(chain.size) for target, rate in states.rates.merged(source).items()
    ]
    rates = list({rate: None for _, _, rate in edges})
    write = PlainNames(system).write
    known = {rate: (value, write(rate)) for rate, value in zip(rates, states.valuation.known_floats(rates))}
    for source, target, rate in edges:
        value, text = known[rate]
        graph.add_edge(names[source], names[target], rate=text if value is None else value, expression=text)
    return graph
