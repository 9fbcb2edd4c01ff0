"""The links of a network from a table, a GraphML file or a networkx graph. Each link that is read is a ``Unit``."""

import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any
from xml.etree.ElementTree import ParseError

from markovrel.expressions.expr import Expr
from markovrel.formats.graphs import given_attributes
from markovrel.formats.tables.headers import RATE, RATE_UNIT, Header, checked, find_header, require_header
from markovrel.formats.tables.reading import read_grids
from markovrel.formats.tables.sheets import Grid
from markovrel.formats.tables.units import has_unit
from markovrel.language.expansion.check import scaled
from markovrel.model import spec
from markovrel.support.diagnostics import Diagnostic, InputError, Problems, suggest
from markovrel.support.files import PathLike, locate, read_bytes

_RATES = {
    "rate": RATE + ", failure_rate",
    "mttf": "mttf, mean time to failure",
    "repair": "repair rate, repair_rate, repair, restoration rate, recovery rate, mu, μ, µ",
    "mttr": "mttr, mean time to repair, repair time, mean repair time",
    "unit": RATE_UNIT,
}
_COLUMNS = {
    "from": "from, from node, source, src, start, origin, node 1, node a, из, откуда",
    "to": "to, to node, target, destination, dest, dst, end, node 2, node b, в, куда",
    **_RATES,
    "direction": "direction, one way, one-way, one_way, oneway, directed",
}
_ONE_WAY = ("yes", "y", "true", "1", "x", "->", "→", "one way", "one-way")
_BOTH_WAYS = ("", "no", "n", "false", "0", "--", "<->", "↔", "both", "two way", "two-way")
_BLANK = ("", "-", "–", "—")


def _rate(header: Header, row: int, rate_role: str, time_role: str) -> Expr | None:
    """Return the rate that a row gives as such or as a mean time, with the unit of its column."""
    given = [role for role in (rate_role, time_role) if header.text(row, role) not in _BLANK]
    if not given:
        return None
    if given[1:]:
        message = f"this row has both a rate and an {time_role.upper()}"
        raise InputError(message, header.span(row, time_role), "give one of them")
    value = header.expression(row, given[0])
    if given == [rate_role]:
        own_unit = header.rate_unit(row) if rate_role == "rate" else None
        return scaled(value, own_unit or header.factor(rate_role, -1), {})
    if value.op == "number" and not value.value:
        raise InputError(f"an {time_role.upper()} must be positive", value.span)
    time = scaled(value, header.factor(time_role, None), {})
    return Expr("inv", (Expr("group", (time,), None, value.span),), None, value.span)


def _unit_part(header: Header, row: int, unit: str, what: str) -> spec.PartLine:
    span = header.span(row, "from")
    failure = _rate(header, row, "rate", "mttf")
    repair = _rate(header, row, "repair", "mttr")
    if failure is None:
        raise InputError(f"{what} has no failure rate and no MTTF", span, "for one that never fails, give the rate 0")
    arguments = [spec.PartArgument(("λ",), failure, failure.span)]
    if repair is not None:
        for one, other in ((failure, repair), (repair, failure)):
            if has_unit(one, other_than=unit) and not has_unit(other):
                hint = "put it in the heading, as in 'MTTR (h)' or 'failure rate (1/yr)'"
                raise InputError("this has no unit, and another value in its row has one", other.span, hint)
        arguments.append(spec.PartArgument(("μ",), repair, repair.span))
    return spec.PartLine("", "Unit", tuple(arguments), span=span)


def _is_one_way(header: Header, row: int) -> bool:
    word = header.text(row, "direction").casefold()
    if word not in (*_ONE_WAY, *_BOTH_WAYS):
        hint = "write 'one way' or 'both', or yes or no"
        raise InputError(f"'{word}' does not say whether a link is one-way", header.span(row, "direction"), hint)
    return word in _ONE_WAY


def _links(header: Header, rows: Iterable[int], unit: str, *, is_directed: bool = False) -> list[spec.NetworkLine]:
    for role, example in {"rate": "rate (1/yr)", "mttf": "MTTF (yr)", "mttr": "MTTR (h)", "repair": "μ (1/h)"}.items():
        if role in header.columns:
            header.refuse_units_elsewhere(role, unit, example)
    if "unit" in header.columns and "rate" not in header.columns and any(map(header.rate_unit, header.records)):
        hint = "put the unit in the heading, as in 'MTTF (yr)'"
        raise InputError("a column of units goes only with a column of rates", header.span(header.row, "unit"), hint)
    problems = Problems()
    links = []
    for row in rows:
        with problems:
            ends = tuple(
                spec.StateRef(header.word(row, end, "node"), (), header.span(row, end)) for end in ("from", "to")
            )
            part = _unit_part(header, row, unit, f"the link from '{ends[0].name}' to '{ends[1].name}'")
            links.append(spec.NetworkLine(ends, is_directed or _is_one_way(header, row), part=part, span=part.span))
    problems.raise_errors()
    return links


def _as_grid(name: str, ends: Sequence[str], items: Iterable[Sequence[Any]], defaults: Mapping[str, Any]) -> Grid:
    """Lay out the edges or nodes of a graph as a table, so that attributes are read as columns are."""
    records = [(item[:-1], given_attributes(item[-1], defaults)) for item in items]
    taken = {"id", *_COLUMNS["from"].split(", "), *_COLUMNS["to"].split(", ")}
    keys = [*dict.fromkeys(key for _, data in records for key in data if str(key).lower() not in taken)]
    rows = [[*map(str, names), *(str(data.get(key, "")) for key in keys)] for names, data in records]
    return Grid(name, [[*ends, *map(str, keys)], *rows], "\t")


def _graph_lines(graph: Any, name: str, unit: str) -> tuple[list[spec.NetworkLine], tuple[Diagnostic, ...]]:
    if len({str(node) for node in graph}) < len(graph):
        raise InputError(f"two nodes of {name} have the same printed name")
    edges = _as_grid(
        f"the edges of {name}", ["from", "to"], graph.edges(data=True), graph.graph.get("edge_default", {})
    )
    header = find_header(edges, _COLUMNS, ["from", "to", "rate|mttf"])
    if header is None:
        hint = "give them the attribute 'rate' or 'mttf', and if wanted 'repair rate' or 'mttr'"
        raise InputError(f"the edges of {name} have no failure rate and no MTTF", hint=hint)
    links = _links(checked(header), range(1, len(edges.rows)), unit, is_directed=graph.is_directed())
    nodes = _as_grid(f"the nodes of {name}", ["from"], graph.nodes(data=True), graph.graph.get("node_default", {}))
    of_nodes = find_header(nodes, {"from": "from", **_RATES}, ["from"])
    assert of_nodes is not None
    lines = []
    for row, node in enumerate(graph, 1):
        part = None
        if any(of_nodes.text(row, role) for role in ("rate", "mttf", "repair", "mttr")):
            part = _unit_part(checked(of_nodes), row, unit, f"the node '{node}'")
        if part or not graph.degree(node):
            span = of_nodes.span(row, "from")
            lines.append(spec.NetworkLine((spec.StateRef(str(node), (), span),), part=part, span=span))
    return links + lines, (*of_nodes.accept(), *header.accept())


def _own_unit(graph: Any, unit: str, name: str) -> None:
    if str(graph.graph.get("unit", unit)) != unit:
        raise InputError(f"the time unit of {name} is {graph.graph['unit']}, and the model's is {unit}")


def links_spec(path: PathLike, unit: str) -> spec.Spec:
    """Return the lines of the network in a file. Bare numbers are in ``unit``, which is the model's."""
    name = os.fspath(path)
    if locate(path).suffix.lower() == ".graphml":
        import networkx

        try:
            graph = networkx.parse_graphml(read_bytes(path))
        except (ParseError, networkx.NetworkXError, ValueError, KeyError) as problem:
            raise InputError(f"cannot read {name} as GraphML: {problem}") from None
        _own_unit(graph, unit, name)
        lines, warnings = _graph_lines(graph, name, unit)
        return spec.Spec(name, tuple(lines), warnings=warnings)
    grids, notes = read_grids(path)
    header = require_header(grids, _COLUMNS, ["from", "to", "rate|mttf"], name)
    return spec.Spec(name, tuple(_links(header, header.records, unit)), warnings=(*notes, *header.accept()))


def network_spec(graph: Any, terminals: Sequence[Any] | None) -> spec.Spec:
    """Return the model of a networkx graph, which is up while its terminals are connected."""
    if not hasattr(graph, "is_directed"):
        raise InputError("a network is made from a networkx graph, such as a networkx.Graph")
    unit = str(graph.graph.get("unit", "h"))
    lines, warnings = _graph_lines(graph, "the graph", unit)
    owner = Expr("name", (), "net")
    works = Expr("member", (owner,), "connected")
    if terminals is not None:
        for terminal in terminals:
            if terminal not in graph:
                hint = suggest(str(terminal), [*map(str, graph)])
                raise InputError(f"the graph has no node {terminal!r}", hint=hint)
        works = Expr("question", (owner, *(Expr("node", (), (str(end), False)) for end in terminals)), "connects")
    statements = (
        spec.Title(str(graph.graph.get("title", ""))),
        spec.Unit(unit),
        spec.Network("net", "network", body=tuple(lines)),
        spec.StateSet(None, (), Expr("not", (works,))),
    )
    return spec.Spec("the graph", statements, warnings=warnings)
