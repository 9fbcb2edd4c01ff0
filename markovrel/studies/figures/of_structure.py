"""The content of a block diagram or a fault tree: the gates of the down set, with what is too much left out."""

import itertools
import re
from collections import Counter
from collections.abc import Container, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum, auto
from typing import Any

from markovrel.expressions.arithmetic import apply
from markovrel.expressions.expr import Expr, node, postorder
from markovrel.model.logic.condition_text import ConditionText
from markovrel.model.logic.structure import Gate, GateKind, Structures, gates_under, negation
from markovrel.model.system import System
from markovrel.support.diagnostics import InputError, suggest
from markovrel.support.limits import MAX_DRAWN_EVENTS
from markovrel.support.names import find_name
from markovrel.support.options import flag

_MOST_LEAVES = 80
_MOST_LEAVES_OF_A_TOP = 40  # of a tree whose lower levels are left out anyway
_MOST_INPUTS = 24
_DEEPEST = 40
_LONGEST_RUNS = (6, 3)  # of like inputs that are all shown: if there is room, and if there is not


# Of a gate's first input, and of the others.
_ROLES = {
    GateKind.SPARE: ("primary", "spare"),
    GateKind.FDEP: ("trigger", ""),
    GateKind.PDEP: ("trigger", ""),
    GateKind.INHIBIT: ("only while", "can fail"),
}


class Cut(StrEnum):
    """What stands in the place of something that is not drawn there."""

    GAP = auto()  # some inputs of a gate
    UNDEVELOPED = auto()  # all the inputs of a gate
    TRANSFER = auto()  # a subtree that is drawn elsewhere


@dataclass(frozen=True, eq=False)
class DrawnGate:
    kind: GateKind | Cut
    text: str = ""
    inputs: tuple["DrawnGate", ...] = ()
    caption: str = ""
    vote: str = ""  # how many inputs must hold in a tree, or work in a block diagram
    is_repeated: bool = False
    is_negated: bool = False  # a part that must be up
    origin: str = ""  # its name in the model
    source: Gate | None = None


@dataclass(frozen=True)
class StructureFigure:
    title: str
    top: DrawnGate
    is_tree: bool
    shared: dict[Gate, DrawnGate]  # the subtrees that transfers lead to
    notes: Sequence[str]
    asides: Sequence[DrawnGate] = ()  # dependencies and restrictions, which have no output


def top_gate(system: System, name: str | None = None, gates: Structures | None = None) -> Gate:
    """Of the down set, or of the named gate or part. In a phased mission, each phase is an input of the top."""
    gates = gates or Structures(system)
    if not system.variables:
        raise InputError("a model of named states has no blocks or gates", hint=f"draw it {flag('--as', 'states')}")
    if name is not None:
        known = {own: expr for own, expr in system.definitions.items() if expr.op == "let" and expr.kind == "bool"}
        downs = [system.down_in(phase) for phase in [None, *system.phases]]
        known |= {expr.value: expr for expr in postorder(downs) if expr.op == "let" and expr.kind == "bool"}
        known |= {part.name: part.down for part in system.all_parts if part.down is not None}
        if (found := find_name(name, known)) is None:
            raise InputError(f"the model has no gate '{name}'", hint=suggest(name, known) or "name a let or a part")
        # A let that says what works is drawn as the down set uses it.
        used = [gate for gate in gates_under(top_gate(system)) if gate.name == found] if system.has_down else []
        is_success = bool(used) and all(gate.is_negated and gate.part is None for gate in used)
        return gates.of(apply("not", known[found]) if is_success else known[found])
    if not system.has_down:
        hint = f"add a line such as 'down when …', or draw it {flag('--as', 'states')}, or one {flag('--part')}"
        raise InputError("blocks and gates show a down set, and this model has none", hint=hint)
    if all(phase.down is None for phase in system.phases):
        return gates.of(system.down_in(None))
    phases = [node("let", system.down_in(phase), value=f"phase {phase.name}") for phase in system.phases]
    return gates.of(apply("or", *phases))


def structure_figure(
    system: System, top: Gate, asides: Sequence[Gate] = (), *, is_tree: bool, depth: int | None, full: bool
) -> StructureFigure:
    """As deep as asked, or as deep as stays readable."""
    pruner = _Pruner(system, top, asides, is_tree)
    most = MAX_DRAWN_EVENTS if full or depth else _MOST_LEAVES
    levels = [depth] if depth else [_DEEPEST] if full else range(min(pruner.heights[top], _DEEPEST) or 1, 0, -1)
    for level, longest in itertools.product(levels, [None] if full else _LONGEST_RUNS):
        is_top = is_tree and not (full or depth) and 1 < level < pruner.heights[top]
        figure = pruner.figure(min(level, _DEEPEST), longest, _MOST_LEAVES_OF_A_TOP if is_top else most)
        if figure is not None:
            return figure
    raise InputError(
        f"a picture has a limit of {MAX_DRAWN_EVENTS:,} basic events",
        hint=f"draw less, with {flag('--depth')} or {flag('--gate')}",
    )


class _TooMany(Exception):
    pass


class _Pruner:
    def __init__(self, system: System, top: Gate, asides: Sequence[Gate], is_tree: bool) -> None:
        self._system, self._top, self._is_tree, self._wording = system, top, is_tree, ConditionText(system)
        self._asides = asides
        gates = gates_under(Gate(GateKind.OR, (top, *asides)))[:-1]
        self.heights: dict[Gate, int] = {}
        self._looks: dict[Gate, int] = {}  # equal for subtrees that differ only in the numbers in their names
        looks: dict[tuple[Any, ...], int] = {}
        for gate in gates:
            self.heights[gate] = max((self.heights[own] + 1 for own in gate.inputs), default=0)
            name = re.sub(r"\[[-\d, ]+\]|\d+\b(?!\[)", "", self._text(gate))
            look = gate.kind, name, gate.is_negated, gate.least, tuple(self._looks[own] for own in gate.inputs)
            self._looks[gate] = looks.setdefault(look, len(looks))
        self._parents = Counter(own for gate in gates for own in gate.inputs)
        # A tree draws a shared subtree once, and a block diagram in each place.
        self._places = Counter({self._identity(top): 1})
        for gate in reversed(gates):
            for own in gate.inputs:
                self._places[self._identity(own)] += 1 if is_tree else self._places[gate]

    def _identity(self, gate: Gate) -> Gate | Expr:
        return gate.condition or gate

    def _text(self, gate: Gate) -> str:
        """A tree names what has failed, and a block what works."""
        if gate.part is not None:
            return gate.name + (" is up" if gate.is_negated and gate.inputs else "")
        if gate.kind == GateKind.EVENT:
            return self._wording.text(gate.event if self._is_tree else negation(gate.event))
        if not gate.inputs:
            return "always down" if gate.kind == GateKind.AND else "never down"
        if gate.name.startswith("phase "):
            return gate.name
        return gate.name and ("not " if gate.is_negated and self._is_tree else "") + gate.name

    def figure(self, depth: int, longest: int | None, most: int) -> StructureFigure | None:
        self._longest, self._room = longest, most
        self._waiting: dict[Gate, int] = {}
        self._seen: set[str] = set()
        self._events: set[Gate] = set()
        asides: dict[Gate, DrawnGate] = {}
        shared: dict[Gate, DrawnGate] = {}
        try:
            top = self._developed(self._top, depth)
            while gate := next((own for own in self._waiting if own not in shared), None) or self._next_aside(asides):
                if gate in self._waiting:
                    shared[gate] = self._developed(gate, self._waiting[gate])
                elif depth == 1 and self._room < len(gate.inputs):
                    self._seen.add("asides")
                    break
                else:
                    asides[gate] = self._developed(gate, depth)
        except _TooMany:
            return None
        if self._is_tree and not top.text:
            top = replace(top, text="system down")
        notes = [note for mark, note in self._notes().items() if mark in self._seen]
        if self._is_tree and Cut.UNDEVELOPED in self._seen:
            every = {gate.condition for gate in self.heights if gate.kind == GateKind.EVENT}
            drawn = every & {gate.condition for gate in self._events}
            notes.append(f"{len(drawn) or 'None'} of the {len(every):,} basic events are drawn.")
        return StructureFigure(self._system.title, top, self._is_tree, shared, notes, [*asides.values()])

    def _next_aside(self, drawn: Container[Gate]) -> Gate | None:
        """One that acts on an event in the picture."""
        acting = (own for own in self._asides if not self._events.isdisjoint(own.inputs[own.kind != GateKind.MUTEX :]))
        return next((own for own in acting if own not in drawn), None)

    def _notes(self) -> dict[str, str]:
        kind, shape = ("event", "diamond") if self._is_tree else ("block", "block with two rims")
        goal = "hold" if self._is_tree else "work"
        return {
            "repeated": f"A shaded {kind} stands in more than one place, and is the same in each.",
            "weighted": f"Where inputs have weights, those that {goal} must add up to the number shown.",
            Cut.GAP: "Dots stand for inputs that are left out." if self._is_tree else "Dots stand for more blocks.",
            Cut.UNDEVELOPED: f"A {shape} has more inside than is drawn here.",
            GateKind.PAND: "An AND with a bar needs its inputs to fail in their order.",
            GateKind.POR: "A POR needs its first input to fail before the others.",
            "strict": "Where a gate has <, inputs that fail at once do not count.",
            "asides": "Some dependencies and restrictions are left out.",
        }

    def _leaf(self, gate: Gate, kind: GateKind | Cut) -> DrawnGate:
        self._events.add(gate)
        self._room -= 1
        if self._room < 0:
            raise _TooMany
        is_repeated = kind != Cut.TRANSFER and self._places[self._identity(gate)] > 1
        self._seen |= {kind, "repeated"} if is_repeated else {kind}
        text = self._text(gate)
        if not text and kind == Cut.UNDEVELOPED:
            text = f"{sum(own.kind == GateKind.EVENT for own in gates_under(gate)):,} basic events"
        is_negated = gate.is_negated and gate.part is not None and not gate.inputs
        return DrawnGate(kind, text, (), "", "", is_repeated, is_negated, gate.name, gate)

    def _input(self, gate: Gate, depth: int) -> DrawnGate:
        if gate.inputs and depth == 0:
            return self._leaf(gate, Cut.UNDEVELOPED)
        if gate.inputs and self._is_tree and self._parents[gate] > 1:
            self._waiting[gate] = max(depth, self._waiting.get(gate, 0))
            return self._leaf(gate, Cut.TRANSFER)
        return self._developed(gate, depth)

    def _developed(self, gate: Gate, depth: int) -> DrawnGate:
        if not gate.inputs:
            return self._leaf(gate, GateKind.EVENT)
        inputs, is_weighted, last = [], any(weight != 1 for weight in gate.weights), -1
        for place in self._shown(gate):
            if place > last + 1:
                self._seen.add(Cut.GAP)
                inputs.append(DrawnGate(Cut.GAP, caption=f"{place - last - 1:,} more"))
            own, last = self._input(gate.inputs[place], depth - 1), place
            caption = f"weight {gate.weights[place]}" if is_weighted else _ROLES.get(gate.kind, ("", ""))[place > 0]
            inputs.append(replace(own, caption=caption))
        self._seen |= {gate.kind, *["weighted"] * is_weighted, *["strict"] * gate.is_strict}
        total = sum(gate.weights)
        vote = f"{gate.least if self._is_tree else total - gate.least + 1}/{total}" if total else ""
        vote = vote or " ".join(["POR"] * (gate.kind == GateKind.POR) + ["<"] * gate.is_strict)
        return DrawnGate(gate.kind, self._text(gate), tuple(inputs), vote=vote, origin=gate.name, source=gate)

    def _shown(self, gate: Gate) -> list[int]:
        """The places of the inputs that are drawn. The first and the last always are."""
        places = list(range(len(gate.inputs)))
        if self._longest is None:
            return places
        runs = [list(like) for _, like in itertools.groupby(places, lambda place: self._looks[gate.inputs[place]])]
        ends = [run if len(run) <= self._longest else [*run[: self._longest // 3], run[-1]] for run in runs]
        shown = list(itertools.chain(*ends))
        if len(shown) > _MOST_INPUTS:  # one of each array
            shown = sorted({*(place for run in runs for place in run[: 1 if len(run) > 2 else 2]), places[-1]})
        return shown if len(shown) <= _MOST_INPUTS else [*shown[: _MOST_INPUTS - 2], shown[-1]]
