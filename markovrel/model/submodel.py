"""Submodel: a component that is solved by itself, so that one of its measures can be a parameter's value."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import NamedTuple

from markovrel.expressions.expr import Expr, Number, Undefined, leaves
from markovrel.model.system import System
from markovrel.support.diagnostics import Span


class Measured(NamedTuple):
    """The result of a submodel, with the bound on its absolute error."""

    value: Number
    error: float


@dataclass(eq=False)
class Submodel:
    """What one ``measure(…)`` asks for. Its ``system`` has the outer model's ``inputs`` as parameters with no value."""

    system: System
    part: str  # the name of the component's one part in ``system``
    measure: str
    time: Expr | None  # None for the long run, and for a measure that takes no time
    is_time_written: bool
    inputs: tuple[str, ...]
    text: str  # the call, in the model language
    key: str  # under this name, a Valuation may be given a number of errors by which the result is shifted
    span: Span | None
    solve: Callable[[Sequence[Number]], Measured | Undefined] | None = None  # an Instance supplies it

    def value_at(self, *inputs: Number | Undefined, shift: Number = 0) -> Number | Undefined:
        """The result at these values of the inputs, plus ``shift`` times its error."""
        known = []
        for value in inputs:
            if isinstance(value, Undefined):
                return value
            known.append(value)
        if self.solve is None:
            return Undefined(f"{self.text} has not been solved")
        result = self.solve(tuple(known))
        if isinstance(result, Undefined):
            return result
        return result.value + shift * Fraction(result.error)


def measured_parameters(system: System) -> dict[str, list[Submodel]]:
    """The parameters in whose definitions ``measure`` stands, each with its submodels."""
    definitions = {name: p.definition for name, p in system.parameters.items() if p.definition and p.definition.uses}
    submodels = {name: leaves([definition], "submodel") for name, definition in definitions.items()}
    return {name: called for name, called in submodels.items() if called}


def submodels_of(system: System) -> list[Submodel]:
    return list(dict.fromkeys(submodel for called in measured_parameters(system).values() for submodel in called))
