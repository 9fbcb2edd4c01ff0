"""A model's state graph, for those who list, count or draw it."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from markovrel.analysis.chains.whole import ChainAnalysis
from markovrel.analysis.instance import WHOLE_GRAPH, Instance
from markovrel.analysis.modular.structure import ModuleSize, count_from_modules, module_warnings
from markovrel.analysis.planning.first_of import first_for_one
from markovrel.analysis.planning.planner import answers_to, has_modules
from markovrel.analysis.planning.strategies import MODULES, NUMBERS, ONE_CHAIN, SIMULATION, Strategy
from markovrel.expressions.arithmetic import apply
from markovrel.expressions.expr import ONE, Expr, leaves, postorder
from markovrel.expressions.operations import STATE, TIME
from markovrel.model.chains.chain import BuildRequirements
from markovrel.model.chains.state_graph import StateGraph
from markovrel.model.questions.answer import Answer, Method, Options
from markovrel.model.questions.observables import EACH_STATE, IS_DOWN
from markovrel.model.questions.query import Question, Read, Time
from markovrel.model.system import Part, System
from markovrel.model.valuation import Valuation
from markovrel.solvers.symbolic.writing.conventions import Conventions
from markovrel.solvers.symbolic.writing.readability import effort
from markovrel.statespace.build import Budget, ChainCache
from markovrel.statespace.graph_checks import GraphChecks
from markovrel.statespace.reduction.one_part import part_alone, part_named, part_title, renaming, without_path
from markovrel.statespace.reduction.orbits import StateCounts, count_by_orbits
from markovrel.statespace.validate import validate_delays
from markovrel.support.diagnostics import Declined, Diagnostic, InputError, LimitError
from markovrel.support.limits import MAX_SIMULATED_STATES
from markovrel.support.options import flag

__all__ = ["part_alone", "part_named", "part_title"]  # the figures of one part need them

SHADING_RTOL = 0.02  # of probabilities that are simulated for a diagram
# Beyond these empirical limits, ``check`` does not try to count the lumped states of a model of modules.
_MOST_MERGED_STATES = 100_000
_MOST_MERGED_MODULES = 5_000


def whole_graph(instance: Instance) -> StateGraph:
    return StateGraph(instance.chain(), instance.valuation)


def state_graph(instance: Instance, purpose: str) -> StateGraph:
    """The whole graph, if it is small enough to be listed for that purpose."""
    return StateGraph(instance.listable_chain(purpose), instance.valuation)


def shown_graph(instance: Instance, most_states: int) -> tuple[StateGraph, list[Diagnostic]]:
    """The graph for a diagram or equations, and its warnings. Like parts are lumped if the graph is large."""
    try:
        if instance.system.variables:
            ChainCache(instance.system, Budget(most_states)).get(WHOLE_GRAPH)
    except LimitError:
        graph = lumped_graph(instance)
    else:
        graph = whole_graph(instance)
    return graph, [*instance.system.warnings, *GraphChecks(graph.chain, instance.valuation).warnings()]


def _warnings(instance: Instance, requirements: BuildRequirements) -> list[Diagnostic]:
    analysis = ChainAnalysis(instance.chain(requirements), requirements)
    return [*instance.system.warnings, *analysis.warnings(instance.valuation)]


class JumpProbability(NamedTuple):
    source: str
    target: str
    probability: float | None
    formula: Expr


@dataclass(frozen=True)
class Summary:
    """What ``check`` reports."""

    valuation: Valuation
    counts: dict[str, int]
    warnings: list[Diagnostic]
    modules: list[ModuleSize]
    jumps: list[JumpProbability] | None


def summarise(instance: Instance, *, with_jumps: bool = False) -> Summary:
    validate_delays(instance.valuation)
    jumps = list(jump_probabilities(instance)) if with_jumps else None
    counts: dict[str, int] = {}
    modules: list[ModuleSize] = []
    if instance.budget.reduce and len(instance.decomposition.partition().modules) > 1:
        counts, modules = _counts_of_modules(instance)
    if not (modules and has_modules(instance)):
        return Summary(instance.valuation, *count_states(instance), modules, jumps)
    with suppress(LimitError):
        few = Instance(instance.spec, Budget(_MOST_MERGED_STATES), instance.set_names, prepare=instance.prepare)
        if len(modules) <= _MOST_MERGED_MODULES and (orbits := _orbits(few)) is not None:
            counts["merged_states"] = int(orbits[0].graph.live.sum())
    warnings = [*instance.system.warnings, *module_warnings(instance.decomposition, instance.valuation)]
    return Summary(instance.valuation, counts, warnings, modules, jumps)


def _counts_of_modules(instance: Instance) -> tuple[dict[str, int], list[ModuleSize]]:
    """The counts of the whole graph and the sizes of the modules; empty if they cannot be counted apart."""
    runs: dict[Strategy, Callable[[], tuple[dict[str, int], list[ModuleSize]]]] = {
        MODULES: lambda: count_from_modules(instance.decomposition, instance.valuation.with_stand_ins()),
        ONE_CHAIN: lambda: ({}, []),
    }
    return first_for_one(
        NUMBERS, runs, instance.system, Question(Read("", IS_DOWN), []), "the states cannot be counted"
    )


def _orbits(instance: Instance) -> tuple[StateCounts, BuildRequirements] | None:
    system = instance.system
    if not (system.variables and instance.budget.reduce):
        return None
    downs = [condition for condition in (system.down, *(phase.down for phase in system.phases)) if condition]
    requirements = BuildRequirements(observed=tuple(downs))
    counts = count_by_orbits(system, requirements, lambda: StateGraph(instance.chain(requirements), instance.valuation))
    return None if counts is None else (counts, requirements)


def count_states(instance: Instance) -> tuple[dict[str, int], list[Diagnostic]]:
    """Counts of the whole reachable graph. Symmetric states are counted without being listed, where that is sound."""
    orbits = _orbits(instance)
    (graph, states, transitions), requirements = orbits or (StateCounts.unmerged(whole_graph(instance)), WHOLE_GRAPH)
    counts = {"states": states.sum(), "transitions": None if transitions is None else transitions.sum()}
    counts["up_states"] = (states * ~graph.down).sum()
    if orbits:
        counts["merged_states"] = graph.live.sum()
    return {name: int(count) for name, count in counts.items() if count is not None}, _warnings(instance, requirements)


def jump_probabilities(instance: Instance) -> Iterator[JumpProbability]:
    """The embedded jump chain: each edge's rate divided by the exit rate of its source."""
    if instance.system.has_delays:
        raise InputError(f"{flag('--jumps')} divides rates, and a delay has none", hint="leave it out")
    chain = instance.listable_chain("listing the jumps")
    flow = StateGraph(chain, instance.valuation).rates
    jumps = []
    for source in range(chain.size):
        rates = flow.merged(source)
        scale = apply("inv", apply("add", *rates.values()))
        jumps += [
            (source, target, ONE if len(rates) == 1 else apply("mul", rate, scale)) for target, rate in rates.items()
        ]
    for (source, target, expr), value in zip(jumps, instance.valuation.known_floats([expr for _, _, expr in jumps])):
        yield JumpProbability(chain.names[source], chain.names[target], value, expr)


def lumped_graph(instance: Instance) -> StateGraph:
    """The graph in which parts that no down set and no label tells apart are lumped."""
    system = instance.system
    sets = [system.down, *(phase.down for phase in system.phases), *system.labels.values()]
    return StateGraph(instance.chain(BuildRequirements(observed=tuple(filter(None, sets)))), instance.valuation)


def symbols_without_path(system: System, part: Part) -> Callable[[Expr], Expr]:
    """A function that drops a part's path from the names in a rate."""
    rates = [rule.rate for rule in system.transitions.rules if any(v in part.variables for v, _ in rule.updates)]
    return renaming(without_path(part, [*leaves(rates, "param"), *leaves(rates, "let")]))


def state_probabilities(instance: Instance, graph: StateGraph, time: Time) -> tuple[np.ndarray, bool]:
    """The probability of each state, for shading a diagram, and whether any of them is simulated."""
    question = Question(Read("probabilities", EACH_STATE), [time])
    chain = graph.chain

    def simulated() -> list[Answer]:
        sampled = answers_to(instance, [question], Options(SHADING_RTOL, Method.SIMULATION))
        if not all(answer.reached.all() for answer in sampled):
            raise Declined("some states are too rare to be simulated")
        return sampled

    runs = {ONE_CHAIN: lambda: ChainAnalysis(chain, WHOLE_GRAPH).answers([question], graph.valuation, Options(1e-4))}
    if not chain.is_reduced and chain.size <= MAX_SIMULATED_STATES:
        runs[SIMULATION] = simulated
    hint = f"leave out {flag('-t')}; `solve {flag('-m', 'probability')}:X` simulates one set of states"
    failure = "the states cannot be shaded by their probabilities"
    answers = first_for_one(NUMBERS, runs, instance.system, question, failure, hint)
    return np.array([answer.values[0] for answer in answers]), any(answer.sampling for answer in answers)


def simplifier(valuation: Valuation, index: Expr | None = None) -> Callable[[Expr], Expr]:
    """A function that writes a rate in lowest terms, where that is easier to read: λ(1 − β) + λβ is λ.

    ``index`` counts the states of a birth-death chain, so it is less than the chain's length.
    """

    def typical(expr: Expr) -> float:
        if expr is index:
            return 10.0
        if expr.uses & (STATE | TIME) or not valuation.parameters().keys() >= set(leaves([expr], "param")):
            return 100.0  # a size that is kept as a symbol
        [value] = valuation.known_floats([expr])
        return 0.5 if value is None else value

    @cache
    def conventions() -> Conventions:
        return Conventions([rate for rate in valuation.system.transitions.rates if not rate.uses & TIME], typical)

    @cache
    def simplified(rate: Expr) -> Expr:
        if not any(part.op in ("add", "inv") for part in postorder([rate], lambda part: part.op != "let")):
            return rate
        from markovrel.solvers.symbolic.writing.wording import cancelled

        # Multiplying out gains little, and loses what the factors mean: (n − 1)λ.
        shorter = min(rate, cancelled(rate, conventions()), key=effort)
        factored = cancelled(rate, conventions(), always=True)
        if shorter.op == "add" and factored.op == "mul" and effort(factored) <= effort(shorter) + 1:
            return factored
        return shorter

    return simplified
