"""Fitted laws and parameters as Findings, with the probability plot."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from markovrel.formats.tables.lifetimes import Lifetimes
from markovrel.formats.tables.writing import Sheet
from markovrel.output.charts.chart import Chart, Line
from markovrel.output.tables.findings import Findings
from markovrel.studies.fitting.intervals import Fitted
from markovrel.studies.fitting.lifetimes import LawFit, plotting_positions
from markovrel.studies.fitting.rates import LogFit
from markovrel.support.diagnostics import Diagnostic, warning
from markovrel.support.units import power_text

_SHARES = (*10.0 ** np.arange(-9, 0), 0.02, 0.05, 0.2, 0.5, 0.9, 0.99, 0.999)  # the ticks of probability paper
_MOST_MOVES = 30
_NOT_REACHED = warning("the search for the greatest likelihood did not settle to 1e-8")


def _estimates(parameters: Mapping[str, Fitted], unit: str, confidence: float) -> tuple[dict[str, Any], Sheet, Sheet]:
    """Return the estimates as JSON fields, as a sheet that ``--params`` can read, and as a sheet for people."""
    rows = [[name, *fitted[:3], power_text(fitted.power, unit)] for name, fitted in parameters.items()]
    columns = ["name", "value", "lower", "upper", "unit"]
    fields = {name: {"value": value, "lower": lower, "upper": upper} for name, value, lower, upper, _ in rows}
    shown = [[name, *(f"{x:.6g} {its_unit}".strip() for x in numbers)] for name, *numbers, its_unit in rows]
    headings = ["parameter", "estimate", f"{100 * confidence:g}% from", "to"]
    return {"unit": unit, "confidence": confidence, "parameters": fields}, Sheet(columns, rows), Sheet(headings, shown)


def _model_line(fit: LawFit, unit: str) -> str:
    """Return the line of a model that uses the fitted law."""
    if rate := fit.parameters.get("rate"):
        return f"ok -> failed : {rate.value or rate.upper:.6g}/{unit}"
    arguments = (f"{fitted.value:.6g} {power_text(fitted.power, unit)}".strip() for fitted in fit.parameters.values())
    return f"ok -> failed : after {fit.law}({', '.join(arguments)})"


def _probability_plot(lives: Lifetimes, fits: Sequence[LawFit], unit: str) -> Chart | None:
    """Plot the failures on the probability paper that makes the best law straight. A gamma law takes Weibull paper."""
    times, shares = plotting_positions(lives)
    if not len(times):
        return None
    is_normal = fits[0].law == "lognormal"

    def heights(shares: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return special.ndtri(shares) if is_normal else np.log(-np.log1p(-shares))

    grid = np.geomspace(times[0] / 1.5, times[-1] * 1.5, 200)
    points = heights(shares)
    low, high = points.min() - 0.8, points.max() + 0.6
    lines = [Line("failures", times.tolist(), points.tolist(), "points")]
    for fit in fits:
        curve = heights(fit.failed_by(grid))
        lines.append(Line(fit.law, grid.tolist(), np.where((low < curve) & (curve < high), curve, np.nan).tolist()))
    ticks = [(y, f"{100 * p:g}%") for p, y in zip(_SHARES, heights(np.array(_SHARES))) if low < y < high]
    label = f"failed, on {'lognormal' if is_normal else 'Weibull'} paper"
    return Chart(f"time ({unit})", label, lines, log_x=True, log_y=False, y_ticks=sorted(ticks))


def _several(count: float, noun: str) -> str:
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def lifetime_findings(
    lives: Lifetimes, fits: Sequence[LawFit], unit: str, confidence: float, notes: Sequence[Diagnostic]
) -> Findings:
    best = fits[0]
    survivors = int(lives.counts.sum()) - lives.failures
    is_reached = all(fit.is_reached for fit in fits)
    fields, records, estimates = _estimates(best.parameters, unit, confidence)
    ranking = [
        {
            "law": fit.law,
            "aic": fit.aic,
            "log_likelihood": fit.log_likelihood,
            "parameters": _estimates(fit.parameters, unit, confidence)[0]["parameters"],
        }
        for fit in fits
    ]
    line = _model_line(best, unit)
    data = {
        "law": best.law,
        **fields,
        "failures": lives.failures,
        "survivors": survivors,
        "line": line,
        "laws": ranking,
    }
    shown: list[Sheet | str] = [
        f"{_several(lives.failures, 'failure')} and {_several(survivors, 'survivor')} in {lives.exposure:.8g} {unit}"
    ]
    if len(fits) > 1:
        rows = [[fit.law, f"{fit.aic:.2f}", f"{fit.aic - best.aic:.2f}"] for fit in fits]
        shown.append(Sheet(["law", "AIC", "above the best"], rows))
        if close := [fit.law for fit in fits[1:] if fit.aic < best.aic + 2]:
            shown.append(f"The data hardly tell {best.law} from {' or '.join(close)}.")
    shown.append(Sheet(estimates.columns, estimates.rows, f"The {best.law} law"))
    shown.append(f"In a model{'' if lives.failures else ', with the upper limit since nothing has failed'}:\n  {line}")
    warnings = list(notes) if is_reached else [*notes, _NOT_REACHED]
    if len(best.parameters) > 1 and lives.failures < 5:
        warnings.append(warning(f"{lives.failures} failures say little about two parameters: heed the intervals"))
    return Findings(data, records, shown, warnings, is_reached, _probability_plot(lives, fits, unit))


def log_findings(fit: LogFit, unit: str, confidence: float, notes: Sequence[Diagnostic]) -> Findings:
    fields, records, estimates = _estimates(fit.parameters, unit, confidence)
    tally = fit.tally
    names = tally.chain.names
    moves = [[names[a], names[b], tally.moves[a, b], round(expected, 6)] for (a, b), expected in fit.expected.items()]
    columns = ["from", "to", "seen", "expected"]
    summary = (
        f"{_several(tally.moves.total(), 'move')} of {_several(tally.units, 'unit')} in {tally.stays.sum():.8g} {unit}"
    )
    shown: list[Sheet | str] = [summary, estimates]
    if len(moves) <= _MOST_MOVES:
        shown.append(Sheet(columns, [[*row[:3], f"{row[3]:.1f}"] for row in moves]))
    data = {**fields, "moves": [dict(zip(columns, row)) for row in moves]}
    warnings = [*notes, *fit.warnings]
    if not fit.is_reached:
        warnings.append(_NOT_REACHED)
    return Findings(data, records, shown, warnings, fit.is_reached and fit.is_unique)
