"""Answer: the values of one measure, with their errors and the method that gave them."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum, StrEnum, auto
from typing import Any, NamedTuple, TypeVar

import numpy as np

from markovrel.model.questions.query import Query, Time
from markovrel.support.diagnostics import InputError, suggest

_Methods = TypeVar("_Methods", bound=StrEnum)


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
    SIMULATION = auto()


class Basis(IntEnum):
    """What the error of a value rests on, from the firmest to the weakest."""

    PROVED = auto()  # ball arithmetic encloses the value
    ESTIMATED = auto()  # the solver estimates its own rounding and discretisation
    BOUNDED = auto()  # a truncation gives a lower and an upper bound
    SAMPLED = auto()  # a confidence interval


@dataclass(frozen=True)
class Provenance:
    """How one value was found."""

    method: str  # as a table shows it
    basis: Basis = Basis.ESTIMATED
    assumption: str = ""  # about the long run, if the error rests on one

    def assuming(self, assumption: str) -> "Provenance":
        return self if self.assumption else Provenance(f"{self.method} (estimate)", self.basis, assumption)

    def followed_by(self, step: str) -> "Provenance":
        return replace(self, method=f"{self.method} + {step}")

    @classmethod
    def joined(cls, parts: Iterable["Provenance"], separator: str, opening: str = "") -> "Provenance":
        """That of a value which was made from several others. It is as weak as the weakest of them."""
        distinct = list(dict.fromkeys(parts))
        method = opening + separator.join(dict.fromkeys(part.method for part in distinct))
        assumption = next((part.assumption for part in distinct if part.assumption), "")
        return cls(method, max((part.basis for part in distinct), default=Basis.ESTIMATED), assumption)


def method_named(name: str, known: type[_Methods]) -> _Methods:
    """The method of numbers, or of formulas, that a user has typed."""
    spelling = name.lower().replace("isation", "ization")
    if spelling not in list(known):
        hint = suggest(spelling, known) or f"use one of {', '.join(known)}"
        raise InputError(f"unknown method '{spelling}'", hint=hint)
    return known(spelling)


class Decision(NamedTuple):
    """One line of a plan."""

    subject: str
    choice: str
    reason: str


@dataclass(eq=False)
class Plan:
    """What the planner did, as a record that grows while it works."""

    decisions: dict[Decision, None] = field(default_factory=dict)  # in order, and each once
    analyses: list[Any] = field(default_factory=list)  # each Analysis that was tried


# Like the builtin ``map``: a job, which must pickle, is run on each item, and the results come in order.
BatchMap = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]


@dataclass(frozen=True)
class Options:
    rtol: float | None = None  # None: the default for the model
    method: Method = Method.AUTO
    certify: bool = False
    plan: Plan | None = field(default=None, compare=False)  # where to record what is decided
    seed: int = 0
    timeout: float = 60  # seconds, for one simulation
    map_batches: BatchMap | None = field(default=None, compare=False)  # None: a simulation runs in this process

    def __post_init__(self) -> None:
        if self.rtol is not None and not 0 < self.rtol < 1:
            raise InputError(f"the relative accuracy must lie between 0 and 1, and {self.rtol:g} does not")

        if not 0 <= self.seed < 2**63 or self.seed != int(self.seed):
            raise InputError(f"the seed must be a whole number from 0 to 2^63 - 1, not {self.seed}")
        if not 0 < self.timeout <= math.inf:
            raise InputError(f"the time limit must be above 0 seconds, not {self.timeout:g}")

    def record(self, subject: str, choice: str, reason: str) -> None:
        if self.plan is not None:
            self.plan.decisions[Decision(subject, choice, reason)] = None


def up_time_scale(up_shares: np.ndarray) -> np.ndarray:
    """A dead system fails no more, so a pfh is judged for each hour of up time where that is over 1% more."""
    with np.errstate(divide="ignore"):
        return np.where(up_shares * 1.01 >= 1, 1.0, 1 / up_shares)


class Sampling(NamedTuple):
    """How a simulated answer was drawn. Its errors are the half-widths of intervals at this confidence."""

    confidence: float
    samples: int
    seed: int
    reason: str = ""  # why no other method gave it, if the planner fell back on simulation


@dataclass(frozen=True, eq=False)
class Answer:
    """Arrays have one entry for each time. NaN marks an entry that does not apply."""

    query: Query
    times: Sequence[Time] | None
    values: np.ndarray
    errors: np.ndarray  # absolute, on the safe side; 0 only for an exact value
    reached: np.ndarray
    provenances: Sequence[Provenance]
    rtol: float
    log10: np.ndarray  # of the magnitude, where it is beyond the range of a double
    log10_errors: np.ndarray
    complements: np.ndarray  # one minus the value, computed directly
    complement_errors: np.ndarray
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None
    sampling: Sampling | None = None
    up_shares: np.ndarray | None = None  # of a pfh: the least share of the time for which the system is up
    doubt: str = ""  # why the accuracy was not reached, if that is not for want of digits or samples
    is_unproven: bool = False  # its estimates assume a recovery that may not come

    def judged_scale(self, row: int) -> float:
        return 1.0 if self.up_shares is None else float(up_time_scale(self.up_shares[row]))

    @property
    def is_estimate(self) -> np.ndarray:
        """Where the error rests on an assumption about the long run."""
        return np.array([bool(provenance.assumption) for provenance in self.provenances], dtype=bool)

    def rests_on(self, basis: Basis) -> bool:
        """Whether any of its values has this basis."""
        return any(provenance.basis == basis for provenance in self.provenances)

    def sampled_because(self, reason: str) -> "Answer":
        """This answer with the reason for which no other method gave it."""
        return replace(self, sampling=self.sampling and self.sampling._replace(reason=reason))

    @property
    def too_small(self) -> np.ndarray:
        """Where the value is not 0, but smaller than a double can hold."""
        return (np.abs(self.values) < np.finfo(float).tiny) & (self.errors > 0) & (self.errors < 1e-280)
