"""Draws maps over two axes: the contours of a measure, and the regions in which each model is best."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps, ticker
from matplotlib.colors import ListedColormap, to_rgb

from markovrel.output.charts.chart import ContourMap, RegionMap

_HATCHES = ("", "//", "..", "\\\\", "xx", "--", "||")  # they tell regions apart in grey print


def _levels(low: float, high: float) -> tuple[np.ndarray, bool]:
    """Return round heights between two values, and whether they are spaced logarithmically."""
    is_log = low > 0 and high > 20 * low
    if is_log:
        locator: Any = ticker.LogLocator(subs=(1,) if high > 2000 * low else (1, 2, 5), numticks=12)
    else:
        locator = ticker.MaxNLocator(12, steps=[1, 2, 5, 10])
    levels = np.asarray(locator.tick_values(low, high))
    return levels[(low < levels) & (levels < high)], is_log


def _level_text(level: float) -> str:
    if level == 0 or 1e-3 <= abs(level) < 1e5:
        return f"{level:.10g}"
    mantissa, exponent = f"{level:.9e}".split("e")
    factor = "" if float(mantissa) == 1 else rf"{float(mantissa):.10g}{{\times}}"
    return f"${factor}10^{{{int(exponent)}}}$"


def draw_contours(axes: Any, chart: ContourMap) -> None:
    """Draw labelled contours over light shades. A point without a finite value stays white."""
    heights = np.ma.masked_invalid(np.array(chart.heights, dtype=float))
    known = heights.compressed()
    if not len(known) or np.ptp(known) <= 1e-9 * np.abs(known).max():
        text = f"{known[0]:.8g} everywhere" if len(known) else "no finite value"
        axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center")
        return
    lowest = known[known > 0].min() if known.min() == 0 and np.median(known) < known.max() / 30 else known.min()
    levels, is_log = _levels(lowest, known.max())
    if not len(levels):
        levels, is_log = _levels(known.min(), known.max())
    places = levels
    if is_log:  # contours are interpolated between the points, which suits the logarithm better
        heights = np.ma.log10(np.ma.maximum(heights, lowest / 10))
        places = np.log10(levels)
    shades = colormaps["Blues"](np.linspace(0.03, 0.55, len(levels) + 1))
    axes.contourf(chart.x, chart.y, heights, [heights.min(), *places, heights.max()], colors=shades)
    lines = axes.contour(chart.x, chart.y, heights, places, colors="0.15", linewidths=0.7, linestyles="-")
    axes.clabel(lines, fmt=dict(zip(places, map(_level_text, levels))), fontsize="small")


def draw_regions(axes: Any, chart: RegionMap, colours: Sequence[str], escaped: Callable[[str], str]) -> None:
    """Fill each region, over those before it. A tie is grey."""
    for region in chart.regions:
        colour = "0.5" if region.colour is None else colours[region.colour % len(colours)]
        shade = tuple(0.65 + 0.35 * np.array(to_rgb(colour)))
        margins = np.array(region.margins)
        hatch = ""
        if chart.has_cells:
            cells = np.ma.masked_where(margins <= 0, margins)
            axes.pcolormesh(chart.x, chart.y, cells, cmap=ListedColormap([shade]), shading="nearest")
        else:
            hatch = "" if region.colour is None else _HATCHES[region.colour % len(_HATCHES)]
            # Where three regions meet, their borders leave a gap. A slightly larger patch underneath fills it.
            axes.contourf(chart.x, chart.y, (margins > 0).astype(float), [0.25, 2], colors=[shade], zorder=0)
            filled = axes.contourf(chart.x, chart.y, margins, [0, 2], colors=[shade], hatches=[hatch or None])
            filled.set_edgecolor(colour)
            filled.set_linewidth(0.8)
        axes.fill([], [], facecolor=shade, edgecolor=colour, hatch=hatch or None, label=escaped(region.label))
