"""Reads the data of each ``Voted`` group of a model, for a description in the words of IEC 61508."""

from dataclasses import dataclass
from fractions import Fraction

from markovrel.analysis.instance import Instance
from markovrel.expressions.expr import Number, Undefined
from markovrel.expressions.operations import STATE, TIME
from markovrel.model.system import Part

_ARGUMENTS = "k n λDU λDD λS β βD βS T staggered PTC Tp PSC MTTR MRT trip".split()


@dataclass(frozen=True)
class SafetyGroup:
    """One group. An argument is None if it has no single value, as when it depends on the state."""

    name: str
    arguments: dict[str, Number | None]  # by their names in ``Voted``

    @property
    def safe_failure_fraction(self) -> Fraction | None:
        """The share of one channel's failures that are safe, or dangerous and detected."""
        undetected, detected, safe = (self.arguments[name] for name in ("λDU", "λDD", "λS"))
        if undetected is None or detected is None or safe is None or not undetected + detected + safe:
            return None
        return Fraction(detected + safe) / (undetected + detected + safe)

    @property
    def diagnostic_coverage(self) -> Fraction | None:
        """The share of one channel's dangerous failures that the diagnostics detect."""
        undetected, detected = self.arguments["λDU"], self.arguments["λDD"]
        if undetected is None or detected is None or not undetected + detected:
            return None
        return Fraction(detected) / (undetected + detected)


def safety_groups(instance: Instance) -> list[SafetyGroup]:
    """The groups in the order of the file, with the file's own values."""
    definitions = instance.system.definitions

    def is_group(part: Part) -> bool:
        return part.component == "Voted" and all(f"{part.name}.{name}" in definitions for name in _ARGUMENTS)

    def value_of(name: str) -> Number | None:
        if definitions[name].uses & (STATE | TIME):
            return None
        [value] = instance.valuation.attempt((definitions[name],))
        return None if isinstance(value, Undefined) else value

    return [
        SafetyGroup(part.name, {name: value_of(f"{part.name}.{name}") for name in _ARGUMENTS})
        for part in filter(is_group, instance.system.all_parts)
    ]
