"""Spec + Queries -> Answers. A Instance keeps its chains, so that further questions reuse them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from markovrel.analysis import numeric
from markovrel.expressions.arithmetic import apply, show, substitute
from markovrel.expressions.expr import DOWN, FALSE, Expr, node, number
from markovrel.expressions.operations import PARAMETERS, TIME
from markovrel.language.check import NameCheck
from markovrel.language.expand import expand
from markovrel.language.resolve import Resolver
from markovrel.language.settings import with_values
from markovrel.language.syntax.parse import parse_expression, parse_model
from markovrel.language.unit_slips import bare_settings
from markovrel.model.answer import Answer, Method, Options
from markovrel.model.chain import BuildRequirements, Chain
from markovrel.model.measures import query_for
from markovrel.model.query import Quantity, Query, Time
from markovrel.model.spec import Spec
from markovrel.model.system import state_set
from markovrel.model.valuation import Valuation
from markovrel.statespace.build import Budget, ChainCache
from markovrel.statespace.graph_checks import GraphChecks
from markovrel.statespace.validate import validate
from markovrel.support.diagnostics import Diagnostic, InputError, LimitError, Problems, Source, suggest, warning, whole
from markovrel.support.limits import MAX_LISTED_STATES
from markovrel.support.names import normalise

if TYPE_CHECKING:
    from markovrel.formats.prism.syntax import Property

_EVERYTHING = BuildRequirements()


@dataclass(frozen=True)
class Solution:
    answers: list[Answer]
    warnings: list[Diagnostic]
    unit: str
    is_complete: bool = True  # False if a property was refused


class Instance:
    def __init__(self, spec: Spec, budget: Budget, set_names: frozenset[str] = frozenset()) -> None:
        self.spec, self.budget, self.set_names = spec, budget, set_names
        self.system = expand(spec, set_names)
        self.valuation = Valuation(self.system)
        self._chains = ChainCache(self.system, budget)
        self._warnings: dict[BuildRequirements, list[Diagnostic]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Instance, (self.spec, self.budget, self.set_names)

    def with_values(self, values: Mapping[str, Any], *, warn: bool = False) -> "Instance":
        spec, names = with_values(self.spec, values)
        if warn:
            spec = replace(spec, warnings=(*spec.warnings, *bare_settings(self.spec, self.system.unit, values)))
        return Instance(spec, self.budget, self.set_names | names)

    def chain(self, requirements: BuildRequirements = _EVERYTHING, valuation: Valuation | None = None) -> Chain:
        """The chain, checked at the model's own values or at the given ones."""
        chain = self._chains.get(requirements)
        if valuation is not None or "is valid" not in chain.memo:
            validate(chain, valuation or self.valuation)
        if valuation is None:
            chain.memo["is valid"] = True
        return chain

    def warnings(self, requirements: BuildRequirements = _EVERYTHING) -> list[Diagnostic]:
        requirements = requirements if self.system.variables else BuildRequirements()
        if requirements not in self._warnings:
            knows_down = requirements.observed is None or self.system.down in requirements.observed
            found = GraphChecks(self.chain(requirements), self.valuation).warnings(
                requirements.stop, with_down=knows_down
            )
            self._warnings[requirements] = [*self.system.warnings, *found]
        return self._warnings[requirements]

    def shown_requirements(self, most_states: int) -> BuildRequirements:
        """For a diagram or equations: the whole graph if it is small, and else with symmetric states merged."""
        system = self.system
        try:
            ChainCache(system, Budget(most_states)).get(BuildRequirements())
        except LimitError:
            sets = [system.down, *(phase.down for phase in system.phases), *system.labels.values()]
            return BuildRequirements(observed=tuple(filter(None, sets)))
        return BuildRequirements()

    def listable_chain(self, purpose: str, requirements: BuildRequirements = _EVERYTHING) -> Chain:
        chain = self.chain(requirements)
        if chain.size > MAX_LISTED_STATES:
            raise InputError(
                f"{purpose} has a limit of {MAX_LISTED_STATES:,} states, and this chain has {chain.size:,}"
            )
        return chain

    def find_states(self, text: str) -> Expr:
        """A label, a state as it is printed, or a condition on the variables."""
        system = self.system
        for name in (text, normalise(text), text.strip('"'), text.replace(" ", "")):
            if name in system.labels:
                return system.labels[name]
            if name in system.states:
                return state_set([system.states.index(name)])
        if text in ("down", "up") and system.has_down:
            return DOWN if text == "down" else node("not", DOWN)
        if system.variables and not (text.isidentifier() and normalise(text) not in system.definitions):
            try:
                return self._condition(text)
            except InputError:
                chain = self.listable_chain("finding a state by name") if "=" in text and "==" not in text else None
                if chain is None or text not in chain.names:
                    raise
                values = chain.space.values(chain.names.index(text))  # type: ignore[attr-defined]
                return apply(
                    "and", *(node("eq", node("var", value=v), number(x)) for v, x in zip(system.variables, values))
                )
        known = [*system.labels, *system.states]
        raise InputError(f"the model has no state or label '{text}'", hint=suggest(text, known))

    def _condition(self, text: str) -> Expr:
        written, problems = parse_expression(whole("the condition", text).source), Problems()
        NameCheck(self.system.definitions, problems).expression(written)
        problems.raise_errors()
        resolver = Resolver(self.system.unit, self.system.definitions)
        return resolver.forbid(resolver.condition(written, {}), PARAMETERS | TIME, "a condition", written.span)

    def queries(self, measures: Iterable["str | Property"], valuation: Valuation | None = None) -> list[Query]:
        problems, found = Problems(), []
        for measure in measures:
            with problems:
                if isinstance(measure, str):
                    found.append(query_for(measure, self.system, self.find_states))
                else:
                    from markovrel.analysis.properties import property_query

                    found.append(property_query(self, measure, valuation or self.valuation))
        problems.raise_errors()
        return found

    def requirements(self, queries: Sequence[Query]) -> BuildRequirements:
        system = self.system
        if not system.variables:
            return BuildRequirements()
        downs = [system.down_in(phase) for phase in [None, *system.phases]]
        observed: list[Expr] = []
        stops = set()
        queries = [part for query in queries for part in ([query] if query.formula is None else query.operands)]
        for query in queries:
            absorbing_sets, observables = (
                query.absorbing_sets,
                [observable for observable in (query.observable, query.per) if observable],
            )
            sets = [
                absorbing_sets.goal,
                absorbing_sets.avoid,
                *(DOWN if observable.kind == Quantity.FAILURES else observable.states for observable in observables),
            ]
            observed += [part for down in downs for part in substitute(sets, {DOWN: down})]
            terms = [
                term
                for observable in observables
                if observable.reward
                for term in system.rewards[observable.reward]
                if observable.with_actions or not term.by_action
            ]
            observed.append(apply("add", *(apply("if", term.where, term.value, number(0)) for term in terms)))  # type: ignore[arg-type]
            stop = apply("or", FALSE if absorbing_sets.opens else absorbing_sets.goal, absorbing_sets.avoid)
            stops.add(apply("and", *(substitute([stop], {DOWN: down})[0] for down in downs)))
        if any(query.observable.kind == Quantity.EACH_STATE for query in queries):
            self.listable_chain("listing every probability")
            return BuildRequirements()
        return BuildRequirements(
            stops.pop() if len(stops) == 1 else FALSE, tuple(dict.fromkeys(e for e in observed if e.uses))
        )

    def usual_questions(self, times: Sequence[Time] | None) -> list[tuple[Query, Sequence[Time]]]:
        """The measures that suit the model, for a user who names none."""
        system, later = self.system, times or [math.inf]
        averaged = "mean-" if system.events else ""
        names: list[str] = []
        if system.has_down:
            names = ["reliability", "unreliability"] if times else []
            graph_checks = GraphChecks(self.chain(self.requirements(self.queries(["availability"]))), self.valuation)
            is_repaired = any(
                (edges.spread(graph_checks.down) & ~graph_checks.down[edges.targets]).any()
                for edges in (graph_checks.rates, *graph_checks.event_matrices)
            )
            if is_repaired and (times or not system.ages):
                names += [f"{averaged}availability", f"{averaged}unavailability"]
            names.append("mttf")
        if times or not (system.ages or system.has_down):
            names += [f"{averaged}reward:{name}" for name in system.rewards]
        names = names or [f"probability:{label}" for label in system.labels] or ["probabilities"]
        return [(query, later if query.takes_time else []) for query in self.queries(names)]

    def pair(self, queries: Sequence[Query], times: Sequence[Time] | None) -> list[tuple[Query, Sequence[Time]]]:
        for query in queries:
            if query.takes_time and not times:
                raise InputError(f"{query.name} needs a time", hint="add one, as in -t 1000, -t 10yr or -t inf")
        return [(query, times or []) for query in queries]

    def answers(
        self, asked: Sequence[tuple[Query, Sequence[Time]]], options: Options, valuation: Valuation | None = None
    ) -> list[Answer]:
        asked = [(query, times if query.time is None else [query.time]) for query, times in asked]
        chain = self.chain(self.requirements([query for query, _ in asked]), valuation)
        groups = numeric.solve(chain, valuation or self.valuation, asked, options)
        return [answer for group in groups for answer in group]

    def solve(self, asked: Sequence[tuple[Query, Sequence[Time]]], options: Options) -> Solution:
        answers = self.answers(asked, options)
        notes = self.warnings(self.requirements([query for query, _ in asked]))
        return Solution(answers, [*notes, *self.misleading_zeros(answers)], self.system.unit)

    def misleading_zeros(self, answers: Iterable[Answer]) -> list[Diagnostic]:
        """A system that is down for good fails no more, so its long-run frequency of failure is 0."""
        for answer in answers:
            is_zero = (np.array(answer.times or [0], dtype=float) == math.inf) & (answer.values == 0)
            if answer.query.observable.kind == Quantity.FAILURES and is_zero.any():
                [down] = self.answers(self.pair(self.queries(["mean-unavailability"]), [math.inf]), Options())
                if down.values[0] > 0:
                    message = f"{answer.query.name} at t = inf is 0 only because the system ends up down for good"
                    return [warning(message, hint="ask for it over the mission time, as in -t 10yr")]
        return []


def instance_of_text(name: str, text: str) -> Instance:
    return Instance(parse_model(Source(name, text)), Budget())


def accuracy_warnings(answers: Iterable[Answer]) -> list[Diagnostic]:
    """Warnings of accuracy that was not reached, and of values that a double cannot hold."""
    found = []
    for answer in answers:
        for rows, is_missed in (
            (~answer.reached, True),
            (answer.reached & (answer.too_small | ~np.isnan(answer.log10)), False),
        ):
            if not rows.any():
                continue
            row, count = int(np.argmax(rows)), int(rows.sum())
            where = answer.query.name + (f" at t = {show(answer.times[row], 6)}" if answer.times else "")
            if count > 1:
                where += f" (and {count - 1} more)"
            if is_missed:
                hint = "leave out --method" if answer.methods[row] == Method.EXPM else "--rtol asks for less"
                gap = f"{answer.values[row]:.6g} ± {answer.errors[row]:.1g}"
                found.append(
                    warning(f"accuracy {answer.rtol:g} not reached for {where}: the best value is {gap}", hint=hint)
                )
            else:
                size = "large" if answer.log10[row] > 0 else "small"
                known = "it is not 0" if np.isnan(answer.log10[row]) else f"its log10 is {answer.log10[row]:.6f}"
                found.append(warning(f"{where} is too {size} for a double: {known}"))
    return (
        found[:10] + [replace(found[0], message=f"and {len(found) - 10} more such warnings", hint=None)]
        if len(found) > 10
        else found
    )
