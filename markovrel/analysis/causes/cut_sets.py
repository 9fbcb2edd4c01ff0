"""Minimal cut sets: the least sets of innermost parts whose failure brings the system down.

Method: the down set becomes a decision diagram (BDD), from which ``MinimalSets`` takes Rauzy's minimal solutions
(Reliab. Eng. Syst. Saf. 40, 1993). Where the down set reads a part only as up or down, that part is free to fail. Any
other module takes part with the states that it can reach, which is how an order of failures comes in.

Accuracy: the sets and their counts are exact. Where the probability of a set is not a product, only the sets with the
greatest products are solved and ranked.
"""

import itertools
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from markovrel.analysis.causes.portions import Portions, chance_of
from markovrel.analysis.instance import Instance
from markovrel.analysis.modular.combination import Combination
from markovrel.analysis.modular.probing import (
    Timing,
    fallible_parts,
    partition_for,
    refuse_inexact_methods,
    with_free_switches,
)
from markovrel.analysis.planning.first_of import first_for_one
from markovrel.analysis.planning.strategies import CONDITIONED_DIAGRAM, IMPORTANCE, JOINT_PROBABILITIES
from markovrel.expressions.arithmetic import apply, constant, exact_value, substitute
from markovrel.expressions.expr import FALSE, TRUE, Expr, Variable, node, postorder
from markovrel.expressions.notation import Notation
from markovrel.expressions.operations import STATE
from markovrel.language.expansion.resolve import UNDECIDED
from markovrel.model.logic.dynamic_gates import dependent_failures, gate_inputs
from markovrel.model.questions.answer import Answer, Method, Options
from markovrel.model.questions.estimate import Estimate, Wide
from markovrel.model.questions.observables import IS_DOWN
from markovrel.model.questions.query import Over, Question, Read, Time
from markovrel.model.system import Part, Rule, System, Transitions
from markovrel.solvers.decision_diagrams.minimal_sets import MinimalSets
from markovrel.statespace.reduction.modules import variables_in
from markovrel.support.diagnostics import InputError, LimitError
from markovrel.support.limits import MAX_LISTED_SETS
from markovrel.support.options import flag

_PURPOSE = "a cut set"
# These limits are empirical.
_MOST_LEVELS = 100  # values of one variable that may appear by name in a cut set
_MOST_RANKED = 200  # sets whose probabilities are not products, and so are solved one by one
_MOST_ASKED = 30  # such sets, where each may take a simulation


class CutSet(NamedTuple):
    parts: list[str]
    probability: Estimate | None


@dataclass(frozen=True)
class CutSets:
    """The cut sets that are listed. ``orders`` counts all the minimal cut sets by their number of parts."""

    orders: dict[int, int]
    sets: list[CutSet]
    time: Time | None
    is_mean: bool
    has_negation: bool
    reads_states: bool  # the down set asks for more than whether parts are down
    candidates: int  # if not 0, only so many sets were ranked by their true probabilities
    terms: Sequence[Answer] = ()  # the planner's answers that the probabilities rest on

    @property
    def count(self) -> int:
        return sum(self.orders.values())


def _is_rising(down: Expr) -> bool:
    """Whether the form of the condition shows it to be monotone (coherent) in every variable."""
    signs: dict[Expr, int] = {}
    for expr in postorder([down], lambda piece: bool(piece.uses & STATE)):
        moving = [arg for arg in expr.args if arg.uses & STATE]
        of_args = [signs[arg] for arg in moving]
        if expr.op in ("not", "neg"):
            of_args = [-sign for sign in of_args]
        elif expr.op in ("ge", "gt", "le", "lt"):
            greater = expr.args[expr.op in ("le", "lt")]
            of_args = [signs[arg] if arg is greater else -signs[arg] for arg in moving]
        elif expr.op not in ("and", "or", "add", "let", "min", "max", "connects"):
            of_args = [int(expr.op == "var")]
        signs[expr] = of_args[0] if len(set(of_args)) == 1 else 0
    return signs[down] == 1


class _Structure:
    """The structure function as a decision diagram, in which each free part is a Boolean switch."""

    def __init__(self, instance: Instance, down: Expr, conditions: Sequence[Expr], states: Sequence[Expr]) -> None:
        """``conditions`` say that parts are down, and ``states`` that they are in other states that are read."""
        decomposition, switches = with_free_switches(instance, len(conditions))
        own_slots = len(instance.system.variables)
        partition = decomposition.partition(tuple(tuple(variables_in([condition])) for condition in conditions))
        [rest] = substitute([down], dict(zip(conditions, switches)))
        read = {partition.of_slot[variable.slot] for variable in variables_in([rest]) if variable.slot < own_slots}
        stand_ins = [
            condition if partition.owner(condition) in read else switch
            for condition, switch in zip(conditions, switches)
        ]
        [self._down] = substitute([down], dict(zip(conditions, stand_ins))) if read else [rest]
        self.reads_states = bool(read)
        stand_ins = [*stand_ins, *states]
        self._modules = modules = Combination(
            decomposition, instance.valuation.with_stand_ins(), partition, [self._down, *stand_ins]
        )
        self._root = modules.nodes[self._down]
        placed = sorted((*modules.atom_values(condition), i) for i, condition in enumerate(stand_ins))
        self.elements = np.array([i for *_, i in placed])  # the part that each element stands for
        failures: list[dict[int, list[int]]] = [
            {value: [] for value in np.flatnonzero(possible.classes).tolist()} for possible in modules.possible
        ]
        for element, (place, truths, _) in enumerate(placed):
            for value, failed in failures[place].items():
                if truths[value]:
                    failed.append(element)
        self.minimal = MinimalSets(modules.diagram, self._root, failures, len(placed))

    def has_negation(self) -> bool:
        """Whether the failure of a part can bring the system up."""
        if self.reads_states or _is_rising(self._down):
            return False
        with suppress(LimitError):
            return bool(self._modules.causes(self._modules.crossing([self._root], [self._root ^ 1])))
        return True


def _by_themselves(instance: Instance, parts: Sequence[Part]) -> tuple[Instance, list[Expr]]:
    """The conditions under which each part has failed by itself, and a model that can tell.

    A dependent failure is put down to its trigger, so the model gains a variable that records each one.
    """
    system, marks = instance.system, dict[Part, Variable]()
    marked: dict[int, Rule] = {}
    for part, rule, *_ in dependent_failures(system):
        mark = marks.setdefault(part, Variable(len(system.variables) + len(marks), f"#{part.name}", 0, 1, 0, "bool"))
        marked[id(rule)] = rule._replace(updates=(*rule.updates, (mark, TRUE)))
    downs = {part: part.down for part in parts if part.down is not None}
    if not marks:
        return instance, [*downs.values()]
    blocks = [Transitions([], [marked.get(id(rule), rule) for rule in block.rules]) for block in system.instants]
    system = replace(system, variables=[*system.variables, *marks.values()], instants=blocks)
    forced = {part: apply("not", node("var", value=mark)) for part, mark in marks.items()}
    return instance.of_subsystem(system), [apply("and", down, forced.get(part, TRUE)) for part, down in downs.items()]


def _derated_states(system: System, down: Expr) -> dict[str, Expr]:
    """The degraded states that the down set reads, as conditions by name.

    They are the values of a part's variables, other than the initial one, that do not by themselves make the part down.
    """
    parts = [part for part in system.all_parts if not part.parts and not gate_inputs(system, part)]
    hidden = {part.down for part in system.all_parts}
    read = {piece.value for piece in postorder([down], lambda piece: piece not in hidden) if piece.op == "var"}
    read_variables = [(part, variable) for part in parts for variable in part.variables if variable in read]
    states = {}
    for part, variable in read_variables:
        reference, codes = node("var", value=variable), range(variable.low, variable.high + 1)
        if isinstance(variable.kind, frozenset):
            names = {code: system.choice_names[code] for code in codes}
            names = {code: name for code, name in names.items() if name in variable.kind and name != UNDECIDED}
            values = {code: (f"{part.name}.{name}", node("choice", value=(name, code))) for code, name in names.items()}
        else:
            literals = {
                code: constant(bool(code) if variable.kind == "bool" else code) for code in codes[:_MOST_LEVELS]
            }
            values = {code: (f"{variable.name}={Notation().write(value)}", value) for code, value in literals.items()}
        values.pop(variable.initial if variable.initial in values else min(values))
        for name, value in values.values():
            if substitute([part.down or FALSE], {reference: value}, inline=True)[0] is not TRUE:
                states[name] = apply("eq", reference, value)
    return states


def _ranked(
    instance: Instance,
    timing: Timing,
    structure: _Structure,
    conditions: Sequence[Expr],
    top: int,
    portions: Portions | None,
) -> tuple[list[tuple[list[int], Estimate]], int]:
    """The ``top`` likeliest sets with their probabilities, and the value of ``CutSets.candidates``.

    Products of probabilities rank the sets first. Coupled parts and means over time then need the joint events.
    The probabilities come from ``portions`` if that is given, and otherwise from the decision diagram.
    """

    def chances(events: Sequence[Expr]) -> Estimate:
        if portions is None:
            return timing.chances(instance, events)
        return portions.of([chance_of("the probability of a cut set", event) for event in events], share_of_time=0.5)

    single = chances(conditions)
    partition = partition_for(instance, instance.decomposition)
    assert single.error is not None
    modules = [module for condition in conditions for module in partition.modules_in([condition])]
    are_products = not timing.is_mean and len(set(modules)) == len(modules)
    weights = np.log(np.maximum(single.value, np.finfo(Wide).tiny)).astype(float)[structure.elements]
    count = sum(structure.minimal.orders.values())
    most = top if are_products else max(top, _MOST_ASKED if portions else _MOST_RANKED)
    sets = [
        sorted(structure.elements[members].tolist())
        for members in itertools.islice(structure.minimal.heaviest(weights), most)
    ]
    values, bounds = (
        np.array([table[members].prod() for members in sets]) for table in (single.value, single.value + single.error)
    )
    errors = bounds - values + values * np.finfo(float).eps

    def is_joint(members: list[int]) -> bool:
        read = [module for i in members for module in partition.modules_in([conditions[i]])]
        return len(members) > 1 and (timing.is_mean or len(set(read)) < len(read))

    if joint := [k for k, members in enumerate(sets) if not are_products and is_joint(members)]:
        together = chances([apply("and", *(conditions[i] for i in sets[k])) for k in joint])
        values[joint], errors[joint] = together.value, together.error
    order = sorted(
        range(len(sets)), key=lambda k: (-Wide(np.format_float_scientific(values[k], 11)), len(sets[k]), sets[k])
    )
    candidates = 0 if are_products or count <= most else most
    return [(sets[k], Estimate(values[k], errors[k])) for k in order[:top]], candidates


def cut_sets_of(instance: Instance, time: Time | None, top: int, options: Options, over: Over = Over.POINT) -> CutSets:
    """The ``top`` minimal cut sets: the likeliest at a time, or the smallest if no time is given."""
    if not 0 <= top <= MAX_LISTED_SETS:
        raise InputError(
            f"{flag('--top')} must lie between 0 and the limit of {MAX_LISTED_SETS:,}, and {top:,} does not"
        )
    refuse_inexact_methods(options, f"the probability of {_PURPOSE}")
    listed = partial(_from_diagram, instance, time, top, options, over)
    runs = {}
    if time is None or options.method != Method.SIMULATION:
        runs[CONDITIONED_DIAGRAM] = partial(listed, None)
    if time is not None:
        query = Read("", IS_DOWN, Over.MEAN if time == math.inf else over)
        runs[JOINT_PROBABILITIES] = partial(listed, Portions(instance, query, time, options))
    failure = "the cut sets cannot be found" if time is None else "the cut sets cannot be ranked by their probabilities"
    hint = None if time is None else f"without {flag('-t')} they are listed by size"
    return first_for_one(IMPORTANCE, runs, instance.system, Question(Read("", IS_DOWN), []), failure, hint)


def _downs_of_repeated_phases(instance: Instance, time: Time | None, over: Over) -> list[Expr]:
    """The down set that holds just before a time; for a mean, all up to then; and with no finite time, all."""
    phases = instance.system.repeated_phases
    downs = [instance.system.down_in(phase) for phase in phases]
    if time is None or time == math.inf:
        return downs
    ends = list(itertools.accumulate(instance.valuation.one(phase.duration, phase.span) for phase in phases))
    exact = exact_value(time)
    if over != Over.POINT:
        return downs[: 1 + sum(end < exact for end in ends)]
    within_cycle = exact % ends[-1] or min(exact, ends[-1])
    return [downs[sum(end < within_cycle for end in ends)]]


def _from_diagram(
    instance: Instance, time: Time | None, top: int, options: Options, over: Over, portions: Portions | None
) -> CutSets:
    system = instance.system
    parts = fallible_parts(system, _PURPOSE)
    fallible = set(parts)
    parts = [part for part in parts if fallible.isdisjoint(part.parts)]
    conditions = [part.down for part in parts if part.down is not None]
    timing = None if time is None else Timing(instance, Over.MEAN if time == math.inf else over, time, options)
    downs = [stretch.down for stretch in timing.stretches] if timing else map(system.down_in, [*system.phases, None])
    if system.repeated_phases:
        downs = _downs_of_repeated_phases(instance, time, over)
    remembering, unforced = _by_themselves(instance, parts)
    derated = _derated_states(system, down := apply("or", *downs))
    names, conditions = [*(part.name for part in parts), *derated], [*conditions, *derated.values()]
    structure = _Structure(remembering, down, unforced, [*derated.values()])
    candidates = 0
    chosen: Sequence[tuple[list[int], Estimate | None]]
    if timing is not None and top and structure.minimal.orders:
        chosen, candidates = _ranked(instance, timing, structure, conditions, top, portions)
    else:
        smallest = itertools.islice(structure.minimal.heaviest(-np.ones(len(names))), top)
        listed = [sorted(structure.elements[members].tolist()) for members in smallest]
        chosen = [(members, None) for members in sorted(listed, key=lambda members: (len(members), members))]
    return CutSets(
        structure.minimal.orders,
        [CutSet([names[i] for i in members], probability) for members, probability in chosen],
        time,
        timing is not None and timing.is_mean,
        structure.has_negation(),
        structure.reads_states,
        candidates,
        portions.answers if portions else (),
    )
