"""A triplicated network with its cells, as DOT."""

import math
from typing import Any

import graphviz

from markovrel.design.tmr.failure_rate import NetworkRates
from markovrel.expressions.expr import number
from markovrel.output.diagrams.dot import FONT
from markovrel.output.diagrams.labels import Typesetter, safe_text, wrapped_labels
from markovrel.output.formulas.typeset import Markup
from markovrel.studies.figures.figure import duration

_MOST_NODES = 60


def _new_graph(title: str) -> graphviz.Digraph:
    heading = "<br/>".join(line.markup for line in wrapped_labels(title, 80, 14))
    look = {"rankdir": "LR", "fontname": FONT, "nodesep": "0.32", "ranksep": "0.3", "pad": "0.05"}
    return graphviz.Digraph(
        "network",
        graph_attr=look | ({"label": f"<{heading}<br/> >", "labelloc": "t"} if heading else {}),
        node_attr={"fontname": FONT, "fontsize": "14"},
        edge_attr={"arrowsize": "0.7", "penwidth": "0.9"},
    )


def network_dot(analysis: NetworkRates) -> str:
    """Return the DOT of a network, with a cluster for each cell. A large network shows the cells that fail most."""
    network = analysis.network
    notation = Markup()
    total = math.fsum(analysis.rates) or 1
    graph = _new_graph(network.title)
    ids: dict[str, str] = {}

    def add(where: Any, name: str) -> None:
        ids[name] = f"n{len(ids)}"
        note = notation.write(number(network.rates[name]))
        look = {"shape": "ellipse", "margin": "0.03", "fillcolor": "gray85"}
        if name in network.periods:
            note += Typesetter().label([", every ", *duration(number(network.periods[name]), network.unit)]).markup
            look = {"shape": "box", "fillcolor": "white"}
        label = f'<{safe_text(name)}<br/><font point-size="11">{note}</font>>'
        where.node(ids[name], label, style="filled", **look)

    for index in sorted(range(len(analysis.cells)), key=lambda i: -analysis.rates[i]):
        cell = analysis.cells[index]
        if len(ids) >= _MOST_NODES:
            break
        with graph.subgraph(name=f"cluster{index}") as cluster:
            cluster.attr(
                label=f"cell {index + 1}: {analysis.rates[index] / total:.1%}", style="dashed,rounded", fontsize="13"
            )
            for name in [*cell.voters[: _MOST_NODES // 2], *cell.modules][: _MOST_NODES - len(ids)]:
                add(cluster, name)
    if len(network.rates) <= _MOST_NODES:
        for name in network.rates:
            if name not in ids:
                add(graph, name)
    if len(ids) < len(network.rates):
        graph.node("gap", f"… {len(network.rates) - len(ids):,} more", shape="plaintext")
    graph.edges(
        (ids[source], ids[target]) for source, target in dict.fromkeys(network.feeds) if source in ids and target in ids
    )
    return graph.source
