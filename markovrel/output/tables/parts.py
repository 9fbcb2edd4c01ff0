"""Importance, cut sets and the shares of subsystems as Findings."""

import math
import textwrap
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from markovrel.analysis.causes.cut_sets import CutSets
from markovrel.analysis.causes.importance import IMPORTANCE_RTOL, Importance
from markovrel.analysis.planning.solution import accuracy_warnings
from markovrel.expressions.arithmetic import show
from markovrel.formats.tables.writing import Sheet
from markovrel.model.questions.estimate import Estimate
from markovrel.output.charts.chart import Bars
from markovrel.output.tables.findings import Findings
from markovrel.output.tables.results import Record, flat_sheet, headline_of, right_digits, subject_text
from markovrel.studies.subsystems import PartsExplanation
from markovrel.support.diagnostics import Diagnostic, warning
from markovrel.support.options import command, flag, spelt

_MOST_BARS, _MOST_EXPLAINED, _DIGITS = 20, 15, 6
_HEADINGS = ["part", "probability", "Birnbaum", "criticality", "RAW", "RRW"]


def _digits(found: Estimate | None) -> str:
    if found is None or np.isnan(found.value):
        return ""
    if np.isinf(found.value):
        return "inf"
    if found.value and not 1e-300 < abs(found.value) < 1e300:
        return np.format_float_scientific(found.value, 3)
    return right_digits(float(found.value), float(found.error), _DIGITS)


def _doubts(named: Iterable[tuple[str, Estimate]]) -> tuple[list[Diagnostic], bool]:
    """Warnings of values that are inexact or beyond the range of a double, and whether all are exact enough."""
    missed, lost = [], []
    for name, found in named:
        size = abs(found.value)
        if np.isfinite(size) and not found.error <= IMPORTANCE_RTOL * size + 1e-300:
            missed.append(f"{name}: the best value is {float(found.value):.6g} ± {float(found.error):.1g}")
        elif np.isfinite(size) and size and not np.finfo(float).tiny <= size <= np.finfo(float).max:
            lost.append(f"{name} is beyond the range of a double: it is {_digits(found)}")
    missed = [f"accuracy {IMPORTANCE_RTOL:g} not reached for {text}" for text in missed]
    more = [own[0] + (f" (and {len(own) - 1} more)" if own[1:] else "") for own in (missed, lost) if own]
    return list(map(warning, more)), not missed


def importance_findings(
    found: Importance, unit: str, warnings: Sequence[Diagnostic], most: int | None = None
) -> Findings:
    """People see the most critical parts first, and at ``most`` so many."""
    record, headline = headline_of(found.answer, unit)
    parts = {name: {key: float(own.value) for key, own in row.items()} for name, row in found.parts.items()}

    def rank(name: str) -> list[float]:
        return [-float(f"{np.nan_to_num(parts[name][key]):.9g}") for key in ("criticality", "birnbaum")]

    order = sorted(parts, key=rank)
    rows = [[name, *map(_digits, found.parts[name].values())] for name in order[:most]]
    remarks = ["Criticality is the share of the system's failure that is gone, given that the part is up."]
    if len(rows) < len(order):
        remarks.append(f"These are the first {len(rows)} of {len(order):,} parts; {command('importance')} lists all.")
    if any("" in row for row in rows):
        remarks.append("A blank is undefined, since it divides by a probability of 0.")
    doubts, is_exact = _doubts(
        (f"the {key} of {name}", own) for name, row in found.parts.items() for key, own in row.items()
    )
    bars = [(name, parts[name]["criticality"]) for name in order[:_MOST_BARS]]
    return Findings(
        {"unit": unit, **record, "parts": parts},
        flat_sheet([{"part": name, **own} for name, own in parts.items()]),
        [headline, Sheet(_HEADINGS, rows), "\n".join(remarks)],
        [*warnings, *accuracy_warnings([found.answer]), *doubts],
        record["reached"] and is_exact,
        Bars(
            "criticality (Fussell-Vesely)",
            [bar for bar in bars if math.isfinite(bar[1])],
            subject_text(found.answer, unit),
        ),
    )


def _meaning(found: CutSets) -> list[str]:
    notes = {
        "The down set has a negation. Each set brings the system down while the other parts work; "
        "with more failures it may be up.": found.has_negation,
        "The down set depends on more than which parts are down. Each set is a least one that is down in some state "
        "of failure; its parts may have to fail in a certain order, or together with other events.": found.reads_states,
        "The empty set means that the system can be down with no part down.": 0 in found.orders,
        f"Only the {found.candidates:,} sets with the greatest products of their parts' probabilities were ranked. "
        "Parts that tend to be down together may form a likelier one.": found.candidates,
    }
    return [note for note, applies in notes.items() if applies]


def cut_set_findings(found: CutSets, unit: str, warnings: Sequence[Diagnostic]) -> Findings:
    sets: list[Record] = [
        {"parts": parts, "probability": None if own is None else float(own.value)} for parts, own in found.sets
    ]
    names, notes = [", ".join(parts) or "(none)" for parts, _ in found.sets], _meaning(found)
    when = f"t = {show(found.time or 0)} {unit}".replace(f"inf {unit}", "inf")
    when = ("on average up to " if found.is_mean else "at ") + when
    title = f"The likeliest, by the chance that all of their parts are down {when}"
    listed = Sheet(["cut set", "probability"], [[n, _digits(own)] for n, (_, own) in zip(names, found.sets)], title)
    if found.time is None:
        listed = Sheet(
            ["cut set"], [[name] for name in names], spelt(f"The smallest; {flag('-t')} ranks them by probability")
        )
    orders = Sheet(["order", "cut sets"], [[order, f"{count:,}"] for order, count in found.orders.items()])
    headline = f"{found.count:,} minimal cut set{'s' * (found.count != 1)}"
    doubts, is_exact = _doubts((f"the set {n}", own) for n, (_, own) in zip(names, found.sets) if own is not None)
    bars = [(textwrap.shorten(n, 50, placeholder=" …"), own["probability"]) for n, own in zip(names, sets[:_MOST_BARS])]
    return Findings(
        {"unit": unit, "time": found.time, "count": found.count}
        | {"orders": {str(order): count for order, count in found.orders.items()}, "sets": sets, "notes": notes},
        Sheet(
            ["parts", "order", "probability"],
            [[name, len(own["parts"]), own["probability"]] for name, own in zip(names, sets)],
        ),
        ["\n".join([headline, *notes]), *(sheet for sheet in (orders, listed) if sheet.rows)],
        [*warnings, *doubts],
        is_exact,
        None if found.time is None else Bars("probability", bars, f"The likeliest cut sets {when}"),
    )


def subsystem_findings(found: PartsExplanation, unit: str) -> Findings:
    record, headline = headline_of(found.answer, unit)
    values = np.array([answer.values[0] for _, answer in found.subsystems])
    with np.errstate(all="ignore"):
        weights = 1 / values if found.whole == "mttf" else values
        shares = weights / weights.sum()
    records: list[Record] = [
        {"subsystem": found.subsystems[i][0], "value": values[i], "share": shares[i]}
        for i in np.argsort(-shares, kind="stable")
    ]
    rows: list[list[Any]] = [
        [own["subsystem"], f"{100 * own['share']:#.4g}%" if own["share"] >= 0 else "", f"{own['value']:.6g}"]
        for own in records[:_MOST_EXPLAINED]
    ]
    if rest := records[_MOST_EXPLAINED:]:
        rows.append([f"({len(rest):,} others)", f"{100 * sum(own['share'] for own in rest):#.4g}%", ""])
    remark = (
        f"Each value is {'' if found.whole.startswith('the ') else 'the '}{found.whole} of one subsystem in series."
    )
    remark += f" The shares are of the sum of {'their reciprocals' if found.whole == 'mttf' else 'these'}."
    table: list[Sheet | str] = [Sheet(["subsystem", "share", "value"], rows), remark]
    answers = [found.answer, *(answer for _, answer in found.subsystems)]
    return Findings(
        {"unit": unit, **record, "subsystems": records},
        Sheet(["subsystem", "value", "share"], [list(own.values()) for own in records]),
        [
            "\n".join([headline, *(f"Left out are the {text}." for text in found.omissions)]),
            *(table if rows else []),
        ],
        accuracy_warnings(answers),
        all(answer.reached.all() for answer in answers),
    )


def explained_parts(found: PartsExplanation, unit: str) -> dict[str, Findings]:
    """Under the headings that a report gives them."""
    sections = {"Why it fails": subsystem_findings(found, unit)}
    if found.importance is not None:
        sections["Importance"] = importance_findings(found.importance, unit, [], _MOST_EXPLAINED)
    if found.cut_sets is not None:
        sections["Cut sets"] = cut_set_findings(found.cut_sets, unit, [])
    return sections


def parts_explanation_findings(found: PartsExplanation, unit: str, warnings: Sequence[Diagnostic]) -> Findings:
    sections = explained_parts(found, unit)
    first, *others = sections.values()
    shown = list(first.shown)
    for heading, own in list(sections.items())[1:]:
        lead = f"Importance for {own.shown[0]}" if heading == "Importance" else own.shown[0]
        shown += [lead, *own.shown[1:]]
    return replace(
        first,
        data=first.data | {name.lower().replace(" ", ""): own.data for name, own in list(sections.items())[1:]},
        shown=shown,
        warnings=[*warnings, *(item for own in sections.values() for item in own.warnings)],
        is_complete=all(own.is_complete for own in sections.values()),
        chart=others[0].chart if others else None,
    )
