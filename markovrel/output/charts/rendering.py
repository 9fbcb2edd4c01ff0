"""Charts as SVG, PNG and PDF, through matplotlib."""

import io
import itertools
import textwrap
import warnings
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from markovrel.output.charts.chart import Bars, Chart
from markovrel.support.diagnostics import printable
from markovrel.support.threads import ForkSafeLock

# Told apart by colour, for the colour-blind too, and by dashes in grey print.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", "-.", ":")
_STYLE: Any = {
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.use_mathtext": True,
    "svg.hashsalt": "markovrel",
    "pdf.fonttype": 42,
}
_MOST_IN_LEGEND = 16
_styling = ForkSafeLock()  # matplotlib keeps its style for the whole process


def _plain(text: str) -> str:
    """A dollar sign would start mathematics."""
    return printable(text).replace("$", r"\$")


def _spans_decades(columns: Sequence[Sequence[float]], *, allows_zero: bool) -> bool:
    values = np.concatenate([np.asarray(column, dtype=float) for column in columns])
    values = values[np.isfinite(values)]
    positive = values[values > 0]
    if len(positive) < 3 or (values < 0).any() or (len(positive) < len(values) and not allows_zero):
        return False
    # A straight line from 0 spans decades too, but most of its points lie in the top one.
    return bool(
        positive.max() > 100 * np.quantile(positive, 0.15)
        or positive.max() > (30 if allows_zero else 5) * np.median(positive)
    )


def _foot(heights: np.ndarray) -> float:
    """The lowest height that a logarithmic axis should show. A curve that starts from 0 must not stretch it."""
    positive = heights[heights > 0]
    if not len(positive):
        return np.inf
    return max(positive.min(), np.quantile(positive, 0.25) / 100 if (heights == 0).any() else 0)


def _draw_lines(figure: Figure, axes: Any, chart: Chart) -> None:
    handles = []
    for line, colour, dashes in zip(chart.lines, itertools.cycle(_COLOURS), itertools.cycle(_DASHES)):
        look: dict[str, Any] = {"linestyle": "none" if line.style == "points" else dashes, "linewidth": 1.4}
        look |= {"marker": "o", "markersize": 4} if line.style == "points" or len(line.x) <= 25 else {}
        handles += axes.plot(
            line.x, line.y, color=colour, drawstyle="steps-post" if line.style == "steps" else "default", **look
        )
    is_log_x = (
        _spans_decades([line.x for line in chart.lines], allows_zero=False) if chart.log_x is None else chart.log_x
    )
    is_log_y = (
        _spans_decades([line.y for line in chart.lines], allows_zero=True) if chart.log_y is None else chart.log_y
    )
    heights = np.concatenate([np.asarray(line.y, dtype=float) for line in chart.lines])
    heights = heights[np.isfinite(heights) & (heights > 0)]
    if is_log_x:
        axes.set_xscale("log", nonpositive="mask")
    elif all(x % 1 == 0 for line in chart.lines for x in line.x):
        axes.xaxis.get_major_locator().set_params(integer=True)
    if (is_log_y or (chart.sil_limits and chart.log_y is None)) and len(heights):
        low, high = min(_foot(np.asarray(line.y, dtype=float)) for line in chart.lines) / 2, heights.max() * 2
        if chart.sil_limits:
            low, high = min(low, high / 200), high * 3
        axes.set_yscale("log")
        axes.set_ylim(low, high)
        _draw_bands(axes, chart.sil_limits, low, high)
    axes.margins(x=0.01)
    axes.set_ylabel(_plain(chart.y_label))
    axes.grid(color="0.9", linewidth=0.6)
    if len(chart.lines) > 1:
        labels = [_plain(textwrap.shorten(line.label, 85, placeholder=" …")) for line in chart.lines[:_MOST_IN_LEGEND]]
        columns = max(1, min(len(labels), 80 // (max(map(len, labels)) + 8)))
        figure.legend(handles[:_MOST_IN_LEGEND], labels, loc="outside lower center", ncols=columns, frameon=False)


def _draw_bands(axes: Any, limits: Sequence[float], low: float, high: float) -> None:
    for level, limit in enumerate(limits, 1):
        bottom, top = max(limit / 10, low), min(limit, high)
        if bottom < top:
            axes.axhspan(bottom, top, color="0.93" if level % 2 else "0.985", zorder=0)
            axes.text(
                1.01,
                np.sqrt(bottom * top),
                f"SIL {level}",
                transform=axes.get_yaxis_transform(),
                va="center",
                color="0.35",
            )


def _draw_bars(axes: Any, chart: Bars) -> None:
    values = [value for _, value in chart.bars]
    bars = axes.barh(range(len(values)), values, height=0.6, color=[_COLOURS[value > 0] for value in values])
    axes.bar_label(bars, fmt="%.3g", padding=3)
    axes.set_yticks(range(len(values)), [_plain(name) for name, _ in chart.bars])
    axes.invert_yaxis()
    axes.axvline(0, color="black", linewidth=0.8)
    axes.use_sticky_edges = False
    axes.margins(x=0.18)


def render_chart(chart: Chart | Bars, kind: str) -> bytes:
    with _styling, matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # about missing glyphs
        figure = Figure((6.6, 1.2 + 0.35 * len(chart.bars) if isinstance(chart, Bars) else 4.1), layout="constrained")
        axes, stream = figure.subplots(), io.BytesIO()
        if isinstance(chart, Bars):
            _draw_bars(axes, chart)
        else:
            _draw_lines(figure, axes, chart)
        axes.set_xlabel(_plain(chart.x_label))
        axes.set_title(_plain(textwrap.shorten(chart.title, 160, placeholder=" …")), wrap=True)
        undated: Any = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}.get(kind)
        figure.savefig(stream, format=kind, dpi=200, metadata=undated)
    return stream.getvalue()
