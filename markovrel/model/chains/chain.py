"""Chain: states as integers, and edges as arrays that index a table of distinct rates."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from markovrel.expressions.arithmetic import apply
from markovrel.expressions.expr import FALSE, ONE, ZERO, Expr
from markovrel.expressions.operations import DELAY
from markovrel.model.chains.rate_table import RateTable
from markovrel.model.system import Phase, RewardTerm, System
from markovrel.support.diagnostics import Span


def add_up(size: int, places: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Sum ``values`` by place. They may be floats, objects, or rows with one entry for each case."""
    if values.ndim == 1 and values.dtype == np.float64:
        return np.bincount(places, values, size).astype(np.float64, copy=False)
    total = np.zeros((size, *values.shape[1:]), dtype=values.dtype)
    np.add.at(total, places, values)
    return total


@dataclass(frozen=True, eq=False)
class Edges:
    """A sparse matrix of symbolic rates, in compressed sparse rows (CSR).

    The edges of state i are ``starts[i]:starts[i+1]``. Edge e leads to ``targets[e]`` at the rate ``table[codes[e]]``.
    Parallel edges add up.
    """

    starts: np.ndarray
    targets: np.ndarray
    codes: np.ndarray
    table: RateTable
    spans: tuple[Span | None, ...] = ()

    @classmethod
    def from_lists(
        cls, size: int, sources: Any, targets: Any, codes: Any, table: RateTable, spans: tuple[Span | None, ...] = ()
    ) -> "Edges":
        sources = np.asarray(sources, dtype=np.int32)
        order = np.argsort(sources, kind="stable")
        starts = np.concatenate([[0], np.cumsum(np.bincount(sources, minlength=size))])
        return cls(starts, np.asarray(targets, np.int32)[order], np.asarray(codes, np.int32)[order], table, spans)

    @property
    def size(self) -> int:
        return len(self.starts) - 1

    def __len__(self) -> int:
        return len(self.targets)

    def spread(self, by_state: np.ndarray) -> np.ndarray:
        """For each edge, the entry of its source."""
        return np.repeat(by_state, np.diff(self.starts))

    @property
    def sources(self) -> np.ndarray:
        return self.spread(np.arange(self.size, dtype=np.int32))

    def where(self, keep: np.ndarray) -> "Edges":
        """The edges that a mask selects."""
        if keep.all():
            return self
        before = np.zeros(len(keep) + 1, dtype=np.int32)
        np.cumsum(keep, out=before[1:])
        starts = before[self.starts].astype(np.int64)
        return replace(self, starts=starts, targets=self.targets[keep], codes=self.codes[keep])

    def nonzero(self, signs: np.ndarray) -> "Edges":
        """The edges whose entry of the table has a sign other than 0."""
        return self if signs.all() else self.where((signs != 0)[self.codes])

    def without_loops(self) -> "Edges":
        return self.where(self.sources != self.targets)

    def without_idle_loops(self) -> "Edges":
        """The edges without self-loops, except delayed ones, which start their clocks again."""
        is_delayed = np.array([bool(rate.uses & DELAY) for rate in self.table], dtype=bool)
        return self.where((self.sources != self.targets) | is_delayed[self.codes])

    def dense(self, values: np.ndarray) -> np.ndarray:
        """The matrix of these edges. A table with a column for each case gives a stack of matrices."""
        flat = add_up(self.size**2, self.sources.astype(np.int64) * self.size + self.targets, values[self.codes])
        return flat.T.reshape(*values.shape[1:], self.size, self.size)

    def sparse(self, values: np.ndarray) -> Any:
        from scipy.sparse import csr_array

        shape = (self.size, self.size)
        return csr_array((values[self.codes], self.targets.copy(), self.starts.astype(np.int32)), shape)

    def merged(self, state: int) -> dict[int, Expr]:
        """The total rate from one state to each of its targets."""
        rates: dict[int, dict[int, int]] = {}
        row = slice(self.starts[state], self.starts[state + 1])
        for target, code in zip(self.targets[row].tolist(), self.codes[row].tolist()):
            counts = rates.setdefault(target, {})
            counts[code] = counts.get(code, 0) + 1
        return {
            target: apply("add", *(apply("mul", apply("add", *[ONE] * n), self.table[c]) for c, n in counts.items()))
            for target, counts in rates.items()
        }


@dataclass(frozen=True, eq=False)
class StateWeights:
    """A value for each state, as entries that index a table. Entries of one state add up."""

    states: np.ndarray
    codes: np.ndarray
    table: RateTable

    @classmethod
    def indicator(cls, mask: np.ndarray) -> "StateWeights":
        states = np.flatnonzero(mask).astype(np.int32)
        return cls(states, np.zeros(len(states), dtype=np.int8), _UNIT_TABLE)

    @classmethod
    def from_pairs(cls, pairs: Sequence[tuple[Any, Expr]]) -> "StateWeights":
        table: dict[Expr, int] = {}
        codes = [table.setdefault(value, len(table)) for _, value in pairs]
        return cls(np.array([state for state, _ in pairs], dtype=np.int32), np.array(codes, np.int32), tuple(table))

    def where(self, keep: np.ndarray) -> "StateWeights":
        return self if keep.all() else StateWeights(self.states[keep], self.codes[keep], self.table)

    def vector(self, size: int, values: np.ndarray) -> np.ndarray:
        return add_up(size, self.states, values[self.codes])


_UNIT_TABLE = (ONE,)


class StateSpace(Protocol):
    """What the states of a chain mean."""

    def name(self, state: int) -> str: ...

    def values(self, state: int) -> list[int]:
        """The values of the variables in a state. A named state has none."""

    def holds(self, condition: Expr) -> np.ndarray:
        """A mask of the states in which the condition holds."""

    def weigh(self, terms: Sequence[RewardTerm]) -> StateWeights:
        """The value that the terms give to each state."""


@dataclass(frozen=True)
class BuildRequirements:
    """What a question needs of a chain, so that the rest can be left out."""

    stop: Expr = FALSE  # states that need not be left
    observed: tuple[Expr, ...] | None = None  # what tells states apart; None if everything does
    aliases: tuple[tuple[str, str], ...] = ()  # parameters that may be replaced by others of the same value
    # Only what is observed is read, so states need not be ones that the model can reach.
    allows_dont_cares: bool = False


class InstantWeight(NamedTuple):
    """The weight of an instant move, which may not be negative; or a sum of such, which may not be 0 either."""

    value: Expr
    is_sum: bool
    state: str  # one in which it is used
    span: Span | None


@dataclass(frozen=True, eq=False)
class InstantImpulses:
    """What instant moves add to one reward. Each entry is a tuple of how often an amount is earned, and the amount."""

    at_start: tuple[Expr, ...]
    after_moves: tuple[StateWeights, ...]  # by the state that was left: in the flow, in each event, and on entry


@dataclass(frozen=True, eq=False)
class Chain:
    """The explored state space of a System, with symbolic rates, so that it serves any values of the parameters.

    Its states are tangible: the vanishing states, which instant moves leave at once, have been eliminated.
    """

    system: System
    space: StateSpace
    initial: StateWeights
    rates: Edges
    event_matrices: tuple[Edges, ...] = ()  # for each periodic event, a stochastic matrix with its diagonal
    is_connected: bool = False  # every state is reachable, if no rate is zero
    is_reduced: bool = False  # a state may stand for several of the model's, as after lumping
    has_dont_cares: bool = False  # variables that can no longer matter have been given final values
    on_entry: tuple[Edges, ...] = ()  # one more such matrix, if a change of phase can set off instant moves
    declared: np.ndarray | None = None  # the place of each named state in the System, if some of those vanish
    weights: tuple[InstantWeight, ...] = ()  # their signs are checked once the parameters have values
    idle: frozenset[tuple[int, Expr | int]] = frozenset()  # the instant choices that were taken to weigh nothing
    switched: frozenset[tuple[int, Expr | int]] = frozenset()  # those that may weigh nothing, as the phase decides
    instant_impulses: Mapping[str, InstantImpulses] = field(default_factory=dict)
    memo: dict[Any, Any] = field(default_factory=dict)  # for whatever depends on the structure alone

    @property
    def size(self) -> int:
        return self.rates.size

    @property
    def first_phase(self) -> Phase | None:
        """The phase whose values ``initial`` takes: the instant moves at the start belong to the first one."""
        return self.system.phases[0] if self.system.phases and self.system.instants else None

    def declared_as(self, state: int) -> int:
        """The place of a named state in the System."""
        return state if self.declared is None else int(self.declared[state])

    @cached_property
    def names(self) -> list[str]:
        return [self.space.name(state) for state in range(self.size)]


def paired_codes(
    first: np.ndarray, second: np.ndarray, join: Callable[[int, int], Expr]
) -> tuple[np.ndarray, tuple[Expr, ...], np.ndarray]:
    """Combine two arrays of codes, entry by entry, into the expressions that ``join`` makes of each pair.

    Returns the new codes, their table, and for each entry of that table a code of ``first`` that gives it.
    """
    width = int(second.max(initial=0)) + 1
    pairs, which = np.unique(first.astype(np.int64) * width + second, return_inverse=True)
    table: dict[Expr, int] = {}
    codes = np.array([table.setdefault(join(*divmod(p, width)), len(table)) for p in pairs.tolist()], dtype=np.int32)
    return codes[which], tuple(table), pairs[np.unique(codes, return_index=True)[1]] // width


def gathered(starts: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The entries of some rows of a CSR matrix: for each, the index of its row in ``rows``, and its own index."""
    counts = np.diff(starts)[rows]
    owners = np.repeat(np.arange(len(rows)), counts)
    return owners, (starts[rows] - np.cumsum(counts) + counts)[owners] + np.arange(len(owners))


Entries = Mapping[int, Expr]


def summed(pairs: Iterable[tuple[int, Expr]]) -> dict[int, Expr]:
    """The sum of the values of each state, without the sums that are zero."""
    terms: dict[int, list[Expr]] = {}
    for state, value in pairs:
        terms.setdefault(state, []).append(value)
    sums = {state: apply("add", *values) for state, values in terms.items()}
    return {state: value for state, value in sums.items() if value is not ZERO}


def entries_of(weights: StateWeights) -> dict[int, Expr]:
    return summed((state, weights.table[code]) for state, code in zip(weights.states.tolist(), weights.codes.tolist()))
