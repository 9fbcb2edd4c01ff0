"""Fitted laws and parameters as Findings, with the probability plot."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from markovrel.formats.tables.lifetimes import Lifetimes
from markovrel.formats.tables.writing import Sheet
from markovrel.output.charts.chart import Chart, Line
from markovrel.output.tables.findings import Findings
from markovrel.studies.fitting.chain_likelihood import LogFit
from markovrel.studies.fitting.empirical import plotting_positions
from markovrel.studies.fitting.intervals import Fitted
from markovrel.studies.fitting.life_measures import LifeAnswer
from markovrel.studies.fitting.lifetimes import LawFit, cautions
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
    arguments = []
    for fitted in fit.parameters.values():
        value = fitted.value if math.isfinite(fitted.value) else fitted.lower
        arguments.append(f"{value:.6g} {power_text(fitted.power, unit)}".strip())
    return f"ok -> failed : after {fit.law}({', '.join(arguments)})"


def _probability_plot(lives: Lifetimes, fits: Sequence[LawFit], unit: str) -> Chart | None:
    """Plot the failures on the probability paper that makes the best law straight. A gamma law takes Weibull paper."""
    if lives.is_summary or not lives.failures:
        return None
    times, shares = plotting_positions(lives, fits[0].failed_by)
    if not len(times):
        return None
    is_normal = fits[0].law == "lognormal"

    def heights(shares: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return special.ndtri(shares) if is_normal else np.log(-np.log1p(-shares))

    grid = np.geomspace(times[0] / 1.5, times[-1] * 1.5, 200)
    points = heights(shares)
    low, high = points.min() - 0.8, points.max() + 0.6
    name = "failures (Turnbull)" if lives.is_interval.any() else "failures"
    first_entry = lives.entries.min(keepdims=True)
    grid = grid[grid > first_entry]
    best_at_entry = fits[0].log_survival(first_entry)
    lines = [Line(name, times.tolist(), points.tolist(), "points")]
    for fit in fits:
        # The data say nothing of ages before the first entry, so every curve starts there from the best law's value.
        curve = heights(-np.expm1(fit.log_survival(grid) - fit.log_survival(first_entry) + best_at_entry))
        lines.append(Line(fit.law, grid.tolist(), np.where((low < curve) & (curve < high), curve, np.nan).tolist()))
    ticks = [(y, f"{100 * p:g}%") for p, y in zip(_SHARES, heights(np.array(_SHARES))) if low < y < high]
    label = f"failed, on {'lognormal' if is_normal else 'Weibull'} paper"
    title = ""
    if first_entry[0]:
        title = f"All follow the {fits[0].law} law up to the first entry, at {first_entry[0]:.4g} {unit}"
    return Chart(f"time ({unit})", label, lines, title, log_x=True, log_y=False, y_ticks=sorted(ticks))


def _several(count: float, noun: str) -> str:
    return f"{count:,.0f} {noun}{'' if count == 1 else 's'}"


def _summary(lives: Lifetimes, survivors: int | None, unit: str) -> str:
    """Return a sentence that says what was observed."""
    text = _several(lives.failures, "failure")
    if survivors is not None:
        text += f" and {_several(survivors, 'survivor')}"
    in_intervals = lives.counts[lives.is_interval].sum()
    text += f" in {'at most ' if in_intervals else ''}{lives.exposure:.8g} {unit}"
    if in_intervals:
        text += f"; {_several(in_intervals, 'failure')} known only to an interval"
    if late := lives.counts[lives.entries > 0].sum():
        text += f"; {_several(late, 'unit')} with late entry"
    return text


def _measures(answers: Sequence[LifeAnswer], unit: str, confidence: float) -> tuple[list[dict[str, Any]], Sheet]:
    """Return the measures as JSON fields, and as a sheet for people."""
    results = []
    rows = []
    for question, (value, lower, upper, power), complement in answers:
        result = {"measure": question.text, "time": question.time, "value": value, "lower": lower, "upper": upper}
        result |= {"error": max(upper - value, value - lower) if math.isfinite(value) else math.inf}
        result |= {"method": "profile likelihood"}
        digits = 6
        if complement is not None:
            result["complement"] = complement
            digits += min(9, int(-math.log10(complement or 1)))  # the leading nines say little
        results.append(result)
        numbers = (f"{number:.{digits}g} {power_text(power, unit)}".strip() for number in (value, lower, upper))
        rows.append([question.text, question.time, *numbers])
    return results, Sheet(["measure", f"t ({unit})", "estimate", f"{100 * confidence:g}% from", "to"], rows)


def lifetime_findings(
    lives: Lifetimes,
    fits: Sequence[LawFit],
    answers: Sequence[LifeAnswer],
    unit: str,
    confidence: float,
    notes: Sequence[Diagnostic],
) -> Findings:
    best = fits[0]
    survivors = None if lives.is_summary else int(lives.counts.sum()) - lives.failures
    is_reached = all(fit.peak.is_reached for fit in fits)
    fields, records, estimates = _estimates(best.parameters, unit, confidence)
    ranking = [
        {
            "law": fit.law,
            "aic": fit.aic,
            "log_likelihood": fit.peak.height,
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
        "known": list(best.known),
        "line": line,
        "laws": ranking,
    }
    shown: list[Sheet | str] = [_summary(lives, survivors, unit)]
    if len(fits) > 1:
        rows = [[fit.law, f"{fit.aic:.2f}", f"{fit.aic - best.aic:.2f}"] for fit in fits]
        shown.append(Sheet(["law", "AIC", "above the best"], rows))
        if close := [fit.law for fit in fits[1:] if fit.aic < best.aic + 2]:
            shown.append(f"The data hardly tell {best.law} from {' or '.join(close)}.")
    rows = [[*row[:2], "known", ""] if row[0] in best.known else list(row) for row in estimates.rows]
    shown.append(Sheet(estimates.columns, rows, f"The {best.law} law"))
    if answers:
        results, measures = _measures(answers, unit, confidence)
        data["results"] = [result | {"reached": best.peak.is_reached} for result in results]
        columns = ["measure", "time", "value", "lower", "upper"]
        records = Sheet(columns, [[result[name] for name in columns] for result in results])
        shown.append(measures)
    if lives.failures:
        shown.append(f"In a model:\n  {line}")
    else:
        limit = "upper" if best.law == "exponential" else "lower"
        shown.append(f"In a model, with the {limit} limit since nothing has failed:\n  {line}")
    warnings = list(notes) if is_reached else [*notes, _NOT_REACHED]
    warnings += map(warning, cautions(lives, best, unit))
    return Findings(data, records, shown, warnings, is_reached, _probability_plot(lives, fits, unit))


def log_findings(fit: LogFit, unit: str, confidence: float, notes: Sequence[Diagnostic]) -> Findings:
    fields, records, estimates = _estimates(fit.parameters, unit, confidence)
    tally = fit.tally
    names = tally.chain.names
    moves = [[names[a], names[b], tally.moves[a, b], round(expected, 6)] for (a, b), expected in fit.expected.items()]
    columns = ["from", "to", "seen", "expected"]
    counted = _several(tally.moves.total(), "move" if tally.gaps is None else "repeat inspection")
    summary = f"{counted} of {_several(tally.units, 'unit')} in {tally.stays.sum():.8g} {unit}"
    shown: list[Sheet | str] = [summary, estimates]
    if len(moves) <= _MOST_MOVES:
        shown.append(Sheet(columns, [[*row[:3], f"{row[3]:.1f}"] for row in moves]))
    data = {
        **fields,
        "rows": "changes" if tally.gaps is None else "inspections",
        "moves": [dict(zip(columns, row)) for row in moves],
    }
    warnings = [*notes, *tally.warnings, *fit.warnings]
    if not fit.is_reached:
        warnings.append(_NOT_REACHED)
    return Findings(data, records, shown, warnings, fit.is_reached and fit.is_unique)
