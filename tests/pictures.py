"""Measures a diagram from its SVG alone, with matplotlib's curves and glyphs."""

import itertools
import re
from xml.etree import ElementTree

import numpy as np
from matplotlib.font_manager import FontProperties
from matplotlib.path import Path
from matplotlib.textpath import TextPath
from matplotlib.transforms import Affine2D

HOSTILE = 'title "<script>alert(1)</script> $x^ & co"\nparam p = 1e-3 "<img src=x>"\ndown: "<b>lost</b>"\n"a\\N {x} $y$" -> "<b>lost</b>" : p'
_SVG = "{http://www.w3.org/2000/svg}"


def _points(text):
    return np.array(re.findall(r"-?[\d.]+", text), dtype=float).reshape(-1, 2)


def _trace(element):
    if element.tag == _SVG + "ellipse":
        x, y, across, up = (float(element.get(key)) for key in ("cx", "cy", "rx", "ry"))
        return Affine2D().scale(across, up).translate(x, y).transform(Path.unit_regular_polygon(64).vertices)
    if element.tag == _SVG + "polygon":
        return Path(_points(element.get("points"))).interpolated(30).vertices
    points = _points(element.get("d"))
    curve = Path(points, [Path.MOVETO] + [Path.CURVE4] * (len(points) - 1))
    return np.concatenate([piece(np.linspace(0, 1, 150)) for piece, _ in curve.iter_bezier()][1:])


def _ink(group):
    corners = []
    for text in group.iter(_SVG + "text"):
        if text.text.strip():
            font = FontProperties(
                family="STIXGeneral", style=text.get("font-style", "normal"), size=float(text.get("font-size"))
            )
            glyphs = TextPath((0, 0), text.text.replace("$", r"\$"), prop=font).vertices[:-1]
            corners.append(glyphs * (1, -1) + (float(text.get("x")), float(text.get("y"))))
    return (np.concatenate(corners).min(axis=0), np.concatenate(corners).max(axis=0)) if corners else None


def _gap(box, points):
    return np.hypot(*np.maximum(0, np.maximum(box[0] - points, points - box[1])).T).min()


def _text(group):
    return "".join(text.text for text in group.iter(_SVG + "text"))


class Picture:
    def __init__(self, svg):
        root = ElementTree.fromstring(svg)
        groups = list(root.iter(_SVG + "g"))
        nodes, edges = ([group for group in groups if group.get("class") == kind] for kind in ("node", "edge"))
        outlines = [(group, _trace(own)) for group in nodes for own in group[:1] if own.tag != _SVG + "text"]
        self.width = float(root.get("width").removesuffix("pt"))
        scale = float(re.search(r"scale\(([\d.]+)", groups[0].get("transform"))[1])
        sizes = [
            max(float(text.get("font-size")) for text in group.iter(_SVG + "text")) for group in edges if _text(group)
        ]
        self.points = min(sizes, default=np.inf) * scale * min(1, 7.16 * 72 / self.width)
        self.places = {
            group.get("data-name"): tuple((outline.min(axis=0) + outline.max(axis=0)) / 2 * scale)
            for group, outline in outlines
            if group.get("data-name")
        }
        self.labels = [_text(group) for group in edges if _text(group)]
        self.texts = [*map(_text, nodes), *(text.text for text in root.iter(_SVG + "text"))]
        self._states = [outline for _, outline in outlines if np.ptp(outline[:, 0]) * scale > 8]
        self._edges = [(_text(group), _ink(group), _trace(group.find(_SVG + "path"))) for group in edges]

    def faults(self):
        found = ["small"] if self.points < 7 else []
        for text, box, line in self._edges:
            found += ["through" for state in self._states if Path(state).contains_points(line[5:-5]).any()]
            if box is None:
                continue
            others = [edge for edge in self._edges if edge[2] is not line]
            found += [f"{text} covers a state" for state in self._states if _gap(box, state) == 0]
            found += [
                f"{text} covers {name}"
                for name, own, _ in others
                if own and (own[0] < box[1]).all() and (box[0] < own[1]).all()
            ]
            found += [f"{text} is struck"] if _gap(box, line) == 0 else []
            found += [f"{text} is astray" for *_, own in others if _gap(box, own) < _gap(box, line)]
        return found

    def crossings(self):
        lines = [Path(line[3:-3:4]) for *_, line in self._edges]
        return sum(a.intersects_path(b, filled=False) for a, b in itertools.combinations(lines, 2))
