"""A Figure as DOT, and through Graphviz as SVG, PNG and PDF."""

import html
import re
import textwrap
import warnings
from collections.abc import Sequence

import graphviz

from markovrel.expressions.expr import ONE, Expr, number
from markovrel.expressions.shapes import size
from markovrel.output.diagrams.figure import GAP, Arrow, Figure, Node
from markovrel.output.diagrams.fonts import own_fonts, with_fonts_inside, without_remarks
from markovrel.output.formulas.typeset import Markup, Mathematics
from markovrel.support.diagnostics import printable
from markovrel.support.threads import ForkSafeLock
from markovrel.support.units import HOURS, unit_value

FONT = "STIXGeneral,Times New Roman,Times,serif"
FILLS = {"up": 100, "degraded": 90, "down": 72}  # percent white
_LONGEST_RATE = 40
_LONGEST_TITLE = 240
_rendering = ForkSafeLock()  # Graphviz keeps its state for the whole process


def safe_text(text: str) -> str:
    # Graphviz expands \N and its like even in HTML labels, and after it has resolved entities.
    return html.escape(printable(text)).replace("\\", "\\\\")


def indexed(name: str) -> tuple[str, str] | None:
    """S3 and S[1,2] are set as a letter with a subscript."""
    parts = re.fullmatch(r"([^\W\d_])(?:_?(\d+)|\[([-\d,]+)\])", name)
    return parts and (parts[1], parts[2] or parts[3])


def name_lines(name: str) -> list[str]:
    """The values of several variables go on lines of their own."""
    return name.split(", ") if "=" in name and len(name) > 12 else [name]


def is_round(node: Node) -> bool:
    return not node.caption and (len(node.name) <= 6 or indexed(node.name) is not None)


def duration(expr: Expr, unit: str) -> tuple[Expr, str]:
    """A time in the largest unit that makes it a whole number."""
    if expr.op != "number" or expr.value == 0:
        return expr, ""
    scaled = {name: expr.value / unit_value(name, unit) for name in reversed(HOURS)}
    best = next((name for name, value in scaled.items() if value.denominator == 1), unit)
    return number(scaled[best]), " " + best


def arrow_parts(arrow: Arrow, unit: str, notation: Mathematics, wrap: str = "{}") -> str:
    """An arrow's label. ``wrap`` marks what is mathematics."""

    def written(expr: Expr) -> str:
        return wrap.format(notation.write(expr)) if size(expr) <= _LONGEST_RATE else "…"

    def timed(word: str, expr: Expr | None) -> str:
        if expr is None:
            return ""
        amount, name = duration(expr, unit)
        return f" {word} {written(amount)}{name}"

    rate = "" if arrow.rate is None or (arrow.period and arrow.rate is ONE) else written(arrow.rate)
    return (
        rate + ("," if rate and arrow.period else "") + timed("every", arrow.period) + timed("from", arrow.first)
    ).strip()


def _label(node: Node) -> str:
    parts = indexed(node.name)
    name = f"<i>{parts[0]}</i><sub>{parts[1]}</sub>" if parts else "<br/>".join(map(safe_text, name_lines(node.name)))
    caption = f'<br/><font point-size="11">{safe_text(node.caption)}</font>' if node.caption.strip() else ""
    return f"<{name}{caption}>"


def new_graph(title: str, markup: Sequence[str] = ()) -> graphviz.Digraph:
    graph = graphviz.Digraph(
        "model",
        graph_attr={
            "rankdir": "LR",
            "fontname": FONT,
            "fontsize": "16",
            "nodesep": "0.32",
            "ranksep": "0.3",
            "pad": "0.15",
        },
        node_attr={"fontname": FONT, "fontsize": "14", "penwidth": "1"},
        edge_attr={"fontname": FONT, "fontsize": "13", "arrowsize": "0.7", "penwidth": "0.9"},
    )
    heading = textwrap.wrap(textwrap.shorten(title, _LONGEST_TITLE, placeholder=" …"), 80)
    lines = [*map(safe_text, heading), *(f'<font point-size="13">{line}</font>' for line in markup)]
    if lines:
        graph.attr(label=f"<{'<br/>'.join(lines)}<br/> >", labelloc="t")
    return graph


def as_dot(figure: Figure) -> str:
    notation = Markup(figure.names)
    meanings = [
        f"{notation.write(let)} = {notation.write(let.args[0])}"
        for let in figure.abbreviations
        if size(let) <= _LONGEST_RATE
    ]
    graph = new_graph(
        figure.title, [*([figure.note] if figure.note else []), *([",\u2003".join(meanings)] if meanings else [])]
    )
    states = [node for state, node in figure.nodes.items() if state != GAP]
    all_round = all(map(is_round, states))
    diameter = max(0.55, 0.2 + 0.085 * max(len("".join(indexed(node.name) or node.name)) for node in states))
    place = {state: i for i, state in enumerate(figure.nodes)}
    for state, node in figure.nodes.items():
        look = {"shape": "plaintext"}
        if state != GAP:
            look = (
                {"shape": "circle", "fixedsize": "true", "width": f"{diameter:.2f}"}
                if all_round
                else {"shape": "box", "margin": "0.12,0.07"}
            )
            look |= {"style": "filled" if all_round else "filled,rounded", "fillcolor": f"gray{FILLS[node.kind]}"}
            look |= {"peripheries": "2"} if node.kind == "down" else {}
        graph.node(f"n{place[state]}", _label(node), tooltip=" ", penwidth="2" if node.start else None, **look)
        if node.start is not None:
            graph.node(f"start{place[state]}", "", shape="none", width="0", height="0", margin="0")
            graph.edge(
                f"start{place[state]}",
                f"n{place[state]}",
                None if node.start is ONE else f"<{notation.write(node.start)}>",
                id=f"s{place[state]}",
            )
    for index, arrow in sorted(
        enumerate(figure.arrows), key=lambda item: place[item[1].source] > place[item[1].target]
    ):
        text = arrow_parts(arrow, figure.unit, notation)
        ends = sorted([place[arrow.source], place[arrow.target]])
        # An arrow that points back is given in the forward direction, so that it does not disturb the ranks.
        graph.edge(
            *(f"n{end}" for end in ends),
            label=f"<\u2009{text}\u2009>" if text else None,
            id=f"a{index}",
            dir="back" if place[arrow.source] > place[arrow.target] else None,
            style="dashed" if arrow.period else None,
        )
    return graph.source


def _with_small_scripts(svg: bytes) -> bytes:
    """Graphviz leaves subscripts at full size, for each browser to shift in its own way."""

    def placed(found: re.Match[bytes]) -> bytes:
        size, shift = float(found[2]), 0.22 if found[1] == b"sub" else -0.36
        return f'dy="{shift * size:.1f}" font-size="{0.8 * size:.1f}"'.encode()

    return re.sub(rb'baseline-shift="(sub|super)" font-size="([\d.]+)"', placed, svg)


def render(dot: str, kind: str) -> bytes:
    if kind == "dot":
        return dot.encode()
    with _rendering, own_fonts(), without_remarks(), warnings.catch_warnings():
        import pygraphviz

        warnings.simplefilter("ignore", RuntimeWarning)  # Graphviz's remarks on fonts
        graph = pygraphviz.AGraph(string=dot)
        if kind == "png":
            graph.graph_attr.update(dpi="200", size="40,40")
        picture = graph.draw(format=kind, prog="dot")
    return with_fonts_inside(_with_small_scripts(picture)) if kind == "svg" else picture
