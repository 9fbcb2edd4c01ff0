"""The planner: picks the Analysis for some questions, and records why."""

from collections.abc import Sequence
from contextlib import suppress

from markovrel.analysis.chains.truncated import TruncationAnalysis, instead_of_chain, may_truncate
from markovrel.analysis.chains.whole import ChainAnalysis
from markovrel.analysis.instance import Instance
from markovrel.analysis.measuring.interface import Analysis
from markovrel.analysis.planning.requirements import requirements_at, requirements_of
from markovrel.expressions.arithmetic import literal
from markovrel.expressions.expr import FALSE, TRUE, ZERO, Expr, Variable, node
from markovrel.model.chains.state_graph import StateGraph
from markovrel.model.questions.answer import Answer, Method, Options
from markovrel.model.questions.query import Quantity, Query, Question
from markovrel.model.system import System
from markovrel.model.valuation import Valuation
from markovrel.statespace.reduction.modules import valuations_of, variables_in
from markovrel.support.diagnostics import InputError, TooLarge

# Up to so many combinations of values, one chain is the quicker way.
_LEAST_SPLIT, _LEAST_SCHEDULED, _LEAST_AGEING, _LEAST_STATIC = 256, 128, 16, 8
_TELLING_STATES = 20_000


def has_modules(instance: Instance) -> bool:
    """Whether the model falls into independent modules, and is large enough to gain from that."""
    system = instance.system
    if instance.budget.reduce and system.parts and system.ages:
        from markovrel.analysis.modular.small_modules import delayed

        if any(map(delayed, system.transitions.rates)):
            return True  # a rate may be unbounded where it sets in, and only its closed form keeps the digits
    if not (instance.budget.reduce and len(system.variables) > 1):
        return False
    least = _LEAST_AGEING if system.ages else _LEAST_SPLIT if system.is_homogeneous else _LEAST_SCHEDULED
    least = 1 if system.has_delays else _LEAST_STATIC if instance.spec.is_static_tree else least
    is_large = valuations_of(system.variables) > min(least, instance.budget.max_states or least)
    return is_large and len(instance.splitting.partition((), True).modules) > 1


def plan(
    instance: Instance, questions: Sequence[Question], options: Options, valuation: Valuation | None = None
) -> Analysis:
    if options.method == Method.SIMULATION:
        from markovrel.analysis.simulation.analysis import SimulationAnalysis

        options.record("the model", Method.SIMULATION, "it is asked for by name")
        return SimulationAnalysis(instance)
    queries = [question.query for question in questions]
    if any(query.observable.kind == Quantity.EACH_STATE for query in queries):
        if options.method == Method.TRUNCATION:
            raise InputError("truncation cannot list every probability", hint="ask for that of a set of states")
        instance.listable_chain("listing every probability")
    elif options.method == Method.TRUNCATION:
        if not instance.system.variables:
            raise InputError("truncation is for rules and parts, and this model lists its states")
        return TruncationAnalysis(instance.system, instance.budget, "it is asked for by name")
    elif has_modules(instance):
        from markovrel.analysis.modular.analysis import ModularAnalysis, ModulesOrTruncation

        modular = ModularAnalysis(instance.splitting, valuation or instance.valuation, queries)
        return ModulesOrTruncation(modular) if may_truncate(instance.budget, options) else modular
    requirements = requirements_at(instance.system, queries, valuation or instance.valuation)
    try:
        chain = instance.chain(requirements, valuation)
    except TooLarge as problem:
        return instead_of_chain(problem, instance.system, instance.budget, options)
    reasons = ["interchangeable parts are lumped"] if chain.is_reduced else []
    if chain.forgets:
        reasons.append("what can no longer matter is forgotten")
    if requirements.stop is not FALSE:
        reasons.append("absorbing states are not left")
    options.record("the model", f"one chain of {chain.size:,} states", "; ".join(reasons) or "it is the whole graph")
    return ChainAnalysis(chain, requirements)


def answers_to(
    instance: Instance, questions: Sequence[Question], options: Options, valuation: Valuation | None = None
) -> list[Answer]:
    """By the method that is planned. ``answers_by_any_method`` goes on to simulate what that cannot answer."""
    return plan(instance, questions, options, valuation).answers(questions, valuation or instance.valuation, options)


def can_recover(instance: Instance, availability: Query, method: Method = Method.AUTO) -> bool:
    """Whether some move leads from a down state to an up one. Where the chain is not built, the rules tell."""
    system = instance.system
    if method in (Method.SIMULATION, Method.TRUNCATION) and valuations_of(system.variables) > _TELLING_STATES:
        return _may_recover(system)
    try:
        if has_modules(instance):
            from markovrel.analysis.modular.bounds import Inseparable
            from markovrel.analysis.modular.structure import modules_can_recover

            with suppress(Inseparable):
                return modules_can_recover(instance.splitting, instance.valuation)
        chain = instance.chain(requirements_of(system, [availability]))
    except TooLarge:
        return _may_recover(system)
    graph = StateGraph(chain, instance.valuation)
    is_up = chain.space.holds(TRUE) & ~graph.down
    return any(
        (edges.spread(graph.down) & is_up[edges.targets]).any() for edges in (graph.rates, *graph.event_matrices)
    )


def _may_recover(system: System) -> bool:
    """Whether a variable that the down set reads can move both ways."""
    read = set(variables_in(filter(None, [system.down, *(phase.down for phase in system.phases)])))
    blocks = [system.transitions, *(event.transitions for event in system.events), *system.instants]
    ways = {
        (variable, way)
        for block in blocks
        for rule in block.rules
        if rule.rate is not ZERO
        for variable, value in rule.updates
        if variable in read
        for way in _ways(variable, value)
    }
    return any((variable, -way) in ways for variable, way in ways)


def _ways(variable: Variable, value: Expr) -> tuple[int, ...]:
    """1 if the update may raise the variable, and -1 if it may lower it. A return to the start undoes either."""
    own, step = node("var", value=variable), None
    if not (value.args or value.uses):
        step = literal(value) - variable.initial
    elif value.op == "add" and len(value.args) == 2 and own in value.args:
        step = next((arg.value for arg in value.args if arg.op == "number"), None)
    return (1, -1) if not step else (1,) if step > 0 else (-1,)
