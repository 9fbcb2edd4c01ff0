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

# These limits keep a picture readable on one page, and are empirical.
_MOST_LEAVES = 80
_MOST_LEAVES_OF_A_TOP = 40  # of a tree whose lower levels are left out anyway
_MOST_INPUTS = 24  # of one gate
_DEEPEST = 40  # levels of gates
_LONGEST_RUNS = (6, 3)  # of like inputs that are all shown: if there is room, and if there is not

_NAMES_OF_A_LOSS = (
    r"(?:no|not|loss_of|lost|failed|failure_of|without)_(.+)",
    r"(.+)_(?:down|lost|loss|failed|fails|failure|fault|outage|unavailable)",
)
_NAME_OF_A_SUCCESS = r"(.+)_(?:up|ok|works|working|available|alive|healthy)"

# The captions of a dynamic gate's first input, and of its other inputs.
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
    """Return the gate of the down set, or of the named gate or part. A phased mission has an input for each phase."""
    gates = gates or Structures(system)
    if not system.variables:
        raise InputError("a model of named states has no blocks or gates", hint=f"draw it {flag('--as', 'states')}")
    if name is not None:
        known = {label: expr for label, expr in system.definitions.items() if expr.op == "let" and expr.kind == "bool"}
        downs = [system.down_in(phase) for phase in [None, *system.phases]]
        known |= {expr.value: expr for expr in postorder(downs) if expr.op == "let" and expr.kind == "bool"}
        known |= {part.name: part.down for part in system.all_parts if part.down is not None}
        if (declared := find_name(name, known)) is None:
            raise InputError(f"the model has no gate '{name}'", hint=suggest(name, known) or "name a let or a part")
        # A let that says what works is drawn as the down set uses it.
        used = [gate for gate in gates_under(top_gate(system)) if gate.name == declared] if system.has_down else []
        is_success = bool(used) and all(gate.is_negated and gate.part is None for gate in used)
        return gates.of(apply("not", known[declared]) if is_success else known[declared])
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
    """Return the figure of the gates under ``top``, as deep as asked, or else as deep as stays readable."""
    pruner = _Pruner(system, top, asides, is_tree)
    most = MAX_DRAWN_EVENTS if full or depth else _MOST_LEAVES
    levels: Sequence[int]
    if depth:
        levels = [depth]
    elif full:
        levels = [_DEEPEST]
    else:
        levels = range(min(pruner.heights[top], _DEEPEST) or 1, 0, -1)
    for level, longest in itertools.product(levels, [None] if full else _LONGEST_RUNS):
        is_top = is_tree and not (full or depth) and 1 < level < pruner.heights[top]
        figure = pruner.figure(min(level, _DEEPEST), longest, _MOST_LEAVES_OF_A_TOP if is_top else most)
        if figure is not None:
            return figure
    raise InputError(
        f"a picture has a limit of {MAX_DRAWN_EVENTS:,} basic events",
        hint=f"draw less, with {flag('--depth')} or {flag('--gate')}",
    )


def _what_works(name: str) -> str | None:
    """Return the thing whose loss a name states, as "power" for no_power or power_lost; None for any other name."""
    path, dot, last = name.rpartition(".")
    for pattern in _NAMES_OF_A_LOSS:
        if found := re.fullmatch(pattern, last, re.IGNORECASE):
            return path + dot + found[1]
    return None


def _opposite(name: str) -> str:
    """Return the event that a named condition does not hold, as "loss of power" for power_ok."""
    if found := re.fullmatch(_NAME_OF_A_SUCCESS, name, re.IGNORECASE):
        return f"loss of {found[1]}"
    return _what_works(name) or f"not {name}"


class _TooManyLeaves(Exception):
    """The figure has more leaves than there is room for."""


class _Pruner:
    """Turns gates into DrawnGates, down to a given depth, with dots for long runs of like inputs."""

    def __init__(self, system: System, top: Gate, asides: Sequence[Gate], is_tree: bool) -> None:
        self._system = system
        self._top = top
        self._asides = asides
        self._is_tree = is_tree
        self._wording = ConditionText(system)
        gates = gates_under(Gate(GateKind.OR, (top, *asides)))[:-1]  # each after its inputs
        self.heights: dict[Gate, int] = {}
        self._looks: dict[Gate, int] = {}  # equal for subtrees that differ only in the numbers in their names
        looks: dict[tuple[Any, ...], int] = {}
        for gate in gates:
            self.heights[gate] = max((self.heights[child] + 1 for child in gate.inputs), default=0)
            name = re.sub(r"\[[-\d, ]+\]|\d+\b(?!\[)", "", self._text(gate))
            look = gate.kind, name, gate.is_negated, gate.least, tuple(self._looks[child] for child in gate.inputs)
            self._looks[gate] = looks.setdefault(look, len(looks))
        self._parents = Counter(child for gate in gates for child in gate.inputs)
        # How often each gate appears. A tree draws a shared subtree once, and a block diagram in each place.
        self._places = Counter({self._identity(top): 1})
        for gate in reversed(gates):
            for child in gate.inputs:
                self._places[self._identity(child)] += 1 if is_tree else self._places[gate]

    def _identity(self, gate: Gate) -> Gate | Expr:
        return gate.condition or gate

    def _text(self, gate: Gate) -> str:
        """Return the words in a gate's box. A tree names what has failed, and a block what works."""
        if gate.part is not None:
            return gate.name + (" is up" if gate.is_negated and gate.inputs else "")
        if gate.kind == GateKind.EVENT:
            text = self._wording.text(gate.event if self._is_tree else negation(gate.event))
            negated = re.fullmatch(r"not ([\w.\[\]]+)", text)
            return (negated and _what_works(negated[1])) or text
        if not gate.inputs:
            return "always down" if gate.kind == GateKind.AND else "never down"
        if gate.name.startswith("phase "):
            return gate.name
        if gate.name and gate.is_negated and self._is_tree:
            return _opposite(gate.name)
        if not gate.is_negated and not self._is_tree:
            return _what_works(gate.name) or gate.name
        return gate.name

    def figure(self, depth: int, longest: int | None, most: int) -> StructureFigure | None:
        """Return the figure with no run of over ``longest`` like inputs, or None if it has over ``most`` leaves."""
        self._longest = longest
        self._room = most
        self._waiting: dict[Gate, int] = {}  # the shared subtrees, each with the depth to which it is drawn
        self._seen: set[str] = set()  # the features of the picture that may need a note
        self._events: set[Gate] = set()  # the leaves that are drawn
        asides: dict[Gate, DrawnGate] = {}
        shared: dict[Gate, DrawnGate] = {}
        try:
            top = self._developed(self._top, depth)
            while gate := next((child for child in self._waiting if child not in shared), None) or self._next_aside(
                asides
            ):
                if gate in self._waiting:
                    shared[gate] = self._developed(gate, self._waiting[gate])
                elif depth == 1 and self._room < len(gate.inputs):
                    self._seen.add("asides")
                    break
                else:
                    asides[gate] = self._developed(gate, depth)
        except _TooManyLeaves:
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
        """Return a dependency or restriction that is not yet drawn, and that acts on an event in the picture."""
        for aside in self._asides:
            affected = aside.inputs if aside.kind == GateKind.MUTEX else aside.inputs[1:]
            if aside not in drawn and not self._events.isdisjoint(affected):
                return aside
        return None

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
            raise _TooManyLeaves
        is_repeated = kind != Cut.TRANSFER and self._places[self._identity(gate)] > 1
        self._seen |= {kind, "repeated"} if is_repeated else {kind}
        text = self._text(gate)
        if not text and kind == Cut.UNDEVELOPED:
            text = f"{sum(child.kind == GateKind.EVENT for child in gates_under(gate)):,} basic events"
        is_negated = gate.is_negated and gate.part is not None and not gate.inputs
        return DrawnGate(kind, text, is_repeated=is_repeated, is_negated=is_negated, origin=gate.name, source=gate)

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
        inputs = []
        is_weighted = any(weight != 1 for weight in gate.weights)
        first_role, other_role = _ROLES.get(gate.kind, ("", ""))
        for previous, place in itertools.pairwise([-1, *self._shown(gate)]):
            if place > previous + 1:
                self._seen.add(Cut.GAP)
                inputs.append(DrawnGate(Cut.GAP, caption=f"{place - previous - 1:,} more"))
            role = other_role if place else first_role
            caption = f"weight {gate.weights[place]}" if is_weighted else role
            inputs.append(replace(self._input(gate.inputs[place], depth - 1), caption=caption))
        self._seen.add(gate.kind)
        if is_weighted:
            self._seen.add("weighted")
        if gate.is_strict:
            self._seen.add("strict")
        return DrawnGate(
            gate.kind, self._text(gate), tuple(inputs), vote=self._vote(gate), origin=gate.name, source=gate
        )

    def _vote(self, gate: Gate) -> str:
        """Return the text inside a gate's symbol, such as 2/3 or POR."""
        if total := sum(gate.weights):
            needed = gate.least if self._is_tree else total - gate.least + 1
            return f"{needed}/{total}"
        words = ["POR"] if gate.kind == GateKind.POR else []
        if gate.is_strict:
            words.append("<")
        return " ".join(words)

    def _shown(self, gate: Gate) -> list[int]:
        """Return the positions of the inputs that are drawn. The first and the last always are."""
        places = list(range(len(gate.inputs)))
        if self._longest is None:
            return places
        runs = [list(like) for _, like in itertools.groupby(places, lambda place: self._looks[gate.inputs[place]])]
        ends = [run if len(run) <= self._longest else [*run[: self._longest // 3], run[-1]] for run in runs]
        shown = list(itertools.chain(*ends))
        if len(shown) > _MOST_INPUTS:  # show only the first of each long run
            shown = sorted({*(place for run in runs for place in run[: 1 if len(run) > 2 else 2]), places[-1]})
        return shown if len(shown) <= _MOST_INPUTS else [*shown[: _MOST_INPUTS - 2], shown[-1]]
