"""A Scene as TikZ, with LaTeX setting the text."""

from collections.abc import Iterator, Sequence

from markovrel.output.diagrams.labels import Label
from markovrel.output.diagrams.scene import LINE_HEIGHT, Connector, Outline, Point, Scene, Shape, text_block
from markovrel.output.formulas.latex_letters import for_pdflatex


def _point(point: Point) -> str:
    return f"({point[0]:.1f},{point[1]:.1f})"


def _curve(points: Sequence[Point]) -> str:
    texts = list(map(_point, points))
    return texts[0] + "".join(
        f" .. controls {texts[i]} and {texts[i + 1]} .. {texts[i + 2]}" for i in range(1, len(texts), 3)
    )


def _text(label: Label) -> str:
    """Return a label in a scaled box, since LaTeX's fonts come in only a few sizes."""
    scale = label.points / 10 * 0.93  # Computer Modern is wider than the font that the layout measured
    return rf"\scalebox{{{scale:.3f}}}{{{label.latex}}}"


def _colour(code: str) -> str:
    red, green, blue = (int(code[i : i + 2], 16) for i in (1, 3, 5))
    return f"{{rgb,255:red,{red};green,{green};blue,{blue}}}"


def _shape(shape: Shape) -> Iterator[str]:
    x, y = shape.centre
    across, up = shape.width / 2, shape.height / 2
    pen = [f"fill={_colour(shape.fill)}", f"line width={round(shape.line_width or (2 if shape.is_bold else 0.8), 2)}bp"]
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
    if connector.is_dashed:
        options.append("dashed")
    if connector.is_thick:
        # An arrowhead grows with its line, so a thick line gets that of a thinner one.
        yield rf"\draw[{', '.join([*options, 'line width=1.7bp'])}] {path};"
        options = ["line width=1.2bp"]
        path = _point(connector.curve[-1])
    if connector.line_width:
        options.append(f"line width={connector.line_width:.2f}bp")
    if connector.tip:
        options.insert(0, "->")
        path += f" -- {_point(connector.tip)}"
    yield rf"\draw[{', '.join(options)}] {path};"
    if connector.label is not None:
        yield rf"\node at {_point(connector.label_at)} {{{_text(connector.label)}}};"


def tikz_picture(scene: Scene) -> str:
    """Return the scene as a ``tikzpicture``, which needs only the packages tikz and amsmath."""
    lines = [rf"\draw[fill=white, line width=0.8bp] {_curve(symbol.curve)};" for symbol in scene.symbols]
    lines += [line for shape in scene.shapes for line in _shape(shape)]
    lines += [line for connector in scene.connectors for line in _connector(connector)]
    body = "\n".join("  " + line for line in lines)
    return (
        f"\\begin{{tikzpicture}}[x=1bp, y=1bp, scale={scene.scale:.3f}, transform shape, >=latex, line width=0.7bp,\n"
        + "    anchor=base, inner sep=0pt, font=\\fontsize{10}{12}\\selectfont]\n"
        + f"{body}\n\\end{{tikzpicture}}"
    )


def as_tikz(scene: Scene) -> str:
    """Return a standalone LaTeX document that draws the scene. Its preamble is skipped when it is input."""
    preamble = "\\documentclass[tikz, border=2bp]{standalone}\n\\usepackage{amsmath}\n"
    return f"{preamble}\\begin{{document}}\n{for_pdflatex(tikz_picture(scene))}\n\\end{{document}}\n"
