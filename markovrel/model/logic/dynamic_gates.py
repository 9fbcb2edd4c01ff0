"""The dynamic gates of a fault tree, as a model of parts has them: standard components, and instant moves."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple

from markovrel.expressions.arithmetic import apply
from markovrel.expressions.expr import FALSE, ONE, TRUE, Expr, Variable, node, postorder
from markovrel.model.logic.structure import Gate, GateKind, Structures, gates_under, negation
from markovrel.model.spec import Role
from markovrel.model.system import Part, Rule, System

_KINDS = {Role.PRIORITY_AND: GateKind.PAND, Role.PRIORITY_OR: GateKind.POR, Role.SPARE: GateKind.SPARE}


class DependentFailure(NamedTuple):
    part: Part
    rule: Rule
    trigger: Expr
    toss: Part | None  # decides whether it happens


def gate_inputs(system: System, part: Part) -> Sequence[Expr]:
    """Empty, unless the part is a dynamic gate."""
    given = system.definitions.get(f"{part.name}.inputs") if part.role in _KINDS and part.down else None
    return (
        given.args if given is not None and given.op == "list" and {own.kind for own in given.args} == {"bool"} else ()
    )


def _allowed(system: System, part: Part) -> Expr:
    return system.definitions.get(f"{part.name}.allowed", TRUE) if part.role == Role.EVENT else TRUE


def _conjuncts(condition: Expr) -> Sequence[Expr]:
    return condition.args if condition.op == "and" else [condition]


def dependent_failures(system: System) -> list[DependentFailure]:
    """The instant blocks that do nothing but make one basic event fail."""
    owners = {part.variables[0]: part for part in system.all_parts if len(part.variables) == 1 and not part.parts}
    found = []
    for [rule] in (block.rules for block in system.instants if len(block.rules) == 1):
        if len(rule.updates) != 1 or rule.rate is not ONE:
            continue
        [(variable, value)] = rule.updates
        part, has_failed = owners.get(variable), node("eq", node("var", value=variable), value)
        if part is None or part.role != Role.EVENT or part.down is None or has_failed not in part.down.args:
            continue
        others = _conjuncts(_allowed(system, part))
        causes = [own for own in _conjuncts(rule.guard) if own not in others and _owner(own, owners) is not part]
        trigger = apply("and", *causes)
        toss = _owner(trigger, owners) if trigger.op == "eq" else None
        toss = toss if toss is not None and toss.role == Role.TRIGGER else None
        trigger = trigger if toss is None else system.definitions.get(f"{toss.name}.cause", trigger)
        if trigger.uses:
            found.append(DependentFailure(part, rule, trigger, toss))
    return found


def _owner(condition: Expr, owners: dict[Variable, Part]) -> Part | None:
    """The part that a condition reads, if it asks only whether that is up, down or in some state."""
    while condition.op in ("not", "eq", "ne") or (condition.op == "let" and condition.value.endswith(".down")):
        condition = condition.args[0]
    return owners.get(condition.value) if condition.op == "var" else None


def has_dynamic_gates(system: System) -> bool:
    is_dynamic = any(gate_inputs(system, part) or _allowed(system, part) is not TRUE for part in system.all_parts)
    return is_dynamic or bool(dependent_failures(system))


class DynamicStructures(Structures):
    """With each dynamic gate over its inputs, where a static structure has a basic event."""

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self._system = system
        gates = {part.down: part for part in system.all_parts if part.down and gate_inputs(system, part)}
        feeders = {down: gates.keys() & postorder(gate_inputs(system, part)) for down, part in gates.items()}
        with suppress(CycleError):  # gates that feed each other stay basic events
            for down in TopologicalSorter(feeders).static_order():
                part = gates[down]
                inputs, is_strict = gate_inputs(system, part), system.definitions.get(f"{part.name}.ties") is FALSE
                own = tuple(map(self.of, inputs))
                self.define(down, Gate(_KINDS[Role(part.role)], own, name=part.name, part=part, is_strict=is_strict))

    def asides(self) -> list[Gate]:
        """The gates with no output: dependencies and restrictions."""
        groups: dict[tuple[Expr, Part | None], list[Gate]] = {}
        for part, _, trigger, toss in dependent_failures(self._system):
            groups.setdefault((trigger, toss), []).append(self.of(part.down or FALSE))
        found = []
        for (trigger, toss), dependents in groups.items():
            cause, name = self.of(trigger), toss.name if toss else ""
            if not toss and cause.kind == GateKind.OR and len(cause.inputs) == 1:
                cause, name = cause.inputs[0], cause.name
            found.append(Gate(GateKind.PDEP if toss else GateKind.FDEP, (cause, *dependents), name=name))
        return [*found, *self._restrictions()]

    def _restrictions(self) -> Iterator[Gate]:
        system = self._system
        allowed = {self.of(own.down): _allowed(system, own) for own in system.all_parts if own.down}
        allowed = {event: condition for event, condition in allowed.items() if condition is not TRUE}
        barred = {event: self.of(negation(condition)) for event, condition in allowed.items()}
        rivals = {
            event: own.inputs if own.kind == GateKind.OR and not own.name else (own,) for event, own in barred.items()
        }
        chains: list[list[Gate]] = []
        exclusions: dict[frozenset[Gate], Gate] = {}
        for event, condition in allowed.items():
            group, before = (event, *rivals[event]), self.of(condition)
            if len(group) > 1 and all({own, *rivals.get(own, ())} >= {*group} for own in group):
                exclusions.setdefault(frozenset(group), Gate(GateKind.MUTEX, group))
            elif any(own.is_negated for own in gates_under(before)):
                yield Gate(GateKind.INHIBIT, (before, event))
            else:
                chains.append([before, event])
        joined: list[list[Gate]] = []
        for chain in chains:
            for other in list(joined):
                if other[-1] is chain[0] or other[0] is chain[-1]:
                    joined.remove(other)
                    chain = [*other, *chain[1:]] if other[-1] is chain[0] else [*chain, *other[1:]]
            joined.append(chain)
        yield from (Gate(GateKind.SEQ, tuple(chain)) for chain in joined)
        yield from exclusions.values()
