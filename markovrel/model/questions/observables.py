"""Observables: the quantities that a back end can read off a model. Every measure is built on them.

There are three kinds. ``Rewards`` is an expected reward rate, ``Absorbed`` is the probability that a run has been
stopped in the goal, and ``EachState`` is the whole distribution. A probability of being in a set and a frequency of
entering one are rewards too, so a back end needs nothing but their ``terms``.
"""

from dataclasses import dataclass, replace
from typing import Any

from markovrel.expressions.arithmetic import apply, substitute
from markovrel.expressions.expr import DOWN, ONE, TRUE, ZERO, Expr
from markovrel.model.chains.chain import StateWeights
from markovrel.model.system import RewardTerm, System


def in_phase(condition: Expr, down: Expr) -> Expr:
    """The condition with the down set of one phase in the place of ``DOWN``."""
    return substitute([condition], {DOWN: down})[0]


class Observable:
    """A quantity that depends on the distribution of the state at one time."""

    @property
    def complement(self) -> "Observable | None":
        """The observable that is one minus this one, if this one is a probability."""
        return None

    @property
    def is_benefit(self) -> bool:
        """Whether a higher value is the better one."""
        return False

    @property
    def impulse_reward(self) -> str:
        """The name of the reward whose amounts on single moves count too, or an empty text."""
        return ""

    def terms(self, system: System, down: Expr) -> list[RewardTerm]:
        """What is earned in states and on moves between sets, while ``down`` is the down set."""
        return []

    def distinctions(self, system: System, down: Expr) -> list[Expr]:
        """The expressions on which two states must agree if they are to be lumped."""
        terms = self.terms(system, down)
        in_states = [apply("if", term.where, term.value, ZERO) for term in terms if term.after is None]  # type: ignore[arg-type]
        on_moves = [part for term in terms if term.after is not None for part in (term.where, term.value, term.after)]
        return [apply("add", *in_states), *(part for part in on_moves if isinstance(part, Expr))]


class Rewards(Observable):
    """The expected rate at which its terms earn."""

    has_sign = False  # whether a term may be negative
    counts_phase_changes = False  # whether a change of the down set counts as a move


@dataclass(frozen=True)
class InStates(Rewards):
    """The probability of being in a set of states, or outside it. A run that has been absorbed is outside."""

    states: Expr = TRUE
    is_outside: bool = False

    @property
    def complement(self) -> "InStates":
        return replace(self, is_outside=not self.is_outside)

    @property
    def is_benefit(self) -> bool:
        return self.is_outside

    def terms(self, system: System, down: Expr) -> list[RewardTerm]:
        inside = in_phase(self.states, down)
        return [RewardTerm(apply("not", inside) if self.is_outside else inside, ONE, None)]

    def distinctions(self, system: System, down: Expr) -> list[Expr]:
        return [in_phase(self.states, down)]


@dataclass(frozen=True)
class Entries(Rewards):
    """The frequency of moves from outside the set ``states`` into it. Only those that end in ``counted`` count."""

    states: Expr = DOWN
    counted: Expr = TRUE

    counts_phase_changes = True

    def terms(self, system: System, down: Expr) -> list[RewardTerm]:
        inside, counted = self.distinctions(system, down)
        return [RewardTerm(apply("not", inside), ONE, None, after=apply("and", inside, counted))]

    def distinctions(self, system: System, down: Expr) -> list[Expr]:
        return substitute([self.states, self.counted], {DOWN: down})


@dataclass(frozen=True)
class MovesBetween(Entries):
    """The frequency of moves from the first condition of a pair to its second, summed over the pairs."""

    pairs: tuple[tuple[Expr, Expr], ...] = ()
    told_apart: tuple[Expr, ...] = ()  # further conditions on which lumped states must agree

    counts_phase_changes = False

    def terms(self, system: System, down: Expr) -> list[RewardTerm]:
        return [RewardTerm(in_phase(a, down), ONE, None, after=in_phase(b, down)) for a, b in self.pairs]

    def distinctions(self, system: System, down: Expr) -> list[Expr]:
        return substitute([*self.told_apart, *(side for pair in self.pairs for side in pair)], {DOWN: down})


@dataclass(frozen=True)
class DeclaredReward(Rewards):
    """A reward that the model declares. Its value at an instant leaves out what moves earn."""

    name: str = ""
    with_moves: bool = False

    has_sign = True

    @property
    def is_benefit(self) -> bool:
        return True

    @property
    def impulse_reward(self) -> str:
        return self.name if self.with_moves else ""

    def terms(self, system: System, down: Expr) -> list[RewardTerm]:
        terms = system.rewards.get(self.name, [])
        if not self.with_moves:
            terms = [term for term in terms if term.after is None and not term.by_action]
        written = [part for term in terms for part in (term.where, term.value, term.after) if isinstance(part, Expr)]
        placed: dict[Any, Any] = dict(zip(written, substitute(written, {DOWN: down})))
        return [
            term._replace(
                where=placed.get(term.where, term.where), value=placed[term.value], after=placed.get(term.after)
            )
            for term in terms
        ]


@dataclass(frozen=True)
class StateVector(Rewards):
    """A reward that is given state by state. It has a meaning only for the one chain that it was made for."""

    weights: StateWeights

    has_sign = True


@dataclass(frozen=True)
class Absorbed(Observable):
    """The probability that a run has entered the goal of its query; or with ``is_outside``, that it has not."""

    is_outside: bool = False

    @property
    def complement(self) -> "Absorbed":
        return Absorbed(not self.is_outside)

    @property
    def is_benefit(self) -> bool:
        return self.is_outside


@dataclass(frozen=True)
class WithinAmount(Observable):
    """The probability that a total does not exceed an amount. It only names the complement of that of exceeding."""


@dataclass(frozen=True)
class EachState(Observable):
    """The probability of every state."""


UP, IS_DOWN = InStates(DOWN, is_outside=True), InStates(DOWN)
FAILURES = Entries(DOWN)
REACHED, SURVIVING = Absorbed(), Absorbed(is_outside=True)
EACH_STATE = EachState()
