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


def network_dot(found: NetworkRates) -> str:
    """A large network shows the cells that fail most."""
    network, notation, total = found.network, Markup(), math.fsum(found.rates) or 1
    graph, ids = _new_graph(network.title), {}  # type: tuple[Any, dict[str, str]]

    def add(where: Any, name: str) -> None:
        ids[name], note = f"n{len(ids)}", notation.write(number(network.rates[name]))
        if name in network.periods:
            note += Typesetter().label([", every ", *duration(number(network.periods[name]), network.unit)]).markup
        look = {"shape": "box"} if name in network.periods else {"shape": "ellipse", "margin": "0.03"}
        label = f'<{safe_text(name)}<br/><font point-size="11">{note}</font>>'
        where.node(ids[name], label, style="filled", fillcolor="white" if name in network.periods else "gray85", **look)

    for index in sorted(range(len(found.cells)), key=lambda i: -found.rates[i]):
        cell = found.cells[index]
        if len(ids) >= _MOST_NODES:
            break
        with graph.subgraph(name=f"cluster{index}") as cluster:
            cluster.attr(
                label=f"cell {index + 1}: {found.rates[index] / total:.1%}", style="dashed,rounded", fontsize="13"
            )
            for name in [*cell.voters[: _MOST_NODES // 2], *cell.modules][: _MOST_NODES - len(ids)]:
                add(cluster, name)
    for name in [name for name in network.rates if name not in ids] if len(network.rates) <= _MOST_NODES else []:
        add(graph, name)
    if len(ids) < len(network.rates):
        graph.node("gap", f"… {len(network.rates) - len(ids):,} more", shape="plaintext")
    graph.edges(
        (ids[source], ids[target]) for source, target in dict.fromkeys(network.feeds) if source in ids and target in ids
    )
    return graph.source
