"""The one table of measures: from a name to a Query."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import StrEnum
from fractions import Fraction

from markovrel.expressions.expr import DOWN, Expr, node
from markovrel.model.questions.query import AbsorbingSets, Observable, Over, Quantity, Query, operand
from markovrel.model.system import System
from markovrel.support.diagnostics import InputError, suggest
from markovrel.support.names import normalise

_FIRST_FAILURE = AbsorbingSets(goal=DOWN)
_UP, _DOWN, _FAILURES = (
    Observable(Quantity.OUTSIDE, DOWN),
    Observable(Quantity.INSIDE, DOWN),
    Observable(Quantity.FAILURES),
)
_SURVIVED, _FAILED = Observable(Quantity.UNREACHED), Observable(Quantity.REACHED)
_MEAN_DOWN = Query("", _DOWN, Over.MEAN, symbol="U_avg")
_MEAN_FAILURES = Query("", _FAILURES, Over.MEAN, dimension=-1, symbol="w_avg")
_LIFE = Query("", _SURVIVED, Over.INTEGRAL, _FIRST_FAILURE, time=math.inf, dimension=1, symbol="MTTF")

_CYCLE = Query("", _UP, Over.MEAN, per=_FAILURES, time=math.inf, needs_cycle=True, dimension=1)
_REWARD = Query("", Observable(Quantity.REWARD), dimension=None, symbol="W")
_EARNED = Observable(Quantity.REWARD, with_actions=True)


class MeasureArgument(StrEnum):
    """What follows the name of a measure."""

    NONE = ""
    LEVEL = ":0.999"
    STATES = ":STATE_OR_LABEL"
    REWARD = ":NAME"


@dataclass(frozen=True)
class Measure:
    query: Query
    argument: MeasureArgument = MeasureArgument.NONE
    needs_down: bool = True
    may_name_states: bool = False  # in place of the down set


MEASURES = {
    "reliability": Measure(Query("", _SURVIVED, absorbing_sets=_FIRST_FAILURE, symbol="R")),
    "unreliability": Measure(Query("", _FAILED, absorbing_sets=_FIRST_FAILURE, symbol="F")),
    "availability": Measure(Query("", _UP, symbol="A")),
    "unavailability": Measure(Query("", _DOWN, symbol="U")),
    "mean-availability": Measure(Query("", _UP, Over.MEAN, symbol="A_avg")),
    "mean-unavailability": Measure(_MEAN_DOWN),
    "pfd-avg": Measure(replace(_MEAN_DOWN, symbol="PFD_avg", band="pfd")),
    "rrf": Measure(
        Query(
            "",
            Observable(Quantity.FORMULA),
            symbol="RRF",
            formula=node("inv", operand(0)),
            operands=(replace(_MEAN_DOWN, name="pfd-avg"),),
        )
    ),
    "frequency": Measure(Query("", _FAILURES, dimension=-1, symbol="w"), may_name_states=True),
    "mean-frequency": Measure(_MEAN_FAILURES, may_name_states=True),
    "pfh": Measure(replace(_MEAN_FAILURES, symbol="PFH", band="pfh")),
    "hazard": Measure(
        Query("", Observable(Quantity.ARRIVALS), absorbing_sets=_FIRST_FAILURE, per=_SURVIVED, dimension=-1, symbol="h")
    ),
    "density": Measure(
        Query("", Observable(Quantity.ARRIVALS), absorbing_sets=_FIRST_FAILURE, dimension=-1, symbol="f")
    ),
    "mttf": Measure(_LIFE),
    "life-deviation": Measure(replace(_LIFE, is_deviation=True, symbol="σ")),
    "mut": Measure(replace(_CYCLE, symbol="MUT")),
    "mdt": Measure(replace(_CYCLE, observable=_DOWN, symbol="MDT")),
    "mtbf": Measure(replace(_CYCLE, observable=Observable(Quantity.INSIDE), symbol="MTBF")),
    "mission-time": Measure(
        Query("", _SURVIVED, absorbing_sets=_FIRST_FAILURE, dimension=1, symbol="T"), MeasureArgument.LEVEL
    ),
    "probability": Measure(Query("", Observable(Quantity.INSIDE)), MeasureArgument.STATES, needs_down=False),
    "reach": Measure(Query("", _FAILED), MeasureArgument.STATES, needs_down=False),
    "mean-time": Measure(replace(_LIFE, symbol="T"), MeasureArgument.STATES, needs_down=False),
    "probabilities": Measure(Query("", Observable(Quantity.EACH_STATE)), needs_down=False),
    "reward": Measure(_REWARD, MeasureArgument.REWARD, needs_down=False),
    "mean-reward": Measure(
        replace(_REWARD, observable=_EARNED, over=Over.MEAN, symbol="W_avg"), MeasureArgument.REWARD, False
    ),
    "accumulated": Measure(
        replace(_REWARD, observable=_EARNED, over=Over.INTEGRAL, symbol="Y"), MeasureArgument.REWARD, False
    ),
}


def query_for(text: str, system: System, find_states: Callable[[str], Expr]) -> Query:
    """The Query for a measure as typed, such as ``MTTF`` or ``probability:degraded``."""
    text = text.strip()
    typed, _, argument = text.partition(":")
    name, argument = typed.strip().lower().replace("_", "-"), argument.strip()
    measure = MEASURES.get(name)
    if measure is None:
        hint = suggest(name, MEASURES) or f"the measures are {', '.join(MEASURES)}"
        raise InputError(f"unknown measure '{typed}'", hint=hint)
    if argument and measure.may_name_states:
        return replace(measure.query, name=text, observable=replace(_FAILURES, entered=find_states(argument)))
    if bool(argument) != bool(measure.argument):
        raise InputError(f"this measure is written {name}{measure.argument}")
    if measure.needs_down and not system.has_down:
        hint = "name the failed states in a line such as 'down: failed', or with --down"
        raise InputError(f"{name} needs a down set, and this model has none", hint=hint)
    query = replace(measure.query, name=text)
    if measure.argument == MeasureArgument.LEVEL:
        return replace(query, level=_level(argument))
    if measure.argument == MeasureArgument.REWARD:
        return replace(query, observable=replace(query.observable, reward=reward_named(argument, system)))
    if name in ("reach", "mean-time"):
        return replace(query, absorbing_sets=AbsorbingSets(goal=find_states(argument)))
    return replace(query, observable=Observable(Quantity.INSIDE, find_states(argument))) if measure.argument else query


def reward_named(name: str, system: System) -> str:
    for spelling in (name, normalise(name)):
        if spelling in system.rewards:
            return spelling
    known = f"its rewards are {', '.join(system.rewards)}" if system.rewards else "it declares none"
    raise InputError(f"the model has no reward '{name}'", hint=suggest(name, system.rewards) or known)


def _level(text: str) -> Fraction:
    try:
        scale, digits = (100, text[:-1]) if text.endswith("%") else (1, text)
        level = Fraction(digits) / scale if 0 < float(digits) <= scale else Fraction(0)
    except ValueError:
        level = Fraction(0)
    if not 0 < level < 1:
        raise InputError(f"mission-time needs a reliability between 0 and 1, not '{text}'")
    return level


SIL_LIMITS = {"pfd": (1e-1, 1e-2, 1e-3, 1e-4), "pfh": (1e-5, 1e-6, 1e-7, 1e-8)}  # pfh: per hour


def sil_band(band: str, value: float) -> int:
    """The highest level of IEC 61508 whose upper limit the value stays under; 0 for none.

    Pass the value plus its error: a band that the error leaves in doubt is not claimed.
    """
    return sum(value < limit for limit in SIL_LIMITS[band])
