"""Recognises the gates of a dynamic fault tree in a model of parts, so that it can be shown as a tree.

Priority gates (PAND, POR) and spare gates are parts whose components declare that role. A functional or probabilistic
dependency (FDEP, PDEP) is an instant move that fails one basic event. Sequence enforcers (SEQ), mutual exclusions
(MUTEX) and inhibitions are read from the ``allowed`` conditions of basic events.
"""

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
    """A basic event that an instant rule fails when the trigger holds."""

    part: Part
    rule: Rule
    trigger: Expr
    toss: Part | None  # in a probabilistic dependency, the part that draws whether the failure follows


def gate_inputs(system: System, part: Part) -> Sequence[Expr]:
    """The input conditions of a part that is a dynamic gate. Any other part has none."""
    given = system.definitions.get(f"{part.name}.inputs") if part.role in _KINDS and part.down else None
    if given is not None and given.op == "list" and {item.kind for item in given.args} == {"bool"}:
        return given.args
    return ()


def _allowed(system: System, part: Part) -> Expr:
    """The condition under which a basic event may fail."""
    return system.definitions.get(f"{part.name}.allowed", TRUE) if part.role == Role.EVENT else TRUE


def _conjuncts(condition: Expr) -> Sequence[Expr]:
    return condition.args if condition.op == "and" else [condition]


def dependent_failures(system: System) -> list[DependentFailure]:
    """The instant blocks that do nothing but make one basic event fail."""
    owners = {part.variables[0]: part for part in system.all_parts if len(part.variables) == 1 and not part.parts}
    failures = []
    for [rule] in (block.rules for block in system.instants if len(block.rules) == 1):
        if len(rule.updates) != 1 or rule.rate is not ONE:
            continue
        [(variable, value)] = rule.updates
        part = owners.get(variable)
        has_failed = node("eq", node("var", value=variable), value)
        if part is None or part.role != Role.EVENT or part.down is None or has_failed not in part.down.args:
            continue
        permissions = _conjuncts(_allowed(system, part))
        causes = [
            term for term in _conjuncts(rule.guard) if term not in permissions and _owner(term, owners) is not part
        ]
        trigger = apply("and", *causes)
        toss = _owner(trigger, owners) if trigger.op == "eq" else None
        toss = toss if toss is not None and toss.role == Role.TRIGGER else None
        trigger = trigger if toss is None else system.definitions.get(f"{toss.name}.cause", trigger)
        if trigger.uses:
            failures.append(DependentFailure(part, rule, trigger, toss))
    return failures


def _owner(condition: Expr, owners: dict[Variable, Part]) -> Part | None:
    """The part that a condition reads, if it asks only whether that is up, down or in some state."""
    while condition.op in ("not", "eq", "ne") or (condition.op == "let" and condition.value.endswith(".down")):
        condition = condition.args[0]
    return owners.get(condition.value) if condition.op == "var" else None


def has_dynamic_gates(system: System) -> bool:
    is_dynamic = any(gate_inputs(system, part) or _allowed(system, part) is not TRUE for part in system.all_parts)
    return is_dynamic or bool(dependent_failures(system))


class DynamicStructures(Structures):
    """Structures in which a dynamic gate stands over its inputs, and is not a basic event."""

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self._system = system
        gates = {part.down: part for part in system.all_parts if part.down and gate_inputs(system, part)}
        feeders = {down: gates.keys() & postorder(gate_inputs(system, part)) for down, part in gates.items()}
        with suppress(CycleError):  # gates that feed each other stay basic events
            for down in TopologicalSorter(feeders).static_order():
                part = gates[down]
                is_strict = system.definitions.get(f"{part.name}.ties") is FALSE
                inputs = tuple(map(self.of, gate_inputs(system, part)))
                self.define(down, Gate(_KINDS[Role(part.role)], inputs, name=part.name, part=part, is_strict=is_strict))

    def asides(self) -> list[Gate]:
        """The gates with no output: dependencies and restrictions."""
        groups: dict[tuple[Expr, Part | None], list[Gate]] = {}
        for part, _, trigger, toss in dependent_failures(self._system):
            groups.setdefault((trigger, toss), []).append(self.of(part.down or FALSE))
        dependencies = []
        for (trigger, toss), dependents in groups.items():
            cause = self.of(trigger)
            name = toss.name if toss else ""
            if not toss and cause.kind == GateKind.OR and len(cause.inputs) == 1:
                cause, name = cause.inputs[0], cause.name
            dependencies.append(Gate(GateKind.PDEP if toss else GateKind.FDEP, (cause, *dependents), name=name))
        return [*dependencies, *self._restrictions()]

    def _restrictions(self) -> Iterator[Gate]:
        """The INHIBIT, SEQ and MUTEX gates that the ``allowed`` conditions amount to."""
        system = self._system
        allowed = {self.of(part.down): _allowed(system, part) for part in system.all_parts if part.down}
        allowed = {event: condition for event, condition in allowed.items() if condition is not TRUE}
        barred = {event: self.of(negation(condition)) for event, condition in allowed.items()}
        rivals = {
            event: gate.inputs if gate.kind == GateKind.OR and not gate.name else (gate,)
            for event, gate in barred.items()
        }
        links: list[list[Gate]] = []
        exclusions: dict[frozenset[Gate], Gate] = {}
        for event, condition in allowed.items():
            group = (event, *rivals[event])
            before = self.of(condition)
            if len(group) > 1 and all({gate, *rivals.get(gate, ())} >= {*group} for gate in group):
                exclusions.setdefault(frozenset(group), Gate(GateKind.MUTEX, group))
            elif any(gate.is_negated for gate in gates_under(before)):
                yield Gate(GateKind.INHIBIT, (before, event))
            else:
                links.append([before, event])
        # Join the links "a before b" and "b before c" into one sequence.
        joined: list[list[Gate]] = []
        for sequence in links:
            for other in list(joined):
                if other[-1] is sequence[0] or other[0] is sequence[-1]:
                    joined.remove(other)
                    sequence = [*other, *sequence[1:]] if other[-1] is sequence[0] else [*sequence, *other[1:]]
            joined.append(sequence)
        yield from (Gate(GateKind.SEQ, tuple(sequence)) for sequence in joined)
        yield from exclusions.values()
