"""What a model takes for granted, read off its rates, its events and its graph."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from markovrel.analysis.formulas.factors import few_names, part_names
from markovrel.analysis.instance import WHOLE_GRAPH, Instance
from markovrel.analysis.modular.structure import member_names
from markovrel.expressions.expr import Expr, Undefined, leaves
from markovrel.expressions.operations import STATE, TIME
from markovrel.language.editing.spellings import Spellings
from markovrel.model.chains.connectivity import adjacency, components
from markovrel.model.chains.state_graph import StateGraph
from markovrel.model.submodel import measured_parameters
from markovrel.model.system import System
from markovrel.statespace.build import Budget, ChainCache
from markovrel.statespace.reduction.modules import variables_in
from markovrel.support.diagnostics import Error

# The graphs of so many modules, each of so many states, are searched for repairs. Both limits are empirical.
_MOST_MODULES = 100
_MOST_STATES = 5_000
_ALWAYS, _PARTLY, _NEVER = range(3)  # how far the moves of a chain can be undone


def assumptions_of(instance: Instance, spellings: Spellings) -> list[tuple[str, str]]:
    """The assumptions of a model, as pairs of a topic and its text."""
    topics = {
        "rates": _rates(instance.system),
        "independence": _independence(instance),
        "repair": _repair(instance),
        "crews and stores": _resources(instance.system),
        "tests": _tests(instance, spellings),
        "timing": _timing(instance.system),
        "submodels": _submodels(instance.system),
        "data": _data(instance.system),
    }
    return [(topic, text) for topic, sentences in topics.items() if (text := " ".join(sentences))]


def _rates(system: System) -> Iterator[str]:
    if system.ages:
        yield "Some rates change with the age of the system."
    if laws := list(dict.fromkeys(clock.law for clock in leaves(system.transitions.rates, "delay"))):
        yield f"Some moves follow a delay ({few_names(laws)}), whose clock starts when the move becomes possible."
    if system.ages or laws:
        yield "Any other rate is constant."
    elif system.in_steps:
        yield "Time passes in steps. Each move has a constant probability in a step, and age plays no part."
    elif system.transitions.rates:
        phases = [*system.phases, *system.repeated_phases]
        within = " within each phase" if any(phase.overrides for phase in phases) else ""
        yield f"Rates are constant{within}: times to failure and repair are exponential, and age plays no part."


def _independence(instance: Instance) -> Iterator[str]:
    system, partition = instance.system, instance.decomposition.partition()
    if system.variables and len(partition.modules) > 1:
        groups = [" + ".join(_shortened(member_names(partition, module))) for module in partition.modules]
        yield f"These fail and recover independently of each other: {few_names(groups)}."
        yield "Common causes and shared repairers count only where the model states them."
        if any(" + " in group for group in groups):
            yield "Those joined by + depend on each other as the model's rules say."
    else:
        yield "Only the moves in the model happen: a common cause or a shared repairer counts only if it is written."


def _shortened(names: Sequence[str]) -> Sequence[str]:
    return names if len(names) <= 4 else [*names[:2], "…", names[-1]]


def _return_to_start(system: System, instance: Instance) -> int:
    graph = StateGraph(ChainCache(system, Budget(_MOST_STATES)).get(WHOLE_GRAPH), instance.valuation)
    count = len(np.unique(components(adjacency(graph.all_moves))[0][graph.live]))
    if count == graph.live.sum():  # each state is a strongly connected component by itself
        return _NEVER
    return _ALWAYS if count == 1 else _PARTLY


def _repair(instance: Instance) -> Iterator[str]:
    system, partition = instance.system, instance.decomposition.partition()
    kinds: dict[int, list[str]] = defaultdict(list)
    try:
        if not system.variables or len(partition.modules) < 2:
            kinds[_return_to_start(system, instance)] = []
        elif len(partition.modules) <= _MOST_MODULES:
            for i, module in enumerate(partition.modules):
                kinds[_return_to_start(partition.moving_only([i]), instance)] += member_names(partition, module)
    except Error:
        kinds.clear()
    if set(kinds) != {_NEVER}:
        yield (
            "A repair does not set back the age in a rate: for that, the item is as bad as old."
            if system.ages
            else "An item that returns to its first state is as good as new."
        )
    if _PARTLY in kinds:
        yield f"Some states{_within(kinds[_PARTLY])} have no way back to the start: such a change is for good."
    if _NEVER in kinds:
        yield f"Nothing is repaired{_within(kinds[_NEVER])}."


def _within(names: Sequence[str]) -> str:
    return f" in {few_names(names)}" if names else ""


def _resources(system: System) -> Iterator[str]:
    crews = [f"{name} ({size})" for kind, name, size, _ in system.resources if kind == "crew"]
    stores = [f"{name} ({size})" for kind, name, size, _ in system.resources if kind == "store"]
    if crews:
        yield f"Work waits for a free member of its crew: {few_names(crews)}. Members are always on duty."
    if stores:
        yield f"Work waits for a spare from its store: {few_names(stores)}. Spares do not fail in stock."
        yield "A store that is restocked orders one for one, as the work begins to wait."
    if crews or stores:
        yield "What is declared earlier is served first, and among the elements of an array one is drawn at random."
        yield "Work that has begun is not interrupted."


def _tests(instance: Instance, spellings: Spellings) -> Iterator[str]:
    system = instance.system

    def value(expr: Expr) -> object:
        [result] = [None] if expr.uses & (STATE | TIME) else instance.valuation.attempt((expr,))
        return None if isinstance(result, Undefined) else result

    schedules: dict[str, list[str]] = defaultdict(list)
    chances = set()
    for event in (event for event in system.events if not (event.ends_phase or event.only_pays)):
        period, start = value(event.period), value(event.start)
        if period and start is not None:
            text = f"every {spellings.text(period)}"  # type: ignore[arg-type]
            if start != period:
                text += f" from {spellings.text(start)}"  # type: ignore[arg-type]
            read = variables_in([rule.guard for rule in event.transitions.rules]) if system.parts else []
            schedules[text] += part_names(system, read)
            chances |= set(map(value, event.transitions.rates))
    if schedules:
        texts = [
            text + (f" ({few_names(list(dict.fromkeys(names)))})" if names else "") for text, names in schedules.items()
        ]
        yield f"Tests and other periodic events come on time: {few_names(texts)}."
        yield "They are instant: nothing is out of service while they last."
        yield (
            "A test finds only the faults that the model assigns to it, so any coverage counts as given."
            if chances <= {0, 1}
            else "Some take effect only with a given chance, which is drawn anew each time."
        )


def _timing(system: System) -> Iterator[str]:
    if any(variables_in([rule.guard for rule in block.rules]) or block.moves for block in system.instants):
        yield "Instant moves, such as a switch-over or the draw of a starting state, take no time."
    if system.phases:
        yield f"The phases have fixed lengths and a fixed order: {few_names([phase.name for phase in system.phases])}."
    if names := [phase.name for phase in system.repeated_phases]:
        yield f"The phases have fixed lengths, and repeat for ever in a fixed order: {few_names(names)}."


def _submodels(system: System) -> Iterator[str]:
    measured = measured_parameters(system)
    for name, submodels in measured.items():
        yield f"{name} comes from {' and '.join(submodel.text for submodel in submodels)}."
    if measured:
        yield "A submodel is solved by itself, and only that number is kept: an equivalent rate is an approximation."


def _data(system: System) -> Iterator[str]:
    yield "The model's numbers are taken as exact. The errors here are those of the computation, not of the data."
