"""Answer: the values of one measure, with their errors and the method that gave them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum, auto
from typing import NamedTuple

import numpy as np

from markovrel.model.query import Query, Time
from markovrel.support.diagnostics import InputError, suggest


class Method(StrEnum):
    """The methods that a user can name."""

    AUTO = auto()
    SQUARING = auto()
    UNIFORMIZATION = auto()
    IMPLICIT = auto()
    EXPM = auto()
    ELIMINATION = auto()
    GAUSS_SEIDEL = "gauss-seidel"
    BALLS = auto()
    TRUNCATION = auto()


ESTIMATED = "truncation (estimate)"  # the method of an answer whose bounds rest on an assumption


def method_named(name: str) -> Method:
    spelling = name.lower().replace("isation", "ization")
    if spelling not in list(Method):
        hint = suggest(spelling, Method) or f"use one of {', '.join(Method)}"
        raise InputError(f"unknown method '{spelling}'", hint=hint)
    return Method(spelling)


class Decision(NamedTuple):
    """One line of a plan."""

    subject: str
    choice: str
    reason: str


@dataclass(frozen=True)
class Options:
    rtol: float | None = None  # None: the default for the model
    method: Method = Method.AUTO
    certify: bool = False
    plan: dict[Decision, None] | None = field(default=None, compare=False)  # where to record what is decided

    def __post_init__(self) -> None:
        if self.rtol is not None and not 0 < self.rtol < 1:
            raise InputError(f"the relative accuracy must lie between 0 and 1, and {self.rtol:g} does not")

    def record(self, subject: str, choice: str, reason: str) -> None:
        if self.plan is not None:
            self.plan[Decision(subject, choice, reason)] = None


@dataclass(frozen=True, eq=False)
class Answer:
    """Arrays have one entry for each time. NaN marks an entry that does not apply."""

    query: Query
    times: Sequence[Time] | None
    values: np.ndarray
    errors: np.ndarray  # absolute, on the safe side; 0 only for an exact value
    reached: np.ndarray
    methods: Sequence[str]
    rtol: float
    log10: np.ndarray  # of the magnitude, where it is beyond the range of a double
    log10_errors: np.ndarray
    complements: np.ndarray  # one minus the value, computed directly
    complement_errors: np.ndarray
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None

    @property
    def too_small(self) -> np.ndarray:
        """Where the value is not 0, but smaller than a double can hold."""
        return (np.abs(self.values) < np.finfo(float).tiny) & (self.errors > 0) & (self.errors < 1e-280)
