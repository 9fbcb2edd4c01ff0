"""What ``check`` reports of a model."""

import itertools
import re
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

from markovrel.analysis.modular.structure import ModuleSize
from markovrel.analysis.summary import Summary
from markovrel.expressions.expr import Undefined, leaves
from markovrel.formats.tables.writing import Sheet
from markovrel.model.valuation import Valuation
from markovrel.output.formulas.typeset import Text
from markovrel.output.tables.findings import Findings
from markovrel.support.units import power_text


def parameter_sheet(valuation: Valuation) -> Sheet:
    system, values = valuation.system, valuation.parameters()
    rows = []
    for name, parameter in system.parameters.items():
        follows = Text().write(parameter.definition) if parameter.definition and parameter.definition.uses else ""
        unit = power_text(system.powers.get(name), system.unit)
        value = "no value" if isinstance(values[name], Undefined) else values[name]
        rows.append([name, value, unit, "; ".join(filter(None, [follows and f"= {follows}", parameter.doc]))])
    return Sheet(["parameter", "value", "unit", "note"], rows)


def _count_text(count: int) -> str:
    return f"{count:,}" if count < 10**21 else f"{Decimal(count):.4g}".replace("e+", "e")


def _module_sheet(modules: Sequence[ModuleSize]) -> Sheet:
    """List the independent modules. A run of like modules, as an array gives, takes one row."""

    def names(members: Sequence[str]) -> str:
        return ", ".join(members if len(members) <= 6 else [*members[:3], "…", members[-1]])

    def likeness(module: ModuleSize) -> tuple[Any, ...]:
        return module.states, *(re.sub(r"\[.*?\]", "[]", name) for name in module.members)

    rows = []
    for _, run in itertools.groupby(modules, likeness):
        first, *others = run
        text = names(first.members) + (f" to {names(others[-1].members)}" if others else "")
        rows.append([text, 1 + len(others), _count_text(first.states)])
    rest = [[f"and {len(rows) - 30:,} more rows", None, None]] if len(rows) > 30 else []
    return Sheet(["members", "modules", "states of each"], rows[:30] + rest, f"{len(modules):,} independent modules")


def summary_findings(summary: Summary) -> Findings:
    valuation = summary.valuation
    system = valuation.system
    counts = summary.counts
    values = {name: None if isinstance(value, Undefined) else value for name, value in valuation.parameters().items()}
    data: dict[str, Any] = {"title": system.title, "unit": system.unit, **counts, "parameters": values}
    data |= {"labels": list(system.labels), "rewards": list(system.rewards)}
    data |= {name: count if count < 10**4000 else _count_text(count) for name, count in counts.items()}
    states, up = counts["states"], counts["up_states"]
    down = f" ({_count_text(up)} up, {_count_text(states - up)} down)" if system.has_down else ""
    moves = f"{_count_text(counts['transitions'])} transitions" if "transitions" in counts else "transitions uncounted"
    lines = [
        system.title or system.name,
        f"{_count_text(states)} states{down}, {moves}; time in {system.unit}",
    ]
    if "merged_states" in counts:
        lines.append(f"{counts.get('merged_states', 0):,} states once interchangeable parts are merged")
    listed = {
        "labels": list(system.labels),
        "rewards": list(system.rewards),
        "phases": [phase.name for phase in system.phases],
        "phases, which repeat": [phase.name for phase in system.repeated_phases],
        "delays": list(dict.fromkeys(clock.law for clock in leaves(system.transitions.rates, "delay"))),
    }
    lines += [f"{what}: {', '.join(names)}" for what, names in listed.items() if names]
    shown: list[Sheet | str] = ["\n".join(lines), *([parameter_sheet(valuation)] if system.parameters else [])]
    records = Sheet(list(counts), [[data[name] for name in counts]])
    if summary.modules:
        data["modules"] = [{"members": names, "states": size} for names, size in summary.modules]
        shown.insert(1, _module_sheet(summary.modules))
    if summary.jumps is not None:
        rows = [[source, target, value, Text().write(expr)] for source, target, value, expr in summary.jumps]
        records = Sheet(["from", "to", "probability", "formula"], rows, "Jump probabilities")
        data["jumps"] = [dict(zip(records.columns, row)) for row in rows]
        shown.append(records)
    return Findings(data, records, shown, summary.warnings)
