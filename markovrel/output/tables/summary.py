"""What ``check`` reports of a model."""

from typing import Any

from markovrel.analysis.graphs import Summary
from markovrel.expressions.expr import Undefined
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


def summary_findings(summary: Summary) -> Findings:
    valuation, system, counts, warnings = summary.valuation, summary.valuation.system, summary.counts, summary.warnings
    values = {name: None if isinstance(value, Undefined) else value for name, value in valuation.parameters().items()}
    data: dict[str, Any] = {"title": system.title, "unit": system.unit, **counts, "parameters": values}
    data |= {"labels": list(system.labels), "rewards": list(system.rewards)}
    down = f" ({counts['up_states']:,} up, {counts['states'] - counts['up_states']:,} down)" if system.has_down else ""
    lines = [
        system.title or system.name,
        f"{counts['states']:,} states{down}, {counts['transitions']:,} transitions; time in {system.unit}",
    ]
    if "merged_states" in counts:
        lines.append(f"{counts.get('merged_states', 0):,} states once interchangeable parts are merged")
    listed = {
        "labels": list(system.labels),
        "rewards": list(system.rewards),
        "phases": [phase.name for phase in system.phases],
    }
    lines += [f"{what}: {', '.join(names)}" for what, names in listed.items() if names]
    shown: list[Sheet | str] = ["\n".join(lines), *([parameter_sheet(valuation)] if system.parameters else [])]
    records = Sheet(list(counts), [list(counts.values())])
    if summary.jumps is not None:
        rows = [[source, target, value, Text().write(expr)] for source, target, value, expr in summary.jumps]
        records = Sheet(["from", "to", "probability", "formula"], rows, "Jump probabilities")
        data["jumps"] = [dict(zip(records.columns, row)) for row in rows]
        shown.append(records)
    return Findings(data, records, shown, warnings)
