"""A Figure as TikZ. Graphviz places the states, the curves and the labels; LaTeX sets the text."""

import json
from typing import Any

from markovrel.expressions.expr import ONE
from markovrel.output.diagrams.dot import FILLS, arrow_parts, as_dot, indexed, name_lines, render
from markovrel.output.diagrams.figure import GAP, Figure, Node
from markovrel.output.formulas.typeset import Latex, latex_text, latex_word

_SCALE = 0.8  # Graphviz lays out 14-point text, and a paper has about 11


def _point(text: str) -> str:
    x, y = (float(part) * _SCALE for part in text.split(",")[-2:])
    return f"({x:.1f},{y:.1f})"


def _label(node: Node) -> str:
    parts = indexed(node.name)
    lines = (
        [f"${latex_word(parts[0])}_{{{parts[1]}}}$"] if parts else [latex_text(line) for line in name_lines(node.name)]
    )
    return r"\\".join(
        f"{{{line}}}"
        for line in [*lines, *([rf"\footnotesize {latex_text(node.caption)}"] if node.caption.strip() else [])]
    )


def _curve(edge: dict[str, Any]) -> str:
    """Graphviz gives cubic pieces, and apart from them the tip of the arrow at either end."""
    words = edge["pos"].split()
    tip, points = words[0], [_point(word) for word in words[1:]]
    points = points[::-1] if tip.startswith("s") else points
    pieces = (f" .. controls {points[i]} and {points[i + 1]} .. {points[i + 2]}" for i in range(1, len(points), 3))
    return f"{points[0]}{''.join(pieces)} -- {_point(tip)}"


def as_tikz(figure: Figure) -> str:
    layout, latex = json.loads(render(as_dot(figure), "json0"), strict=False), Latex(figure.names)
    placed = {item["name"]: item for item in layout["objects"]}
    lines = []
    for i, (state, node) in enumerate(figure.nodes.items()):
        item = placed[f"n{i}"]
        rim = 8 * (node.kind == "down")
        size = [f"minimum {side}={(float(item[side]) * 72 - rim / 2) * _SCALE:.1f}bp" for side in ("width", "height")]
        look = (
            []
            if state == GAP
            else [
                "draw",
                "circle" if item["shape"] == "circle" else "rounded corners",
                f"fill=black!{100 - FILLS[node.kind]}",
                *size,
            ]
        )
        look += (["double", "double distance=1.5pt"] if rim else []) + (
            ["very thick"] if node.start is not None else []
        )
        lines.append(rf"\node[{', '.join(look)}] at {_point(item['pos'])} {{{_label(node)}}};")
    for edge in layout.get("edges", []):
        kind, index = edge["id"][0], int(edge["id"][1:])
        if kind == "s":
            share = list(figure.nodes.values())[index].start
            text = "" if share is None or share is ONE else f"${latex.write(share)}$"
        else:
            text = arrow_parts(figure.arrows[index], figure.unit, latex, "${}$").replace("…", r"\ldots{}")
        lines.append(rf"\draw[->{(', dashed' if edge.get('style') == 'dashed' else '')}] {_curve(edge)};")
        lines += [rf"\node at {_point(edge['lp'])} {{{text}}};"] if text and "lp" in edge else []
    body = "\n".join("  " + line for line in lines)
    fonts = "T2A" if any("\u0400" <= letter <= "\u04ff" for letter in body) else "T1"
    return (
        "".join(f"% {latex_text(text)}\n" for text in (figure.title, figure.note) if text)
        + f"\\documentclass[tikz, border=4pt]{{standalone}}\n\\usepackage[{fonts}]{{fontenc}}\n"
        + "\\usepackage{amsmath}\n\\begin{document}\n"
        + "\\begin{tikzpicture}[x=1bp, y=1bp, >=stealth, align=center, inner sep=0pt]\n"
        + f"{body}\n\\end{{tikzpicture}}\n\\end{{document}}\n"
    )
