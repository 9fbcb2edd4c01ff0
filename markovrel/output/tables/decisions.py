"""Sweeps, searches, sensitivities, samples and explanations as Findings."""

import math
from collections.abc import Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context
from typing import Any

import numpy as np

from markovrel.analysis.causes.shares import Explanation, Share
from markovrel.analysis.planning.solution import accuracy_warnings
from markovrel.expressions.arithmetic import show
from markovrel.formats.tables.writing import Sheet
from markovrel.model.questions.answer import Answer, Method
from markovrel.model.questions.display import DisplayUnit
from markovrel.model.system import System
from markovrel.output.charts.chart import Bars, Chart, Line
from markovrel.output.charts.curves import sweep_chart
from markovrel.output.tables.findings import Findings
from markovrel.output.tables.results import (
    Record,
    flat_sheet,
    headline_of,
    margin_text,
    records_of,
    right_digits,
    sampled_digits,
    shown_sheet,
    simulation_notes,
    subject_text,
    unit_text,
    value_text,
)
from markovrel.studies.search import SearchOutcome
from markovrel.studies.sensitivity import Sensitivity
from markovrel.studies.sweep import SweepOutcome
from markovrel.studies.uncertainty import UncertaintyOutcome
from markovrel.support.diagnostics import Diagnostic, warning
from markovrel.support.options import flag, spelt
from markovrel.support.units import power_text

_MOST_BARS = 20


def sweep_findings(swept: SweepOutcome, warnings: Sequence[Diagnostic], units: Sequence[DisplayUnit] = ()) -> Findings:
    unit = swept.variation.instance.system.unit
    by_point: list[list[tuple[Record, str]]] = [[] for _ in range(swept.count)]
    for points, answer in swept.answers():
        for point, record in zip(points.tolist(), records_of(answer, unit, units)):
            by_point[point].append((record, unit_text(answer, unit)))
    for point, problem in swept.outcomes.failures.items():
        blank = {
            "value": None,
            "error": None,
            "method": None,
            "reached": False,
            "failure": spelt(problem.diagnostics[0].message),
        }
        asked = [
            (query.name, time)
            for query, times in swept.variation.asked
            for time in (times if query.takes_time else [None])
        ]
        by_point[point] = [({"measure": name, "time": time, **blank}, "") for name, time in asked]
    records = [
        {"settings": settings, **record}
        for point, own in enumerate(by_point)
        for settings in [swept.settings(point)]
        for record, _ in own
    ]
    labels = [text for own in by_point for _, text in own]
    flat = flat_sheet([{key: value for key, value in record.items() if key != "settings"} for record in records])
    return Findings(
        {"unit": unit, "results": records},
        Sheet(
            [*swept.axes, *flat.columns],
            [[*record["settings"].values(), *row] for record, row in zip(records, flat.rows)],
        ),
        [shown_sheet(records, labels, unit), *simulation_notes(records)],
        warnings,
        swept.is_complete,
        sweep_chart(swept, units),
    )


def search_findings(
    found: SearchOutcome, system: System, warnings: Sequence[Diagnostic], units: Sequence[DisplayUnit] = ()
) -> Findings:
    unit, rounding = system.unit, {1: ROUND_CEILING, -1: ROUND_FLOOR, 0: ROUND_HALF_EVEN}[found.good_side]
    digits = 10
    if found.error > 0 and found.value:
        digits = min(
            10, max(2, math.floor(math.log10(abs(float(found.value)))) - math.ceil(math.log10(found.error)) + 1)
        )
    safe = Context(prec=digits, rounding=rounding).create_decimal(show(found.value, 14))
    own_unit = power_text(system.powers.get(found.name), unit)
    setting = f"{found.name} = {float(safe):.10g} {own_unit}".strip()
    record, headline = headline_of(found.answer, unit, units)
    data = {"parameter": found.name, "value": found.value, "achieved": record.pop("value"), **record}
    if found.plausible:
        low, high = data["value_lower"], data["value_upper"] = found.plausible
        blur = 0 if found.value == int(found.value) else float(high - low) / 20
        value, first, last = (sampled_digits(float(x), blur) for x in (found.value, low, high))
        setting = f"{found.name} = {value} {own_unit}".strip()
        setting += f"; the simulation cannot tell it from others between {first} and {last}"
    notes = [*warnings, *found.warnings, *accuracy_warnings([found.answer])]
    return Findings(
        {"unit": unit, **data},
        flat_sheet([data]),
        [f"{setting}\n{headline}", *simulation_notes([record])],
        notes,
        record["reached"],
    )


def sensitivity_findings(
    base: Answer, slopes: Sequence[Sensitivity], system: System, warnings: Sequence[Diagnostic]
) -> Findings:
    unit, periods = system.unit, [slope.name for slope in slopes if slope.trend is not None]
    remark = (
        f"For {', '.join(periods)}, the elasticity is the trend between the nearest periods that divide t.\n"
        "The derivative is only local: a longer period also shortens the last interval."
    )
    record, headline = headline_of(base, unit)
    fields = {
        s.name: {"value": s.value, "derivative": s.derivative, "elasticity": s.elasticity, "error": s.error}
        | ({} if s.trend is None else {"trend": s.trend})
        | ({} if s.by_complement is None else {"complement_elasticity": s.by_complement})
        for s in slopes
    }

    def digits(value: float | None, slope: Sensitivity) -> str:
        if value is None or slope.derivative is None or slope.error is None:
            return "none"
        error = slope.error * abs(value / slope.derivative if slope.derivative else 1)
        return sampled_digits(value, error) + margin_text(error) if base.sampling else right_digits(value, error, 8)

    rows = [
        [
            s.name,
            s.value,
            digits(s.derivative, s),
            f"{s.trend:.4g} (trend)"
            if s.trend is not None
            else digits(s.effect, s) + f" (by 1 − {s.name})" * (s.by_complement is not None),
        ]
        for s in slopes
    ]
    bars = [
        ("1 − " * (slope.by_complement is not None) + slope.name, slope.effect)
        for slope in slopes[:_MOST_BARS]
        if slope.effect is not None
    ]
    return Findings(
        {"unit": unit, **record, "parameters": fields},
        flat_sheet([{"parameter": name, **own} for name, own in fields.items()]),
        [
            headline,
            Sheet(["parameter", "value", "derivative", "elasticity"], rows),
            *([remark] if periods else []),
            *simulation_notes([record]),
        ],
        [*warnings, *accuracy_warnings([base])],
        record["reached"] and all(slope.reached for slope in slopes),
        Bars("elasticity: the change in % for 1% more of the parameter", bars, subject_text(base, unit)),
    )


def spread_findings(spread: UncertaintyOutcome, warnings: Sequence[Diagnostic]) -> Findings:
    unit, statistics = spread.swept.variation.instance.system.unit, dict(spread.statistics)
    answer = spread.swept.outcomes.blocks[0].answers[0]
    query, missed, mean = answer.query, statistics.pop("missed", None), statistics.pop("mean")
    data: dict[str, Any] = {"unit": unit, "measure": query.name, "time": answer.times and answer.times[0]}
    data |= {"samples": len(spread.values), "failed": len(spread.swept.outcomes.failures), "seed": spread.seed}
    data |= {"mean": mean[0], "mean_error": mean[1], "quantiles": {name: pair[0] for name, pair in statistics.items()}}
    data["quantile_errors"] = {name: pair[1] for name, pair in statistics.items()}
    rows, remarks = {"mean": mean, **statistics}, []
    if spread.swept.sampling:
        data["method"] = Method.SIMULATION
        remarks.append("Each sample is simulated, and the sampling errors include the errors of that.")
    if missed is not None and spread.limit is not None:
        data |= {"limit": spread.limit.level, "miss_probability": missed[0], "miss_probability_error": missed[1]}
        rows[f"chance of a value {'below' if spread.limit.higher_is_good else 'above'} {show(spread.limit.level)}"] = (
            missed
        )
    columns = ["statistic", "value", "sampling error"]
    shown = [
        [
            name,
            value_text({"value": value, "error": max(error, 1e-10 * abs(value)) if error == error else 0}, 16),
            f"{error:.1g}",
        ]
        for name, (value, error) in rows.items()
    ]
    order = np.argsort(spread.values)[: np.count_nonzero(np.isfinite(spread.values))]
    chances = np.cumsum(spread.weights[order]) / spread.weights[order].sum()
    drawn = np.flatnonzero((chances > 1e-4) & (chances < 1 - 1e-4))[:: 1 + len(order) // 2000]
    if spread.is_carried_by_few:
        warnings = [
            *warnings,
            warning("a few samples carry the mean, so it may be far too low", hint=f"{flag('--samples')} takes more"),
        ]
    return Findings(
        data,
        Sheet(columns, [[name, *pair] for name, pair in rows.items()]),
        [Sheet(columns, shown, f"{subject_text(answer, unit)}, from {len(spread.values):,} samples"), *remarks],
        warnings,
        spread.swept.is_complete and not spread.is_carried_by_few,
        Chart(
            subject_text(answer, unit),
            "chance of a smaller value",
            [Line("", spread.values[order][drawn].tolist(), chances[drawn].tolist())],
            log_y=False,
        ),
    )


def explanation_findings(found: Explanation, unit: str, warnings: Sequence[Diagnostic]) -> Findings:
    record, headline = headline_of(found.answer, unit)

    def listed(shares: Sequence[Share], keys: Sequence[str]) -> list[Record]:
        return [
            {**dict(zip(keys, s.ends)), "value": s.value, "share": s.value / found.total, "note": s.note}
            for s in shares
        ]

    def shown(shares: Sequence[Share], heading: str) -> Sheet:
        names = [" ".join(filter(None, [" -> ".join(filter(None, s.ends)), s.note and f"({s.note})"])) for s in shares]
        return Sheet(
            [heading, "share", "value"],
            [[name, f"{100 * s.value / found.total:#.4g}%", f"{s.value:.6g}"] for name, s in zip(names, shares)],
        )

    states, edges = listed(found.states, ["state"]), listed(found.edges, ["from", "to"])
    paths = Sheet(
        ["likeliest paths to failure", "share", "chance"],
        [
            [" -> ".join(p if len(p) < 12 else [*p[:5], "…", *p[-5:]]), f"{100 * share:.3g}%", f"{chance:.4g}"]
            for p, chance, share in found.paths
        ],
    )
    remarks = [headline, f"The shares are of {found.whole}, {found.total:.6g}."]
    if found.is_reduced:
        remarks.append("Interchangeable parts are merged, so a state stands for all of its arrangements.")
    if found.paths:
        remarks.append("A path's share is estimated from the flows into its last edge.")
        remarks.append("Its chance is that of just those moves in a row, however long they take.")
    inexact = [part for part in found.parts if part.errors[0] > 1e-6 * found.total]
    return Findings(
        {
            "unit": unit,
            **record,
            "total": found.total,
            "states": states,
            "edges": edges,
            "paths": [{"states": p, "probability": chance, "share": share} for p, chance, share in found.paths],
        },
        flat_sheet([*states, *edges]),
        ["\n".join(remarks), shown(found.states, "down state"), shown(found.edges, "edge"), paths],
        [*warnings, *accuracy_warnings([found.answer, *inexact])],
        record["reached"] and not inexact,
    )
