"""Warnings for bare numbers that arrive from outside the file, where the file itself gives units."""

from collections.abc import Container, Iterable, Mapping
from typing import Any

from markovrel.expressions.arithmetic import show
from markovrel.expressions.expr import Expr, postorder
from markovrel.language.check import declared_names, names_in, power_of_time, rate_of, without_time
from markovrel.language.settings import find_setting, written_value
from markovrel.model import spec
from markovrel.model.delays import times_among
from markovrel.model.spec import Declares
from markovrel.support.diagnostics import Diagnostic, warning
from markovrel.support.units import power_text, unit_named


def _units_in(exprs: Iterable[Expr], declared: Container[str]) -> list[str]:
    names = [part.value for part in postorder(exprs) if part.op == "unit" and part.value not in declared]
    return [unit_named(name) or name for name in names]


def unit_in(model: spec.Spec) -> str:
    return next((unit_named(s.name) or "h" for s in model.statements if isinstance(s, spec.Unit)), "h")


def bare_settings(model: spec.Spec, unit: str, values: Mapping[str, Any]) -> list[Diagnostic]:
    """Where a bare number takes the place of a value in another unit than the model's. ``values`` are as typed."""
    declared, found = declared_names(model.statements) if values else {}, []
    for typed, value in values.items():
        old = find_setting(model, str(typed)).value
        others = [name for name in _units_in(filter(None, [old]), declared) if name != unit]
        new = written_value(value, typed)
        if old and old.span and others and new.op == "number" and new.value and (power := power_of_time(old, {})):
            text = show(new.value)
            fix = f"{text} {others[0]}" if power == 1 or others[0] == "FIT" else f"{text}/{others[0]}"
            message = (
                f"{typed} is '{old.span.text}' in the file, and the bare {text} means {text} {power_text(power, unit)}"
            )
            found.append(warning(message, hint=f"write '{fix}' if that is meant, or add the unit to be sure"))
    return found


def reread_rates(model: spec.Spec, unit: str) -> list[Diagnostic]:
    """Where a new unit of time changes some rates, and not those that carry their own."""
    statements, declared = list(spec.walk(model.statements)), declared_names(model.statements)
    scalings = [line.unit for line in statements if isinstance(line, spec.Edge) and line.unit]
    if unit == "h" or not _units_in([*scalings, *(e for s in statements for e in spec.expressions_of(s))], declared):
        return []
    chances = without_time(model.statements)
    amounts = [
        rate_of(line, {})
        for line in statements
        if isinstance(line, spec.Edge | spec.RuleLine) and id(line) not in chances
    ]
    amounts += [line.period for line in statements if isinstance(line, spec.Every)]
    amounts += [line.duration for line in statements if isinstance(line, spec.PhaseBlock)]
    bare: list[Expr] = []
    opened: set[str] = set()
    pending = [amount for amount in amounts if amount is not None]
    while pending:
        part = pending.pop()
        line = declared.get(part.value) if part.op == "name" else None
        if part.op in ("add", "group"):
            pending += part.args
        elif part.op == "delay":
            pending += times_among(part)
        elif isinstance(line, spec.Declaration) and line.kind == Declares.LET and line.value:
            pending += [] if line.name in opened else [line.value]
            opened.add(line.name)
        elif not _units_in([part], declared) and not _has_units(names_in([part]), declared):
            bare += [part] if part.op != "number" or part.value else []
    texts = (name for part in bare[::-1] for name in names_in([part]) or [part.span.text if part.span else ""])
    names = ", ".join(list(dict.fromkeys(texts))[:6])
    message = f"the unit {unit} changes what the bare {names} means, but not the values with units"
    return [warning(message, bare[-1].span, "give every rate and time its unit")] if bare else []


def _has_units(names: list[str], declared: Mapping[str, spec.Statement]) -> bool:
    for name in names:
        exprs = list(spec.expressions_of(declared[name])) if name in declared else []
        if _units_in(exprs, declared):
            return True
        names += [other for other in names_in(exprs) if other not in names]
    return False
