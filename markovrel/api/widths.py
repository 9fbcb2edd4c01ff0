"""Widths on a page, as users type them."""

import re

from markovrel.support.diagnostics import InputError
from markovrel.support.options import flag

_POINTS = {"in": 72, "cm": 72 / 2.54, "mm": 7.2 / 2.54, "pt": 1}
_NARROWEST_LINE = 216  # points


def latex_line_width(width: float | str | None, is_latex: bool = True) -> float | None:
    """Return the width of a line of LaTeX in points, and refuse one for any other format."""
    if width is None:
        return None
    if not is_latex:
        raise InputError(f"{flag('--width')} is only for LaTeX", hint="leave it out, or write a .tex file")
    points = read_width(width)
    if points is not None and points < _NARROWEST_LINE:
        raise InputError(f"a line of {width} is too narrow for formulas", hint="give it 3in or more")
    return points


def read_width(given: float | str | None) -> float | None:
    """Return a width in points. A bare number is in inches."""
    if given is None:
        return None
    parts = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*(in|cm|mm|pt)?\s*", str(given).lower())
    if parts is None or not 72 <= (points := float(parts[1]) * _POINTS[parts[2] or "in"]) <= 7200:
        raise InputError(f"'{given}' is no width from 1 to 100 inches", hint="write it as 3.5in, 8.9cm, 89mm or 252pt")
    return points
