"""Answers as charts: against time, and against a parameter."""

from collections import defaultdict
from collections.abc import Sequence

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


def _with_unit(name: str, power: int | None, unit: str) -> str:
    return f"{name} ({power_text(power, unit)})".removesuffix(" ()")


def _as_symbol(query: Query, is_flipped: bool, of_time: bool) -> str:
    stem, _, index = query.symbol.partition("_")
    written = latex_word(stem) + (f"_{{{latex_word(index)}}}" if index else "") + ("(t)" if of_time else "")
    return f"${'1 - ' if is_flipped else ''}{written}$"


def _columns(answer: Answer) -> np.ndarray:
    """Values and complements, and the half-widths of both if they are simulated."""
    margins = [answer.errors, answer.complement_errors] if answer.sampling else [np.zeros(len(answer.values))] * 2
    return np.column_stack([answer.values, answer.complements, *margins])


def _chart(
    x_label: str,
    series: Sequence[tuple[str, Query, np.ndarray]],
    unit: str,
    title: str,
    log_x: bool | None,
    units: Sequence[DisplayUnit],
    of_time: bool = False,
) -> Chart:
    """A series has x and then ``_columns``. Values that all lie near 1 are shown by their complement."""
    queries = list({query.name: query for _, query, _ in series}.values())
    chosen = {query.name: found for query in queries if (found := unit_for(query, units))}
    labels = [chosen[q.name].label if q.name in chosen else power_text(q.dimension, unit) for q in queries]
    endings = [f" ({label})" if label else "" for label in labels]
    is_flipped = not chosen and all((points[:, 2] < 1e-3).all() for *_, points in series)
    lines, are_states = [], all(query.name.startswith("probability:") for query in queries)
    for label, query, points in series:
        own = query.name.partition(":")[2] if are_states else query.name
        name = ", ".join(filter(None, [label, own * (len(queries) > 1)]))
        heights, margins = points[:, 2 if is_flipped else 1], points[:, 4 if is_flipped else 3]
        if query.name in chosen:
            _, values, rests, errors, rest_errors = points.T
            heights, margins = chosen[query.name].convert(values, errors, rests, rest_errors, unit)
            heights = np.where(np.isinf(heights), np.nan, heights)
        heights = np.where(np.isinf(margins), np.nan, heights)  # a value that cannot be trusted is not drawn
        lines.append(
            Line(name, points[:, 0].tolist(), heights.tolist(), margins=margins.tolist() if margins.any() else ())
        )
    names = [("1 − " if is_flipped else "") + query.name + ending for query, ending in zip(queries, endings)]
    y_label, is_alike = ", ".join(names[:3]), len(set(labels)) == 1
    if len(names) > 1 and is_alike and (are_states or (len(names) > 2 and all(q.complement for q in queries))):
        y_label = "probability" + endings[0]
    if len(queries) <= 2 and all(query.name.lower() in MEASURES for query in queries):
        y_label = Math(", ".join(_as_symbol(q, is_flipped, of_time) + end for q, end in zip(queries, endings)))
    band = queries[0].band or next((query.band for query in queries if query.band), None)
    shared, limits = chosen.get(queries[0].name), []
    if band and is_alike and NINES not in labels:
        scale = (HOURS[unit] if band == "pfh" else 1) * (shared.per_model_unit(unit) if shared else 1)
        limits = [limit * float(scale) for limit in SIL_LIMITS[band]]
    if any(line.margins for line in lines):
        title = f"{title} (simulated, with 99% intervals)" if title else "Simulated, with 99% intervals"
    falls_from_one = not is_flipped and all(query.complement and query.is_benefit for query in queries)
    is_linear = NINES in labels or (falls_from_one and not chosen)
    return Chart(x_label, y_label, lines, title, log_x, False if is_linear else None, limits)


def time_chart(
    models: Sequence[tuple[str, str, Sequence[Answer]]], title: str, log: bool, units: Sequence[DisplayUnit] = ()
) -> Chart:
    """For each model a label, its unit and its answers. The first one's unit serves for all."""
    unit, series = models[0][1], []
    longest = max(float(answer.times[-1]) for answer in models[0][2] if answer.times)
    shown = "yr" if unit == "h" and longest >= 17_520 and longest % 8760 == 0 else unit
    for label, own_unit, answers in models:
        for answer in answers:
            times = np.array(answer.times, dtype=float) * float(unit_value(own_unit, shown))
            scale = float(unit_value(own_unit, unit)) ** (answer.query.dimension or 0)
            series.append((label, answer.query, np.column_stack([times, _columns(answer) * scale])))
    return _chart(Math(f"$t$ ({shown})"), series, unit, title, log, units, of_time=True)


def sweep_chart(swept: SweepOutcome, units: Sequence[DisplayUnit] = ()) -> Chart:
    """Against the name with the most values, with a line for each combination of the rest."""
    system = swept.variation.instance.system
    across = max(swept.axes, key=lambda name: len(swept.axes[name].values))
    has_times = len(swept.variation.times or ()) > 1
    lines: dict[tuple[str, Query], list[tuple[float, ...]]] = defaultdict(list)
    for points, answer in swept.answers():
        columns = _columns(answer).tolist()
        for row, point in enumerate(points.tolist()):
            settings = swept.settings(point)
            x, others = (
                float(settings.pop(across)),
                [
                    f"{name} = {show(value, 4)} {power_text(system.powers.get(name), system.unit)}".strip()
                    for name, value in settings.items()
                ],
            )
            others += [f"t = {show(answer.times[row], 4)} {system.unit}"] if has_times and answer.times else []
            lines[", ".join(others), answer.query].append((point, x, *columns[row]))
    ordered = sorted(lines.items(), key=lambda item: min(item[1])[0])
    series = [(label, query, np.array(sorted(row[1:] for row in rows))) for (label, query), rows in ordered]
    return _chart(
        _with_unit(across, system.powers.get(across.rpartition(".")[2]), system.unit),
        series,
        system.unit,
        system.title,
        None,
        units,
    )
