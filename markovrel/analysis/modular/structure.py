"""Counts of states, repairability and warnings for the product of the modules, whose graph is never built."""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from markovrel.analysis.modular.combination import Combination, Decomposition, Member
from markovrel.expressions.arithmetic import EXACT, apply, literal
from markovrel.expressions.expr import FALSE, Expr, Program, Undefined, Variable
from markovrel.expressions.operations import TIME
from markovrel.model.chains.chain import BuildRequirements
from markovrel.model.chains.state_graph import StateGraph
from markovrel.model.valuation import Valuation
from markovrel.statespace.build import Budget
from markovrel.statespace.graph_checks import GraphChecks
from markovrel.statespace.reduction.modules import Module, Partition
from markovrel.statespace.reduction.orbits import StateCounts, count_by_orbits
from markovrel.statespace.reduction.templates import shape_of
from markovrel.support.diagnostics import Diagnostic, TooLarge, warning


class ModuleSize(NamedTuple):
    members: list[str]  # its parts, or its variables
    states: int


def _down_combination(decomposition: Decomposition, valuation: Valuation) -> tuple[Combination, int]:
    """The combination of all the modules for the down set, and the node of that set."""
    system, partition = decomposition.system, decomposition.partition()
    down = system.down or apply("and", *[phase.down for phase in system.phases if phase.down] or [FALSE])
    combination = Combination(decomposition, valuation, partition, [down], also=range(len(partition.modules)))
    return combination, combination.nodes[down]


def member_names(partition: Partition, module: Module) -> list[str]:
    """The outermost parts that lie wholly in a module, and its other variables."""
    names, covered = [], set[Variable]()
    for variable in module.variables:
        for part in partition.parts_by_slot.get(variable.slot, ()):
            if variable not in covered and len({partition.of_slot[member.slot] for member in part.variables}) == 1:
                covered.update(part.variables)
                names.append(part.name)
        if variable not in covered:
            names.append(variable.name)
    return names


def _counts_by_class(member: Member, budget: Budget) -> tuple[np.ndarray, int | None]:
    """The number of states in each class of a module, and its number of transitions, before any lumping."""
    template, valuation = member
    graph = StateGraph(template.chain, valuation)
    counts = StateCounts.unmerged(graph)
    if template.chain.is_reduced or template.chain.has_dont_cares:
        orbits = (
            None
            if template.chain.has_dont_cares
            else count_by_orbits(template.system, template.requirements, lambda: graph)
        )
        if orbits is None:
            return _counts_by_class(Member(template.unmerged(budget), valuation), budget)
        counts = orbits
    states = [int(counts.states[template.classes == k].sum()) for k in range(template.count)]
    transitions = None if counts.transitions is None else int(counts.transitions.sum())
    return np.array(states, dtype=object)[:, None], transitions


def count_from_modules(decomposition: Decomposition, valuation: Valuation) -> tuple[dict[str, int], list[ModuleSize]]:
    """The numbers of states, transitions and up states of the whole system, and the size of each module."""
    combination, down = _down_combination(decomposition, valuation)
    known = {member: _counts_by_class(member, decomposition.budget) for member in set(combination.members)}
    counts = [known[member] for member in combination.members]
    sizes = [int(classes.sum()) for classes, _ in counts]
    states, partition = math.prod(sizes), decomposition.partition()
    totals = {"states": states}
    moves = [transitions for _, transitions in counts if transitions is not None]
    if len(moves) == len(counts):
        totals["transitions"] = sum(states // size * count for size, count in zip(sizes, moves))
    totals["up_states"] = combination.diagram.count(down ^ 1, [classes[:, 0] for classes, _ in counts])
    listed = sorted(zip(combination.arrangement.modules, sizes))
    return totals, [ModuleSize(member_names(partition, partition.modules[index]), size) for index, size in listed]


def modules_can_recover(decomposition: Decomposition, valuation: Valuation) -> bool:
    """Whether a move of some module can lead from a down state to an up state."""
    combination, down = _down_combination(decomposition, valuation)
    moves = any(possible.by_rate.any() or possible.by_event.any() for possible in combination.possible)
    return moves and bool(combination.causes(combination.crossing([down], [down ^ 1])))


def module_warnings(decomposition: Decomposition, valuation: Valuation) -> list[Diagnostic]:
    system, partition = decomposition.system, decomposition.partition()
    warnings = []
    if system.has_down and not system.instants:
        down = system.down_in(system.phases[0] if system.phases else None)
        [is_down] = Program([down]).run(EXACT, lambda leaf: _at_the_start(leaf, valuation))
        if not isinstance(is_down, Undefined) and is_down:
            warnings.append(warning("the initial state is down", None, "reliability is less than 1 from the start"))
    ageing = {
        shape_of(partition, module, FALSE, (), {})[0]: index
        for index, module in enumerate(partition.modules if system.ages else ())
        if any(rule.rate.uses & TIME for rule in module.rules)
    }
    for index in ageing.values():
        with suppress(TooLarge):
            graph = GraphChecks(decomposition.chains((index,)).get(BuildRequirements(observed=())), valuation)
            warnings += graph.warnings(with_down=False)
    return list(dict.fromkeys(warnings))


def _at_the_start(leaf: Expr, valuation: Valuation) -> Any:
    if leaf.op == "var":
        return leaf.value.initial
    return valuation.parameters()[leaf.value] if leaf.op == "param" else literal(leaf)
