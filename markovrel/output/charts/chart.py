"""What a plot shows, apart from how it is drawn."""

from collections.abc import Sequence
from dataclasses import dataclass


class Math(str):
    """A label that holds mathematics between dollar signs. Any other text is shown as it is."""


@dataclass(frozen=True)
class Line:
    label: str
    x: Sequence[float]
    y: Sequence[float]
    style: str = "line"  # or "steps", or "points"
    margins: Sequence[float] = ()  # half-widths, for a band around it


@dataclass(frozen=True)
class Chart:
    x_label: str
    y_label: str
    lines: Sequence[Line]
    title: str = ""
    log_x: bool | None = None  # None: by the spread of the values
    log_y: bool | None = None
    sil_limits: Sequence[float] = ()  # the upper limit of SIL 1, SIL 2 and so on
    width: float | None = None  # in points
    y_ticks: Sequence[tuple[float, str]] = ()  # heights and their labels, for a scale of the chart's own


@dataclass(frozen=True)
class Bars:
    """Signed bars, the first on top."""

    x_label: str
    bars: Sequence[tuple[str, float]]
    title: str = ""
