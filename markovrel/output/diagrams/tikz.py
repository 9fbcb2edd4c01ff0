"""A Scene as TikZ, with LaTeX setting the text."""

from collections.abc import Iterator, Sequence

from markovrel.output.diagrams.labels import Label
from markovrel.output.diagrams.scene import LINE_HEIGHT, Connector, Outline, Point, Scene, Shape, text_block


def _point(point: Point) -> str:
    return f"({point[0]:.1f},{point[1]:.1f})"


def _curve(points: Sequence[Point]) -> str:
    texts = list(map(_point, points))
    return texts[0] + "".join(
        f" .. controls {texts[i]} and {texts[i + 1]} .. {texts[i + 2]}" for i in range(1, len(texts), 3)
    )


def _text(label: Label) -> str:
    size = label.points * 0.93  # Computer Modern is wider than the font that the layout measured
    return rf"\fontsize{{{size:.1f}}}{{{size * LINE_HEIGHT:.1f}}}\selectfont {label.latex}"


def _colour(code: str) -> str:
    red, green, blue = (int(code[i : i + 2], 16) for i in (1, 3, 5))
    return f"{{rgb,255:red,{red};green,{green};blue,{blue}}}"


def _shape(shape: Shape) -> Iterator[str]:
    x, y = shape.centre
    across, up = shape.width / 2, shape.height / 2
    pen = [f"fill={_colour(shape.fill)}", f"line width={2 if shape.is_bold else 0.8}bp"]
    if shape.is_dashed:
        pen.append("dashed")
    for inset in (0, 2) if shape.is_doubled else (0,):
        if shape.outline == Outline.ELLIPSE:
            yield rf"\draw[{', '.join(pen)}] {_point((x, y))} ellipse ({across - inset:.1f} and {up - inset:.1f});"
        elif shape.outline != Outline.NONE:
            corners = ", rounded corners=4bp" if shape.outline == Outline.ROUNDED else ""
            low, high = (_point((x + side * (across - inset), y + side * (up - inset))) for side in (-1, 1))
            yield rf"\draw[{', '.join(pen)}{corners}] {low} rectangle {high};"
    y += text_block(shape.lines)[1] / 2
    look = ""
    if shape.is_flush_left:
        look = "[anchor=base west]"
    elif shape.ink != "#000000":
        look = "[white]"
    for line in shape.lines:
        anchor = (x - across if shape.is_flush_left else x, y - 0.87 * line.points)
        yield rf"\node{look} at {_point(anchor)} {{{_text(line)}}};"
        y -= LINE_HEIGHT * line.points


def _connector(connector: Connector) -> Iterator[str]:
    path = _curve(connector.curve)
    options = []
    if connector.tip:
        options.append("->")
        path += f" -- {_point(connector.tip)}"
    if connector.is_dashed:
        options.append("dashed")
    look = ", ".join(options)
    if connector.is_thick:
        look += ", line width=1.7bp, -{Latex[length=6.5bp]}"
    yield rf"\draw[{look}] {path};"
    if connector.label is not None:
        yield rf"\node at {_point(connector.label_at)} {{{_text(connector.label)}}};"


def as_tikz(scene: Scene) -> str:
    """Return a standalone LaTeX document that draws the scene."""
    lines = [rf"\draw[fill=white, line width=0.8bp] {_curve(symbol.curve)};" for symbol in scene.symbols]
    lines += [line for shape in scene.shapes for line in _shape(shape)]
    lines += [line for connector in scene.connectors for line in _connector(connector)]
    body = "\n".join("  " + line for line in lines)
    has_cyrillic = any("\u0400" <= letter <= "\u04ff" for letter in body)
    fonts = "T2A" if has_cyrillic else "T1"
    has_thick_arrows = any(connector.is_thick for connector in scene.connectors)
    return (
        f"\\documentclass[tikz, border=2bp]{{standalone}}\n\\usepackage[{fonts}]{{fontenc}}\n"
        + "\\usepackage{amsmath, fix-cm}\n"
        + ("\\usetikzlibrary{arrows.meta}\n" if has_thick_arrows else "")
        + "\\begin{document}\n"
        + f"\\begin{{tikzpicture}}[x=1bp, y=1bp, scale={scene.scale:.3f}, transform shape, >=latex, line width=0.7bp,\n"
        + "    anchor=base, inner sep=0pt]\n"
        + f"{body}\n\\end{{tikzpicture}}\n\\end{{document}}\n"
    )
