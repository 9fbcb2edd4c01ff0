"""Instance: a checked model with its values, and the chains that have been explored for it."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from markovrel.expressions.expr import Expr, Number
from markovrel.language.expansion.expand import expand
from markovrel.language.given.settings import with_values
from markovrel.language.syntax.parse import parse_model
from markovrel.model.chains.chain import BuildRequirements, Chain
from markovrel.model.phase_values import with_phase_values_apart
from markovrel.model.spec import Spec
from markovrel.model.system import System
from markovrel.model.valuation import Valuation
from markovrel.statespace.build import Budget, ChainCache
from markovrel.statespace.validate import validate
from markovrel.support.diagnostics import InputError, Source
from markovrel.support.limits import MAX_LISTED_STATES
from markovrel.support.options import flag

if TYPE_CHECKING:
    from markovrel.analysis.modular.combination import Decomposition

WHOLE_GRAPH = BuildRequirements()


class Instance:
    def __init__(
        self,
        spec: Spec,
        budget: Budget,
        set_names: frozenset[str] = frozenset(),
        part: str | None = None,
        prepare: Callable[["Instance"], None] | None = None,
    ) -> None:
        """Expand a parsed model. With ``part``, only that independent part is kept.

        ``prepare`` makes the submodels of ``measure`` ready to be solved, which takes the planner above this class.
        """
        self.prepare = prepare
        self.spec = spec
        self.budget = budget
        self.set_names = set_names
        self.part = part
        self.since: Number = 0  # the time at which the questions that are put to it begin
        self.system = expand(spec, set_names)
        if part is not None:
            self.system = _independent_part(self.system, part)
        self.valuation = Valuation(self.system)
        self.chains = ChainCache(self.system, budget)
        if prepare is not None:
            prepare(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return Instance, (self.spec, self.budget, self.set_names, self.part, self.prepare), {"since": self.since}

    def __copy__(self) -> "Instance":
        """Without this, ``copy`` would go through ``__reduce__``, and expand the file again."""
        twin = object.__new__(Instance)
        twin.__dict__.update(self.__dict__)
        return twin

    def of_part(self, name: str) -> "Instance":
        return Instance(self.spec, self.budget, self.set_names, name, self.prepare).beginning_at(self.since)

    def beginning_at(self, since: Number) -> "Instance":
        """A copy whose questions begin at this time. It shares the explored chains."""
        later = copy.copy(self)
        later.since = since
        return later

    @cached_property
    def decomposition(self) -> "Decomposition":
        from markovrel.analysis.modular.combination import Decomposition

        return Decomposition(self.system, self.budget)

    def with_values(self, values: Mapping[str, Any]) -> "Instance":
        """A copy with new values, which shares the explored chains where only parameters change."""
        spec, names = with_values(self.spec, values)
        changed = Instance(spec, self.budget, self.set_names | names, self.part, self.prepare)
        changed.since = self.since
        changed.chains.share_with(self.chains)
        return changed

    def with_meanings(self, meanings: Mapping[str, Expr]) -> "Instance":
        """A copy with some parameters set to expressions in the others. Unlike ``with_values``, it takes any one."""
        if not meanings:
            return self
        parameters = {
            name: replace(parameter, definition=meanings[name], is_set=True, role="") if name in meanings else parameter
            for name, parameter in self.system.parameters.items()
        }
        return self.of_subsystem(replace(self.system, parameters=parameters))

    def for_derivatives(self) -> "Instance":
        """This instance, or a copy in which a small change of any parameter is a small change of the model."""
        system = with_phase_values_apart(self.system)
        return self if system is self.system else self.of_subsystem(system)

    def of_subsystem(self, system: System) -> "Instance":
        """A copy for a system that was derived from this one's, with empty caches."""
        inner = copy.copy(self)
        inner.__dict__.pop("decomposition", None)
        inner.system = system
        inner.valuation = Valuation(system)
        inner.chains = ChainCache(system, self.budget)
        return inner

    def chain(self, requirements: BuildRequirements = WHOLE_GRAPH, valuation: Valuation | None = None) -> Chain:
        """The chain, checked at the model's own values or at the given ones."""
        chain = self.chains.get(requirements)
        if valuation is not None or "is valid" not in chain.memo:
            validate(chain, valuation or self.valuation)
        if valuation is None:
            chain.memo["is valid"] = True
        return chain

    def listable_chain(self, purpose: str, requirements: BuildRequirements = WHOLE_GRAPH) -> Chain:
        chain = self.chain(requirements)
        if chain.size > MAX_LISTED_STATES:
            raise InputError(
                f"{purpose} has a limit of {MAX_LISTED_STATES:,} states, and this chain has {chain.size:,}"
            )
        return chain


def _independent_part(system: System, name: str) -> System:
    from markovrel.statespace.reduction.one_part import part_alone, part_named

    part = part_named(system, name)
    if (alone := part_alone(system, part)) is None:
        hint = f"leave out {flag('--part')}, and ask for a measure such as 'probability:{part.name}.down'"
        raise InputError(f"'{part.name}' depends on other parts, so it has no answer of its own", part.span, hint)
    return alone


def instance_of_text(name: str, text: str) -> Instance:
    return Instance(parse_model(Source(name, text)), Budget())
