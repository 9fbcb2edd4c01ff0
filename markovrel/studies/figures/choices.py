"""The figures that could show a model, from the most complete to the simplest. The first that reads well is drawn."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum, auto
from fractions import Fraction
from functools import cache

import numpy as np

from markovrel.analysis.formulas.keeping import keeping
from markovrel.analysis.graphs import (
    SHADING_RTOL,
    lumped_graph,
    part_alone,
    part_named,
    shown_graph,
    simplifier,
    state_probabilities,
)
from markovrel.analysis.instance import Instance
from markovrel.expressions.arithmetic import evaluate, exact_value, substitute
from markovrel.expressions.expr import Expr, Undefined, node, number
from markovrel.model.chains.birth_death import BirthDeathChain
from markovrel.model.chains.state_graph import StateGraph
from markovrel.model.logic.dynamic_gates import DynamicStructures, has_dynamic_gates
from markovrel.model.logic.networks import connections_in
from markovrel.model.logic.structure import is_coherent
from markovrel.model.questions.query import Time
from markovrel.model.system import System
from markovrel.model.valuation import Valuation
from markovrel.studies.figures.figure import Figure, Note, duration
from markovrel.studies.figures.of_birth_death import birth_death_figure, long_chain_figure
from markovrel.studies.figures.of_chain import figure_of
from markovrel.studies.figures.of_network import NetworkFigure, network_figure, network_names
from markovrel.studies.figures.of_part import coupled_figure
from markovrel.studies.figures.of_structure import StructureFigure, structure_figure, top_gate
from markovrel.studies.figures.simplification import (
    EXPECTED_WHOLE,
    HIDING_LOSS,
    Simplify,
    with_event_notes,
    with_jumps_listed,
    with_lumping,
    with_one_down_state,
    with_stubs,
)
from markovrel.support.diagnostics import Diagnostic, InputError
from markovrel.support.limits import MAX_DRAWN_STATES
from markovrel.support.options import command, flag

MOST_STATES = 32  # that a diagram shows, unless the user asks for more
_FEWER = (12, 9, 6, 3)  # the numbers of states that are tried in turn, with a gap for the rest


class View(StrEnum):
    BLOCKS = auto()
    TREE = auto()
    STATES = auto()
    NETWORK = auto()


@dataclass(frozen=True)
class FigureRequest:
    """The user's options for what a diagram shows."""

    show: int | None = None  # the greatest number of states
    full: bool = False
    values: bool = False
    time: Time | None = None
    keep: tuple[str, ...] = ()
    view: View | None = None  # None: whichever suits the model and the other options
    part: str | None = None
    gate: str | None = None
    depth: int | None = None
    importances: Callable[[], Mapping[str, float]] | None = None  # of the parts, for the widths of a network's lines

    @property
    def state_options(self) -> list[str]:
        """The options that were given and that apply only to a state graph."""
        given = {
            flag("--show"): self.show,
            flag("--values"): self.values or None,
            flag("-t"): self.time,
            flag("--keep"): self.keep or None,
        }
        return [option for option, value in given.items() if value is not None]

    @property
    def structure_options(self) -> list[str]:
        """The options that were given and that apply only to blocks or a tree."""
        given = {flag("--gate"): self.gate, flag("--depth"): self.depth}
        return [option for option, value in given.items() if value is not None]


def figures_for(
    instance: Instance, request: FigureRequest
) -> tuple[Iterator[Figure | StructureFigure | NetworkFigure], list[Diagnostic]]:
    """Return the figures to choose from, and the warnings.

    By default a network is drawn as itself. Another model of parts is drawn as blocks, or as a tree if blocks cannot
    show it. Any other shows its states.
    """
    system = instance.system
    view = request.view
    if (network := _network(system, request)) is not None:
        return iter([network]), list(system.warnings)
    if view is None and not request.structure_options:
        is_structure = bool(system.parts) and system.has_down and request.part is None and not request.state_options
    else:
        is_structure = view != View.STATES
    if is_structure and view is None and instance.spec.is_static_tree:
        request = replace(request, view=View.TREE)
    if misfits := request.state_options if is_structure else request.structure_options:
        kind = "a state graph" if is_structure else "blocks or a tree"
        raise InputError(
            f"{misfits[0]} is only for {kind}", hint=f"leave it out, or choose the picture with {flag('--as')}"
        )
    if is_structure:
        return iter([_structure(system, request)]), list(system.warnings)
    return _states(instance, request)


def _network(system: System, request: FigureRequest) -> NetworkFigure | None:
    """Return the figure of a network, or None if the model or the options call for another picture."""
    is_demanded = request.view == View.NETWORK or request.importances is not None
    misfits = [*request.state_options, *request.structure_options]
    if request.view not in (None, View.NETWORK):
        misfits.append(flag("--as", request.view))
    names = network_names(system, only_read=request.part is None and not is_demanded and system.has_down)
    names = [name for name in names if request.part in (None, name)]
    if is_demanded and not names:
        missing = "the model has no network" if request.part is None else f"'{request.part}' is no network"
        raise InputError(missing, hint=f"{flag('--as', 'network')} and {flag('--importance')} draw a 'network' block")
    if is_demanded and misfits:
        raise InputError(f"{misfits[0]} is not for the picture of a network", hint="leave it out")
    if misfits or not names:
        return None
    if (count := len(connections_in([system.definitions[f"{names[0]}.connected"]])[-1].args)) > 3 * MAX_DRAWN_STATES:
        raise InputError(f"a picture has a limit of {3 * MAX_DRAWN_STATES:,} links and nodes, and this has {count:,}")
    figure = network_figure(system, names[0], request.importances() if request.importances else None)
    if names[1:]:
        others = f"This is the network {names[0]}. Not shown: {', '.join(names[1:])}."
        return replace(figure, notes=[*figure.notes, others])
    return figure


def _structure(system: System, request: FigureRequest) -> StructureFigure:
    if request.depth is not None and request.depth < 1:
        raise InputError(f"the depth must be at least 1, not {request.depth}")
    if request.part is not None and request.gate is not None:
        raise InputError(f"{flag('--part')} and {flag('--gate')} each name the top of the picture, so give only one")
    if request.part is not None and (part := part_named(system, request.part)).down is None:
        raise InputError(f"the part '{part.name}' has no down set", hint=f"draw it {flag('--as', 'states')}")
    name = request.gate if request.part is None else part.name
    if request.view != View.BLOCKS and has_dynamic_gates(system):
        gates = DynamicStructures(system)
        top = top_gate(system, name, gates)
        return structure_figure(system, top, gates.asides(), is_tree=True, depth=request.depth, full=request.full)
    top = top_gate(system, name)
    if request.view == View.BLOCKS and not is_coherent(top):
        raise InputError(
            "blocks cannot show a system that is down because something works", hint=f"draw it {flag('--as', 'tree')}"
        )
    is_tree = request.view == View.TREE or not is_coherent(top)
    return structure_figure(system, top, is_tree=is_tree, depth=request.depth, full=request.full)


def _states(instance: Instance, request: FigureRequest) -> tuple[Iterator[Figure], list[Diagnostic]]:
    kept = keeping(instance, request.keep)

    def simplifier_for(valuation: Valuation) -> Simplify:
        return _with_values(valuation, request.keep) if request.values else simplifier(valuation)

    simplify = simplifier_for(instance.valuation)
    if isinstance(kept, BirthDeathChain):
        kept.require_whole("a diagram")
        if request.time is not None:
            raise InputError(
                "a birth-death chain of any length has no probabilities to show",
                hint=f"leave out {flag('-t')} or {flag('--keep')}",
            )
        if request.part is not None:
            raise InputError(
                "a birth-death chain of any length has no parts to show",
                hint=f"leave out {flag('--part')} or {flag('--keep')}",
            )
        return iter([birth_death_figure(kept, simplify)]), list(instance.system.warnings)
    most = request.show or (MAX_DRAWN_STATES if request.full else MOST_STATES)
    if request.part is not None:
        part = part_named(kept.system, request.part)
        if (alone := part_alone(kept.system, part)) is None:
            if request.time is not None:
                hint = f"leave out {flag('-t')}, or ask {command('solve')} for the probability of one of its states"
                raise InputError(f"'{part.name}' depends on other parts, so its states cannot be shaded", hint=hint)
            return iter([coupled_figure(kept.system, part, simplify, most)]), list(kept.system.warnings)
        kept = kept.of_subsystem(alone)
        simplify = simplifier_for(kept.valuation)
    graph, warnings = shown_graph(kept, most)
    is_plain = not request.state_options and not request.full and request.part is None
    if is_plain and graph.chain.size > most and (ladder := long_chain_figure(kept, graph.chain.size, simplify)):
        return iter([ladder]), warnings
    return _figures(kept, graph, request, simplify, most), warnings


def _with_values(valuation: Valuation, kept: Sequence[str]) -> Simplify:
    """Return a function that puts the parameters' values into a rate, except for the ``kept`` parameters."""
    known = {node("param", value=name): value for name, value in valuation.parameters().items() if name not in kept}
    values = {name: number(value) for name, value in known.items() if not isinstance(value, Undefined)}

    def as_number(rate: Expr) -> Expr:
        [substituted] = substitute([rate], values, inline=True)
        value = None if substituted.uses else evaluate(substituted)
        if value is None or isinstance(value, Undefined):
            return substituted
        return number(Fraction(f"{float(value):.4g}"))

    return as_number


def _about_shading(time: Time | None, unit: str) -> list[Note]:
    if time is None:
        return []
    when = ["in the long run"] if time == math.inf else ["at ", *duration(number(exact_value(time)), unit)]
    return [["Numbers and shades are probabilities ", *when, ". Down states have two rims."]]


def _figures(
    instance: Instance, graph: StateGraph, request: FigureRequest, simplify: Simplify, most: int
) -> Iterator[Figure]:
    """Yield the whole graph, then the lumped one, then that up to the first failure, and then ever fewer states."""
    graphs = [graph]  # the lumped graph follows, if there is one
    whole, smallest = 0, -1
    time = request.time

    @cache
    def shading(index: int) -> tuple[np.ndarray | None, bool]:
        return (None, False) if time is None else state_probabilities(instance, graphs[index], time)

    def drawn(index: int, count: int, loss: float) -> Figure:
        probabilities, is_simulated = shading(index)
        figure = figure_of(graphs[index], simplify, count, probabilities)
        notes = [*figure.notes, *_about_shading(time, instance.system.unit)]
        if is_simulated:
            notes.append([f"They are simulated, to within {SHADING_RTOL:.0%} of each."])
        return replace(figure, loss=loss, notes=notes)

    if request.full:
        yield drawn(whole, most, loss=0)
        return
    if graph.chain.size <= min(most, len(instance.system.pins)):  # each state has been given its place
        yield from _with_fewer_arrows(drawn(whole, most, loss=0))
        return
    if graph.chain.size <= most or request.show:
        yield from _variants(drawn(whole, most, loss=0), simplify)
    if instance.system.variables and not graph.chain.is_reduced and lumped_graph(instance).chain.is_reduced:
        graphs.append(lumped_graph(instance))
        yield from _variants(drawn(smallest, most, loss=1), simplify)
    if request.show:
        return
    size = graphs[smallest].chain.size
    if most < size <= MAX_DRAWN_STATES:
        until_failure = with_one_down_state(drawn(smallest, MAX_DRAWN_STATES, loss=0), simplify)
        if until_failure is not None and len(until_failure.states) <= most:
            yield from _variants(until_failure, simplify)
    gap_loss = 30 if size <= most else 12  # a gap costs more where all states could have been shown
    if size <= EXPECTED_WHOLE:
        gap_loss = HIDING_LOSS
    for step, count in enumerate(_FEWER):
        if count < size:
            yield from _variants(drawn(smallest, count, loss=gap_loss + 2 * step), simplify)


def _variants(figure: Figure, simplify: Simplify) -> Iterator[Figure]:
    """Each simplification of the states is tried with the simplifications of the arrows."""
    for base in _with_fewer_states(figure, simplify):
        yield from _with_fewer_arrows(base)


def _with_fewer_arrows(figure: Figure) -> Iterator[Figure]:
    yield figure
    noted = with_event_notes(figure)
    yield from filter(None, [noted, with_stubs(noted or figure), with_jumps_listed(noted or figure)])


def _with_fewer_states(figure: Figure, simplify: Simplify) -> Iterator[Figure]:
    yield figure
    yield from filter(None, [with_lumping(figure, simplify)])
    if (until_failure := with_one_down_state(figure, simplify)) is not None:
        yield until_failure
        yield from filter(None, [with_lumping(until_failure, simplify)])
