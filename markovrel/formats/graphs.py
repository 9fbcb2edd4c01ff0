"""Models from networkx graphs and from matrices in memory, and a model's graph for networkx."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from markovrel.formats.edge_list import PlainNames, spec_of
from markovrel.formats.tables.matrix import matrix_edges
from markovrel.language.given.settings import written_value
from markovrel.model import spec
from markovrel.model.chains.state_graph import StateGraph
from markovrel.support.diagnostics import InputError
from markovrel.support.options import command
from markovrel.support.units import model_unit_named


def _distinct_states(nodes: Sequence[Any]) -> dict[Any, spec.StateRef]:
    if len({str(node) for node in nodes}) < len(nodes):
        raise InputError("two states have the same printed name")
    return {node: spec.StateRef(str(node)) for node in nodes}


def given_attributes(attributes: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Return the attributes of a node or an edge over their defaults, without None and the NaN of pandas."""
    given = (pair for source in (defaults, attributes) for pair in source.items())
    return {
        key: value
        for key, value in given
        if not (value is None or str(value) == "<NA>" or (isinstance(value, Real) and value != value))
    }


def _truth(value: Any) -> Any:
    """Return a text such as "yes" as a truth value, since GraphML often holds them so. Other values stay."""
    words = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False, "": False}
    return words.get(value.strip().lower(), value) if isinstance(value, str) else value


def _by_labels(frame: Any, names: Sequence[Any] | None) -> tuple[Any, Sequence[Any] | None]:
    """Return a pandas frame's cells with the columns in the order of the rows, and the names of the states."""
    rows, columns = ([str(label) for label in axis] for axis in frame.axes)
    has_rows, has_columns = (type(axis).__name__ != "RangeIndex" for axis in frame.axes)
    cells = frame.astype(object).where(frame.notna(), None).to_numpy()
    if not (has_rows or has_columns) or len(rows) != len(columns):
        return cells, names
    if not has_rows:
        rows = columns
    if not has_columns:
        columns = rows
    order = rows if names is None else [str(name) for name in names]
    for other, what in ((columns, "columns"), (order, "states that are named")):
        if sorted(other) != sorted(rows):
            raise InputError(f"the frame's rows are {', '.join(rows[:10])}, and its {what} {', '.join(other[:10])}")
    places = [{label: i for i, label in enumerate(axis)} for axis in (rows, columns)]
    return cells[np.ix_(*([place_of[name] for name in order] for place_of in places))], order


def graph_spec(graph: Any, rate: str) -> spec.Spec:
    if not hasattr(graph, "is_directed") or not graph.is_directed():
        raise InputError("a model needs a directed graph, such as a networkx.DiGraph")
    states = _distinct_states(list(graph.nodes))
    statements: list[spec.Statement] = [
        spec.Title(str(graph.graph.get("title", ""))),
        spec.Unit(str(graph.graph.get("unit", "h"))),
    ]
    for node, attributes in graph.nodes(data=True):
        data = given_attributes(attributes, graph.graph.get("node_default", {}))
        statements.append(spec.StateLine(states[node], str(data.get("caption", ""))))
        labels = data.get("labels", ())
        labels = [label.strip() for label in labels.split(",") if label.strip()] if isinstance(labels, str) else labels
        is_down = _truth(data.get("down", False))
        if is_down not in (True, False):
            raise InputError(f"'down' of the node {node} is {is_down!r}, and it must be true or false")
        if is_down:
            statements.append(spec.StateSet(None, (states[node],)))
        statements += [spec.StateSet(label, (states[node],)) for label in labels]
        if share := _truth(data.get("initial", 0)):
            statements.append(spec.Initial(((states[node], written_value(share, f"the initial share of {node}")),)))
    for source, target, attributes in graph.edges(data=True):
        data = given_attributes(attributes, graph.graph.get("edge_default", {}))
        place = f"the edge {source} -> {target}"
        if rate not in data:
            raise InputError(f"{place} has no '{rate}'", hint="pass rate=NAME if the attribute has another name")
        statements.append(spec.Edge(states[source], states[target], written_value(data[rate], place)))
    return spec_of("the graph", statements)


def matrix_spec(matrix: Any, names: Sequence[Any] | None, unit: str | None) -> spec.Spec:
    if hasattr(matrix, "iloc") and matrix.ndim == 2:
        matrix, names = _by_labels(matrix, names)
    if hasattr(matrix, "tocoo"):
        entries = matrix.tocsr().tocoo()
        shape = entries.shape
        nonzeros = list(zip(entries.row.tolist(), entries.col.tolist(), entries.data.tolist()))
    else:
        table = np.array(matrix, dtype=object)
        shape = table.shape
        nonzeros = [(*place, cell) for place, cell in np.ndenumerate(table) if cell is not None and np.any(cell != 0)]
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        raise InputError(f"a rate matrix must be square, and this one has the shape {shape}")
    if names is not None and len(names) != shape[0]:
        raise InputError(f"the matrix has {shape[0]} rows, and {len(names)} states are named")
    states = list(_distinct_states(range(shape[0]) if names is None else list(names)).values())
    cells = {(i, j): written_value(cell, f"the entry [{i}, {j}]") for i, j, cell in nonzeros}
    edges = matrix_edges(states, cells, unit and (model_unit_named(unit) or "h"), None)
    return spec_of("the matrix", [spec.Unit(unit or "h"), *edges, spec.Initial(((states[0], None),))])


def as_networkx(states: StateGraph) -> Any:
    import networkx

    chain = states.chain
    system = chain.system
    names = chain.names
    if system.has_delays:
        raise InputError("a graph of rates cannot hold delays", hint=f"{command('draw')} shows them")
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
