"""System + BuildRequirements -> Chain."""

from dataclasses import dataclass, replace
from typing import Any

from markovrel.model.chains.chain import BuildRequirements, Chain
from markovrel.model.system import System
from markovrel.statespace.instants import idle_and_switched, with_switches, without_idle_choices
from markovrel.statespace.named import named_chain
from markovrel.support.diagnostics import Diagnostic, LimitError, TooLarge
from markovrel.support.limits import MAX_STATES
from markovrel.support.options import flag


@dataclass(frozen=True)
class Budget:
    max_states: int | None = None  # None: the default, or less if memory demands
    reduce: bool = True


def _moves_of(system: System) -> tuple[Any, ...]:
    sets = [system.transitions, *(event.transitions for event in system.events), *system.instants]
    moves = [(own.moves, own.rules) for own in sets]
    return system.states, system.variables, system.initial, len(system.events), moves, idle_and_switched(system)


def _keep(chains: dict[BuildRequirements, Chain], requirements: BuildRequirements, chain: Chain) -> None:
    """Only the last few, since one chain may fill much of the memory."""
    chains[requirements] = chain
    for old in list(chains)[:-3]:
        chains.pop(old, None)


class ChainCache:
    """The chains of one System, each built when it is first needed."""

    def __init__(self, system: System, budget: Budget) -> None:
        self.system, self.budget = system, budget
        self._built: dict[BuildRequirements, Chain] = {}
        self._explored: dict[BuildRequirements, Chain] = {}  # perhaps for another System with the same rules

        self._too_large: dict[BuildRequirements, list[Diagnostic]] = {}

    def share_with(self, other: "ChainCache") -> None:
        """Explore once for both, if their systems differ only in the values of parameters."""
        if _moves_of(self.system) == _moves_of(other.system):
            self._explored, self._too_large = other._explored, other._too_large

    def get(self, requirements: BuildRequirements) -> Chain:
        if not self.system.variables:
            requirements = BuildRequirements()
        elif not self.budget.reduce:
            requirements = replace(requirements, observed=None, aliases=(), allows_dont_cares=False)
        if requirements in self._too_large:
            raise TooLarge(self._too_large[requirements])
        if requirements not in self._built:
            try:
                chain = self._explored.get(requirements) or self._build(requirements)
            except TooLarge as problem:
                self._too_large[requirements] = list(problem.diagnostics)
                raise problem.with_traceback(None) from None  # its frames hold the states
            _keep(self._explored, requirements, chain)
            _keep(self._built, requirements, replace(chain, system=self.system, memo={}))
        return self._built[requirements]

    def _build(self, requirements: BuildRequirements) -> Chain:
        (idle, switched), limit = idle_and_switched(self.system), self.budget.max_states or MAX_STATES
        system = with_switches(without_idle_choices(self.system, idle), switched)
        if system.variables:
            from markovrel.statespace.explore import explore

            chain = explore(system, requirements, self.budget.max_states)
        elif len(system.states) > limit:
            raise LimitError(
                f"the model passes the limit of {limit:,} states", hint=f"{flag('--max-states')} moves the limit"
            )
        else:
            chain = named_chain(system)
        return replace(chain, idle=idle, switched=switched)
