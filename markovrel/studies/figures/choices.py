"""The figures that could show a model, from the most complete to the simplest. The first that reads well is drawn."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache

from markovrel.analysis.graphs import lumped_graph, shown_graph, simplifier, state_probabilities
from markovrel.analysis.instance import Instance
from markovrel.analysis.keeping import keeping
from markovrel.expressions.arithmetic import evaluate, exact_value, substitute
from markovrel.expressions.expr import Expr, Undefined, node, number
from markovrel.model.ladder import Ladder
from markovrel.model.query import Time
from markovrel.model.state_graph import StateGraph
from markovrel.model.valuation import Valuation
from markovrel.studies.figures.figure import Figure, Note, duration
from markovrel.studies.figures.of_chain import figure_of
from markovrel.studies.figures.of_ladder import ladder_figure
from markovrel.studies.figures.simplification import (
    Simplify,
    with_event_notes,
    with_lumping,
    with_one_down_state,
    with_stubs,
)
from markovrel.support.diagnostics import Diagnostic, InputError
from markovrel.support.limits import MAX_DRAWN_STATES

MOST_STATES = 32
_FEWER = (12, 9, 6, 3)


@dataclass(frozen=True)
class FigureRequest:
    show: int | None = None  # the greatest number of states
    full: bool = False
    values: bool = False
    time: Time | None = None
    keep: str | None = None


def figures_for(instance: Instance, request: FigureRequest) -> tuple[Iterator[Figure], list[Diagnostic]]:
    kept = instance if request.keep is None else keeping(instance, request.keep)
    simplify = _with_values(instance.valuation, request.keep) if request.values else simplifier(instance.valuation)
    if isinstance(kept, Ladder):
        if request.time is not None:
            raise InputError("a ladder of any length has no probabilities to show", hint="leave out -t or --keep")
        return iter([ladder_figure(kept, simplify)]), list(instance.system.warnings)
    most = request.show or (MAX_DRAWN_STATES if request.full else MOST_STATES)
    graph, warnings = shown_graph(kept, most)
    return _figures(kept, graph, request, simplify, most), warnings


def _with_values(valuation: Valuation, kept: str | None) -> Simplify:
    known = {node("param", value=name): value for name, value in valuation.parameters().items() if name != kept}
    values = {name: number(value) for name, value in known.items() if not isinstance(value, Undefined)}

    def as_number(rate: Expr) -> Expr:
        [found] = substitute([rate], values, inline=True)
        value = None if found.uses else evaluate(found)
        return found if value is None or isinstance(value, Undefined) else number(Fraction(f"{float(value):.4g}"))

    return as_number


def _about_shading(time: Time | None, unit: str) -> list[Note]:
    if time is None:
        return []
    when = ["in the long run"] if time == math.inf else ["at ", *duration(number(exact_value(time)), unit)]
    return [["Numbers and shades are probabilities ", *when, ". Down states have two rims."]]


def _figures(
    instance: Instance, graph: StateGraph, request: FigureRequest, simplify: Simplify, most: int
) -> Iterator[Figure]:
    chances = cache(lambda own: None if request.time is None else state_probabilities(graphs[own], request.time))
    graphs = [graph]

    def drawn(own: int, count: int, loss: float) -> Figure:
        figure = figure_of(graphs[own], simplify, count, chances(own))
        return replace(figure, loss=loss, notes=[*figure.notes, *_about_shading(request.time, instance.system.unit)])

    if request.full:
        yield drawn(0, most, 0)
        return
    if graph.chain.size <= most or request.show:
        yield from _variants(drawn(0, most, 0), simplify)
    if instance.system.variables and not graph.chain.is_reduced and lumped_graph(instance).chain.is_reduced:
        graphs.append(lumped_graph(instance))
        yield from _variants(drawn(-1, most, 1), simplify)
    if most < graphs[-1].chain.size <= MAX_DRAWN_STATES and not request.show:
        simpler = with_one_down_state(drawn(-1, MAX_DRAWN_STATES, 0), simplify)
        if simpler is not None and len(simpler.states) <= most:
            yield from _variants(simpler, simplify)
    for step, count in enumerate(() if request.show else _FEWER):
        if count < graphs[-1].chain.size:
            yield from _variants(drawn(-1, count, (30 if graphs[-1].chain.size <= most else 12) + 2 * step), simplify)


def _variants(figure: Figure, simplify: Simplify) -> Iterator[Figure]:
    """Each simplification of the states is tried with the simplifications of the arrows."""
    for base in _with_fewer_states(figure, simplify):
        yield base
        noted = with_event_notes(base)
        yield from filter(None, [noted, with_stubs(noted or base)])


def _with_fewer_states(figure: Figure, simplify: Simplify) -> Iterator[Figure]:
    yield figure
    yield from filter(None, [with_lumping(figure, simplify)])
    if (until_failure := with_one_down_state(figure, simplify)) is not None:
        yield until_failure
        yield from filter(None, [with_lumping(until_failure, simplify)])
