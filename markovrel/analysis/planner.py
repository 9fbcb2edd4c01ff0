"""The planner: picks the Analysis for some questions, and records why."""

from collections.abc import Sequence

from markovrel.analysis.chain_analysis import ChainAnalysis
from markovrel.analysis.instance import Instance
from markovrel.analysis.interface import Analysis
from markovrel.analysis.requirements import requirements_of
from markovrel.expressions.expr import FALSE
from markovrel.model.answer import Answer, Options
from markovrel.model.query import Quantity, Query, Question
from markovrel.model.state_graph import StateGraph
from markovrel.model.valuation import Valuation


def plan(
    instance: Instance, questions: Sequence[Question], options: Options, valuation: Valuation | None = None
) -> Analysis:
    queries = [question.query for question in questions]
    if any(query.observable.kind == Quantity.EACH_STATE for query in queries):
        instance.listable_chain("listing every probability")
    requirements = requirements_of(instance.system, queries)
    chain = instance.chain(requirements, valuation)
    reasons = ["interchangeable parts are lumped"] if chain.is_reduced else []
    if requirements.stop is not FALSE:
        reasons.append("absorbing states are not left")
    options.record("the model", f"one chain of {chain.size:,} states", "; ".join(reasons) or "it is the whole graph")
    return ChainAnalysis(chain, requirements)


def answers_to(
    instance: Instance, questions: Sequence[Question], options: Options, valuation: Valuation | None = None
) -> list[Answer]:
    return plan(instance, questions, options, valuation).answers(questions, valuation or instance.valuation, options)


def can_recover(instance: Instance, availability: Query) -> bool:
    """Whether some move leads from a down state to an up one."""
    graph = StateGraph(instance.chain(requirements_of(instance.system, [availability])), instance.valuation)
    return any(
        (edges.spread(graph.down) & ~graph.down[edges.targets]).any() for edges in (graph.rates, *graph.event_matrices)
    )
