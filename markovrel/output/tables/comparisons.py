"""Comparisons of models as Findings, with their charts."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from markovrel.formats.tables.writing import Sheet
from markovrel.model.questions.display import DisplayUnit
from markovrel.output.charts.chart import Chart, Region, RegionMap
from markovrel.output.charts.curves import Series, series_chart
from markovrel.output.charts.scales import Scale
from markovrel.output.tables.findings import Findings
from markovrel.output.tables.results import flat_sheet, right_digits
from markovrel.studies.comparison import TIME, Comparison, Scores, Stretches

_WIDE_TIE = 0.02  # the share of the range from which a tie within a stretch is mentioned
_SIMULATED = "Some values are simulated, and their errors are the half-widths of 99% confidence intervals."


@dataclass(frozen=True)
class ComparisonView:
    """A comparison, and how it is shown."""

    comparison: Comparison
    scales: Sequence[Scale]  # one for each axis
    time: str  # the one time with its unit, if there is one
    units: Sequence[DisplayUnit] = ()
    width: float | None = None

    def labels(self, models: Iterable[int]) -> list[str]:
        return [self.comparison.designs[model].label for model in sorted(models)]

    def named(self, models: Iterable[int]) -> str:
        """Name the best model, or those that tie."""
        labels = self.labels(models)
        return labels[0] if len(labels) == 1 else f"{', '.join(labels)} (tie)"

    @property
    def subject(self) -> str:
        return self.comparison.designs[0].query.name + (f" at t = {self.time}" if self.time else "")

    def findings(self, data: dict[str, Any], records: Sheet, shown: Sheet, notes: list[str], chart: Any) -> Findings:
        comparison = self.comparison
        first = comparison.designs[0]
        better = "higher" if comparison.higher_is_better else "lower"
        has_one_time = first.query.takes_time and TIME not in first.names
        common = {
            "unit": first.unit,
            "measure": first.query.name,
            "time": next(iter(first.variation.times or ()), None) if has_one_time else None,
            "better": better,
            "models": [design.label for design in comparison.designs],
            "axes": [axis.name for axis in comparison.ranges],
        }
        if comparison.is_simulated:
            notes = [*notes, _SIMULATED]
        table = replace(shown, title=f"{self.subject}; {better} is better")
        return Findings(common | data, records, [table, *notes], comparison.warnings, comparison.is_complete, chart)


def _tie_notes(view: ComparisonView, outcome: Stretches) -> Iterator[str]:
    """Yield a sentence for each wide tie that the table does not show."""
    [scale] = view.scales
    points = outcome.points
    for models, group in itertools.groupby(zip(outcome.scores.best, points), key=lambda pair: pair[0]):
        tied = [point for _, point in group]
        is_wide = tied[-1] - tied[0] > _WIDE_TIE * (points[-1] - points[0])
        if len(models) > 1 and is_wide and sorted(models) not in outcome.best:
            low, high = (f"{value:.4g}" for value in scale.shown([tied[0], tied[-1]]))
            span = f"From {scale.name} = {low} to {high} {scale.unit}".strip()
            yield f"{span}, these are equal within their errors: {', '.join(view.labels(models))}."


def _curves(view: ComparisonView, outcome: Stretches) -> Chart:
    [scale] = view.scales
    comparison = view.comparison
    x = np.array(scale.shown(outcome.points.tolist()))
    [axis] = comparison.ranges
    # Points crowd near the ends, where they would stretch a logarithmic scale.
    low, high = outcome.points[[0, -1]]
    inner_low = low + (float(axis.values[1]) - low) / 20
    inner_high = high - (high - float(axis.values[-2])) / 20
    is_drawn = (inner_low <= outcome.points) & (outcome.points <= inner_high)
    is_drawn[[0, -1]] = True
    is_drawn |= any(not inner_low <= crossing.at <= inner_high for crossing in outcome.crossings)
    series = []
    for model, design in enumerate(comparison.designs):
        values, errors, complements, complement_errors = outcome.scores.table[:, model, is_drawn]
        margins = [own * comparison.is_simulated for own in (errors, complement_errors)]
        series.append(Series(design.label, design.query, x[is_drawn], np.column_stack([values, complements, *margins])))
    time = TIME if scale.name == TIME else view.time
    chart = series_chart(scale.label, series, comparison.designs[0].unit, "", bool(scale.is_log), view.units, time)
    places = [scale.shown([crossing.at, crossing.error]) for crossing in outcome.crossings]
    marks = [(place, right_digits(place, error, 5)) for place, error in places]
    return replace(chart, marks=marks, width=view.width)


def stretch_findings(view: ComparisonView, outcome: Stretches) -> Findings:
    """Return a comparison along one axis, with a row for each stretch."""
    [scale] = view.scales
    [axis] = view.comparison.ranges
    crossings = [
        {
            "at": crossing.at,
            "error": crossing.error,
            "before": view.labels(crossing.before)[0],
            "after": view.labels(crossing.after)[0],
            "tied_before": view.labels(crossing.before)[1:],
            "tied_after": view.labels(crossing.after)[1:],
        }
        for crossing in outcome.crossings
    ]
    inner = [(crossing.at, crossing.error) for crossing in outcome.crossings]
    starts = [(axis.values[0], 0.0), *inner]
    ends = [*((at - axis.is_whole, error) for at, error in inner), (axis.values[-1], 0.0)]
    records: list[dict[str, Any]] = []
    rows = []
    for start, end, models in zip(starts, ends, outcome.best):
        best, *tied = view.labels(models)
        records.append({"from": start[0], "to": end[0], "best": best, "tied": tied})
        texts = [right_digits(value, error, 8) for value, error in map(scale.shown, (start, end))]
        rows.append([*texts, view.named(models)])
    return view.findings(
        {"crossings": crossings, "stretches": records},
        flat_sheet([record | {"tied": ", ".join(record["tied"])} for record in records]),
        Sheet([f"from {scale.heading}", f"to {scale.heading}", "best"], rows),
        list(_tie_notes(view, outcome)),
        _curves(view, outcome),
    )


def _winner_map(view: ComparisonView, scores: Scores) -> RegionMap:
    ranges = view.comparison.ranges
    shape = [len(axis.values) for axis in ranges]
    has_cells = any(axis.is_whole for axis in ranges)
    regions = []
    for models in sorted(set(scores.best), key=lambda models: (-len(models), sorted(models))):
        is_inside = np.array([best == models for best in scores.best]).reshape(shape)
        has_area = (is_inside[1:, 1:] & is_inside[:-1, :-1] & is_inside[1:, :-1] & is_inside[:-1, 1:]).any()
        if len(models) > 1 and not (has_area or has_cells):
            continue
        others = [model for model in range(len(view.comparison.designs)) if model not in models]
        leads = (scores.lead - np.minimum(scores.lead_error, 2))[sorted(models)][:, others]
        margins = leads.max(axis=0).min(axis=0, initial=1).reshape(shape)
        colour = min(models) if len(models) == 1 else None
        regions.append(Region(view.named(models), margins.tolist(), colour))
    up, across = view.scales
    x, y = across.shown(ranges[1].values), up.shown(ranges[0].values)
    title = f"The best {view.subject}"
    return RegionMap(across.label, up.label, x, y, title, across.is_log, up.is_log, view.width, regions, has_cells)


def map_findings(view: ComparisonView, scores: Scores) -> Findings:
    """Return a comparison over two axes, with a row for each winner. JSON and CSV have every point."""
    ranges = view.comparison.ranges
    names = [axis.name for axis in ranges]
    points = []
    rows = []
    for values, models in zip(itertools.product(*(axis.values for axis in ranges)), scores.best):
        best, *tied = view.labels(models)
        points.append({"settings": dict(zip(names, values)), "best": best, "tied": tied})
        rows.append([*values, best, ", ".join(tied)])
    counts = Counter(scores.best).most_common()
    shares = [[view.named(models), count, f"{count / len(points):.1%}"] for models, count in counts]
    shown = Sheet(["best", "points", "share of the grid"], shares)
    return view.findings(
        {"points": points}, Sheet([*names, "best", "tied"], rows), shown, [], _winner_map(view, scores)
    )
