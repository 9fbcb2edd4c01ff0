"""A model's state graph, for those who list or draw it."""

from collections.abc import Callable
from functools import cache

import numpy as np

from markovrel.analysis.chains.whole import ChainAnalysis
from markovrel.analysis.instance import WHOLE_GRAPH, Instance
from markovrel.analysis.planning.first_of import first_for_one
from markovrel.analysis.planning.planner import answers_to
from markovrel.analysis.planning.strategies import NUMBERS, ONE_CHAIN, SIMULATION
from markovrel.expressions.expr import Expr, leaves, postorder
from markovrel.expressions.operations import STATE, TIME
from markovrel.model.chains.chain import BuildRequirements
from markovrel.model.chains.state_graph import StateGraph
from markovrel.model.questions.answer import Answer, Method, Options
from markovrel.model.questions.observables import EACH_STATE
from markovrel.model.questions.query import Question, Read, Time
from markovrel.model.system import Part, System
from markovrel.model.valuation import Valuation
from markovrel.solvers.symbolic.writing.conventions import Conventions
from markovrel.solvers.symbolic.writing.readability import effort
from markovrel.statespace.build import Budget, ChainCache
from markovrel.statespace.graph_checks import GraphChecks
from markovrel.statespace.reduction.one_part import part_alone, part_named, part_title, renaming, without_path
from markovrel.support.diagnostics import Declined, Diagnostic, LimitError
from markovrel.support.limits import MAX_SIMULATED_STATES
from markovrel.support.options import flag

__all__ = ["part_alone", "part_named", "part_title"]  # the figures of one part need them

SHADING_RTOL = 0.02  # of probabilities that are simulated for a diagram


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


def chain_warnings(instance: Instance, requirements: BuildRequirements) -> list[Diagnostic]:
    analysis = ChainAnalysis(instance.chain(requirements), requirements)
    return [*instance.system.warnings, *analysis.warnings(instance.valuation)]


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
