"""The stages of a series system, from a table."""

import os
from collections.abc import Callable
from dataclasses import dataclass

from markovrel.expressions.arithmetic import show
from markovrel.expressions.expr import Expr, Number
from markovrel.formats.tables.headers import RATE, RATE_UNIT, Header, require_header
from markovrel.formats.tables.reading import read_grids
from markovrel.formats.tables.units import has_unit
from markovrel.language.expansion.check import scaled
from markovrel.language.given.values import read_value
from markovrel.support.diagnostics import Diagnostic, InputError, Problems
from markovrel.support.files import PathLike

_COLUMNS = {
    "name": "name, stage, stage name, component, subsystem, part, item",
    "cost": "cost, unit cost, price, unit price",
    "rate": RATE,
    "reliability": "reliability",
    "unit": RATE_UNIT,
    "standby": "standby, standby type, redundancy",
    "max": "max, maximum, max copies, maximum copies",
}


@dataclass(frozen=True)
class Stage:
    """One stage of a series system. Each copy has the cost, and either the failure rate or the reliability."""

    name: str
    cost: Number
    rate: Number | None = None
    reliability: Number | None = None
    is_cold: bool = False  # its spares are in cold standby, and cannot fail while they wait
    most: int | None = None  # the limit on its copies


def read_stages(path: PathLike) -> tuple[list[Stage], tuple[Diagnostic, ...]]:
    grids, warnings = read_grids(path)
    header = require_header(grids, _COLUMNS, ["name", "cost", "rate|reliability"], os.fspath(path))
    factors: dict[str, Expr | None] = {
        name: header.factor(name, -1 if name == "rate" else 0)
        for name in ("rate", "reliability")
        if name in header.columns
    }
    if "rate" in factors and not has_unit(factors["rate"]):
        header.refuse_units_elsewhere("rate", "h", "rate (1/yr)")
    problems = Problems()
    stages = []
    for row in header.records:
        with problems:
            stages.append(_stage(header, row, factors))
    problems.raise_errors()
    if not stages:
        raise InputError(f"{path} has no stages")
    return stages, (*warnings, *header.accept())


def _stage(header: Header, row: int, factors: dict[str, Expr | None]) -> Stage:
    def number(name: str, rule: str, holds: Callable[[Number], bool]) -> Number:
        unit = (header.rate_unit(row) if name == "rate" else None) or factors.get(name)
        value = read_value(scaled(header.expression(row, name), unit, {}), "h", name, -1 if name == "rate" else 0)
        if not holds(value):
            fault = "is negative" if value < 0 else f"is {show(value)}"
            raise InputError(f"the {name} {fault}, and it must be {rule}", header.span(row, name))
        return value

    given = [name for name in factors if header.text(row, name)] or list(factors)[:1]
    if len(given) > 1:
        raise InputError("this stage has both a rate and a reliability", header.span(row, "rate"), "give one of them")
    standby = header.text(row, "standby").casefold()
    if standby not in ("", "hot", "cold", "active"):
        raise InputError("standby must be hot or cold", header.span(row, "standby"))
    most = None
    if header.text(row, "max"):
        most = int(number("max", "a whole number from 1 up", lambda n: n >= 1 and n % 1 == 0))
    name = header.word(row, "name")
    cost = number("cost", "above 0", lambda cost: cost > 0)
    is_cold = standby == "cold"
    if given == ["rate"]:
        return Stage(name, cost, rate=number("rate", "at least 0", lambda rate: rate >= 0), is_cold=is_cold, most=most)
    reliability = number("reliability", "above 0 and at most 1", lambda p: 0 < p <= 1)
    return Stage(name, cost, reliability=reliability, is_cold=is_cold, most=most)
