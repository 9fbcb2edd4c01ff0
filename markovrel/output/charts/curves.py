"""Answers as charts: against time, and against a parameter."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from markovrel.expressions.arithmetic import show
from markovrel.model.questions.answer import Answer
from markovrel.model.questions.display import NINES, DisplayUnit, unit_for
from markovrel.model.questions.measures import MEASURES, SIL_LIMITS
from markovrel.model.questions.query import Query
from markovrel.output.charts.chart import Chart, Line, Math
from markovrel.output.formulas.typeset import latex_word
from markovrel.studies.sweep import SweepOutcome
from markovrel.support.units import HOURS, power_text, unit_value

_NEAR_ONE = 1e-3  # if every complement is smaller, the chart shows the complements


class _Series(NamedTuple):
    """The data of one line."""

    label: str
    query: Query
    x: np.ndarray
    columns: np.ndarray  # as ``_columns`` gives them, with a row for each x


def _with_unit(name: str, power: int | None, unit: str) -> str:
    return f"{name} ({power_text(power, unit)})".removesuffix(" ()")


def _as_symbol(query: Query, shows_complement: bool, of_time: bool) -> str:
    stem, _, index = query.symbol.partition("_")
    written = latex_word(stem) + (f"_{{{latex_word(index)}}}" if index else "") + ("(t)" if of_time else "")
    return f"${'1 - ' if shows_complement else ''}{written}$"


def _columns(answer: Answer) -> np.ndarray:
    """Return the values, the complements, and the half-widths of both, which are 0 unless they are simulated."""
    margins = [answer.errors, answer.complement_errors] if answer.sampling else [np.zeros(len(answer.values))] * 2
    return np.column_stack([answer.values, answer.complements, *margins])


def _is_near_one(series: _Series) -> bool:
    _, complements, _, _ = series.columns.T
    return bool((complements < _NEAR_ONE).all())


def _line(name: str, series: _Series, display: DisplayUnit | None, unit: str, shows_complement: bool) -> Line:
    values, complements, errors, complement_errors = series.columns.T
    if display:
        heights, margins = display.convert(values, errors, complements, complement_errors, unit)
        heights = np.where(np.isinf(heights), np.nan, heights)
    elif shows_complement:
        heights, margins = complements, complement_errors
    else:
        heights, margins = values, errors
    heights = np.where(np.isinf(margins), np.nan, heights)  # a value that cannot be trusted is not drawn
    return Line(name, series.x.tolist(), heights.tolist(), margins=margins.tolist() if margins.any() else ())


def _are_states(queries: Sequence[Query]) -> bool:
    return all(query.name.startswith("probability:") for query in queries)


def _y_label(queries: Sequence[Query], unit_labels: Sequence[str], shows_complement: bool, of_time: bool) -> str:
    """Name the vertical axis by the measures' symbols, or as "probability", or by the measures' names."""
    endings = [f" ({label})" if label else "" for label in unit_labels]
    if len(queries) <= 2 and all(query.name.lower() in MEASURES for query in queries):
        return Math(
            ", ".join(_as_symbol(query, shows_complement, of_time) + end for query, end in zip(queries, endings))
        )
    are_probabilities = _are_states(queries) or (len(queries) > 2 and all(query.complement for query in queries))
    if len(queries) > 1 and len(set(unit_labels)) == 1 and are_probabilities:
        return "probability" + endings[0]
    prefix = "1 − " if shows_complement else ""
    return ", ".join(prefix + query.name + ending for query, ending in zip(queries[:3], endings))


def _sil_limits(queries: Sequence[Query], displays: Mapping[str, DisplayUnit], unit: str) -> list[float]:
    """Return the limits of the SIL bands in the unit of the axis, if any measure has such bands."""
    band = next((query.band for query in queries if query.band), None)
    if not band:
        return []
    display = displays.get(queries[0].name)
    scale = (HOURS[unit] if band == "pfh" else 1) * (display.per_model_unit(unit) if display else 1)
    return [limit * float(scale) for limit in SIL_LIMITS[band]]


def _chart(
    x_label: str,
    all_series: Sequence[_Series],
    unit: str,
    title: str,
    log_x: bool | None,
    units: Sequence[DisplayUnit],
    of_time: bool = False,
) -> Chart:
    """Return a chart with a line for each series. Values that all lie near 1 are shown by their complement."""
    queries = list({series.query.name: series.query for series in all_series}.values())
    displays = {query.name: display for query in queries if (display := unit_for(query, units))}
    unit_labels = [displays[q.name].label if q.name in displays else power_text(q.dimension, unit) for q in queries]
    shows_complement = not displays and all(map(_is_near_one, all_series))
    are_states = _are_states(queries)
    lines = []
    for series in all_series:
        names = [series.label]
        if len(queries) > 1:
            names.append(series.query.name.removeprefix("probability:") if are_states else series.query.name)
        display = displays.get(series.query.name)
        lines.append(_line(", ".join(filter(None, names)), series, display, unit, shows_complement))
    has_bands = len(set(unit_labels)) == 1 and NINES not in unit_labels
    limits = _sil_limits(queries, displays, unit) if has_bands else []
    if any(line.margins for line in lines):
        title = f"{title} (simulated, with 99% intervals)" if title else "Simulated, with 99% intervals"
    falls_from_one = not shows_complement and all(query.complement and query.is_benefit for query in queries)
    is_linear = NINES in unit_labels or (falls_from_one and not displays)
    y_label = _y_label(queries, unit_labels, shows_complement, of_time)
    return Chart(x_label, y_label, lines, title, log_x, log_y=False if is_linear else None, sil_limits=limits)


def time_chart(
    models: Sequence[tuple[str, str, Sequence[Answer]]], title: str, log: bool, units: Sequence[DisplayUnit] = ()
) -> Chart:
    """Chart answers against time. Each model is a label, a time unit and answers; the first unit serves for all."""
    _, unit, first_answers = models[0]
    longest = max(float(answer.times[-1]) for answer in first_answers if answer.times)
    year = int(HOURS["yr"])
    axis_unit = "yr" if unit == "h" and longest >= 2 * year and longest % year == 0 else unit
    series = []
    for label, model_unit, answers in models:
        for answer in answers:
            times = np.array(answer.times, dtype=float) * float(unit_value(model_unit, axis_unit))
            scale = float(unit_value(model_unit, unit)) ** (answer.query.dimension or 0)
            series.append(_Series(label, answer.query, times, _columns(answer) * scale))
    return _chart(Math(f"$t$ ({axis_unit})"), series, unit, title, log, units, of_time=True)


def sweep_chart(swept: SweepOutcome, units: Sequence[DisplayUnit] = ()) -> Chart:
    """Chart a sweep against the parameter with the most values, with a line for each combination of the others."""
    system = swept.variation.instance.system
    across = max(swept.axes, key=lambda name: len(swept.axes[name].values))
    has_times = len(swept.variation.times or ()) > 1
    lines: dict[tuple[str, Query], list[list[float]]] = defaultdict(list)
    first_points: dict[tuple[str, Query], int] = {}  # the lines are listed in the order of the sweep
    for points, answer in swept.answers():
        columns = _columns(answer).tolist()
        for row, point in enumerate(points.tolist()):
            settings = swept.settings(point)
            x = float(settings.pop(across))
            others = [
                f"{name} = {show(value, 4)} {power_text(system.powers.get(name), system.unit)}".strip()
                for name, value in settings.items()
            ]
            if has_times and answer.times:
                others.append(f"t = {show(answer.times[row], 4)} {system.unit}")
            key = ", ".join(others), answer.query
            lines[key].append([x, *columns[row]])
            first_points[key] = min(point, first_points.get(key, point))
    series = []
    for label, query in sorted(lines, key=first_points.__getitem__):
        table = np.array(sorted(lines[label, query]))
        series.append(_Series(label, query, x=table[:, 0], columns=table[:, 1:]))
    x_label = _with_unit(across, system.powers.get(across.rpartition(".")[2]), system.unit)
    return _chart(x_label, series, system.unit, system.title, None, units)
