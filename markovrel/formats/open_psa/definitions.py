"""The definitions in an Open-PSA file, what each name refers to, and their topological order."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NoReturn

from markovrel.formats.open_psa.elements import CONTAINERS, XmlElement
from markovrel.support.diagnostics import Diagnostic, InputError, Problems, suggest, warning
from markovrel.support.names import normalise, unused_name
from markovrel.support.options import flag

_KINDS = {f"define-{kind}": kind for kind in ("gate", "basic-event", "house-event", "parameter", "CCF-group")}
EVENTS = ("gate", "basic-event", "house-event")
_MEANT = {"event": EVENTS, "parameter": ("parameter",), **{kind: (kind,) for kind in EVENTS}}
_EVENT_TREE = (
    *("define-event-tree", "define-initiating-event", "define-initiating-event-group"),
    *("define-rule", "define-consequence", "define-consequence-group"),
)
REFUSED = {
    **dict.fromkeys(["test-initiating-event", "test-functional-event"], "values that depend on event trees"),
    "define-alignment": "alignments",
    "define-substitution": "substitutions",
    **dict.fromkeys(["define-extern-library", "define-extern-function", "extern-function"], "extern functions"),
}


@dataclass(eq=False)
class Definition:
    """A gate, a basic event, a house event, a parameter or a common-cause group."""

    kind: str
    name: str  # a private one begins with its containers
    scope: str
    element: XmlElement
    group: "Definition | None" = None  # the common-cause group of a basic event
    uses: list["Definition"] = field(default_factory=list)
    is_timed: bool = False  # it depends on the mission time


def _words(kind: str) -> str:
    return kind.replace("-", " ")


class Definitions:
    """All definitions of a file, with each reference resolved and each name made unique."""

    def __init__(self, root: XmlElement) -> None:
        self.all: list[Definition] = []
        self.meaning: dict[XmlElement, Definition] = {}  # of each reference
        self._known: dict[tuple[str, str], Definition] = {}
        self._passed_over: list[XmlElement] = []
        problems = Problems()
        self._gather(root, problems)
        problems.raise_errors()
        for definition in self.all:
            self._link(definition, problems)
        problems.raise_errors()
        for definition in self.needed_by(self.all):
            definition.is_timed = definition.is_timed or any(used.is_timed for used in definition.uses)
        self._taken = {"t", "true", "false"}
        for definition in sorted(self.all, key=lambda definition: definition.kind not in EVENTS):
            definition.name = self.fresh_name(definition.name)

    def warnings(self) -> list[Diagnostic]:
        """Return one warning for all that belongs to event trees, if there is any."""
        if not self._passed_over:
            return []
        names = [element.attributes.get("name", element.tag) for element in self._passed_over]
        listed = ", ".join(names[:6]) + (", …" if names[6:] else "")
        message = f"event trees and initiating events are passed over: {listed}"
        hint = "only the fault trees are read, with their own values of house events and parameters"
        return [warning(message, self._passed_over[0].span, hint)]

    def fresh_name(self, wanted: str) -> str:
        """Return an unused name. Events and parameters have separate name spaces in the file, and one in a model."""
        self._taken.add(name := unused_name(normalise(wanted), self._taken))
        return name

    def _gather(self, root: XmlElement, problems: Problems) -> None:
        waiting = [(element, "", "public") for element in reversed(root.children)]
        while waiting:
            element, scope, role = waiting.pop()
            with problems:
                if (role := element.attributes.get("role", role)) not in ("public", "private"):
                    element.refuse(f"a role is public or private, not '{role}'")
                if element.tag in CONTAINERS:
                    inner = scope if element.tag == "model-data" else f"{scope}{element.get('name')}."
                    waiting += [(child, inner, role) for child in reversed(element.children)]
                elif element.tag in _KINDS:
                    definition = self._define(_KINDS[element.tag], element, scope, role)
                    for member in members_of(element) if definition.kind == "CCF-group" else ():
                        self._define("basic-event", member, scope, role).group = definition
                elif element.tag in _EVENT_TREE:
                    self._passed_over.append(element)
                else:
                    refuse_unknown(element, "element", [*_KINDS, *CONTAINERS])

    def _define(self, kind: str, element: XmlElement, scope: str, role: str) -> Definition:
        name = element.get("name")
        space = "event" if kind in EVENTS else kind
        definition = Definition(kind, name if role == "public" else scope + name, scope, element)
        for key in {definition.name, scope + name}:
            if (first := self._known.setdefault((space, key), definition)) is not definition:
                hint = f"it is first defined at {first.element.span.place}"
                if first.group is not None or element.tag == kind:
                    hint += "; a common-cause group defines its members"
                element.refuse(f"'{name}' is defined twice", hint)
        self.all.append(definition)
        return definition

    def _link(self, definition: Definition, problems: Problems) -> None:
        definition.uses += [definition.group] if definition.group else []
        for child in definition.element.children:
            for element in child.below() if child.tag != "members" else ():
                if element.tag in _MEANT:
                    with problems:
                        self.meaning[element] = self._find(element, definition.scope)
                        definition.uses.append(self.meaning[element])
                elif element.tag == "system-mission-time":
                    definition.is_timed = True

    def _find(self, reference: XmlElement, scope: str) -> Definition:
        name = reference.get("name")
        tag = reference.attributes.get("type", reference.tag)
        space = "parameter" if tag == "parameter" else "event"
        kinds = _MEANT.get(tag, EVENTS)
        other = None
        for key in _candidates(name, scope):
            if (candidate := self._known.get((space, key))) is not None:
                if candidate.kind in kinds:
                    return candidate
                other = other or candidate
        if other is not None:
            reference.refuse(f"'{name}' is a {_words(other.kind)}, not a {_words(tag)}")
        names = [definition.name for definition in self.all if definition.kind in kinds]
        private = [full_name for full_name in names if full_name.endswith("." + name)]
        hint: str | None = "if another file defines it, give that file too, after this one"
        if private:
            hint = f"a private name is written in full: '{private[0]}'"
        elif names:
            hint = suggest(name, names) or hint
        reference.refuse(f"the {_words(tag)} '{name}' is not defined", hint)

    def top(self, wanted: str | None, file: str) -> Definition:
        """Return the top event: the gate that is named, or else the only one that no gate uses."""
        gates = [gate for gate in self.all if gate.kind == "gate"]
        if not gates:
            raise InputError(f"{file} defines no gate, so it has no top event")
        if wanted is not None:
            exact = self._known.get(("event", wanted))
            tops = (
                [exact] if exact and exact in gates else [gate for gate in gates if gate.element.get("name") == wanted]
            )
            if not tops:
                raise InputError(f"{file} has no gate '{wanted}'", hint=suggest(wanted, [gate.name for gate in gates]))
            if len(tops) > 1:
                raise InputError(f"{file} has no single gate '{wanted}'", hint=f"name one of {_listed(tops)}")
        else:
            used = {used for gate in gates for used in gate.uses}
            if len(tops := [gate for gate in gates if gate not in used]) > 1:
                raise InputError(
                    f"{file} has {len(tops)} top events: {_listed(tops)}",
                    hint=f"choose one with {flag('--top-event')}",
                )
        return tops[0]

    @staticmethod
    def needed_by(roots: Iterable[Definition]) -> list[Definition]:
        """Return the roots and all that they use, each once and after those that it uses. A cycle is refused."""
        done: dict[Definition, None] = {}
        for root in roots:
            path = {} if root in done else {root: iter(root.uses)}
            while path:
                last = next(reversed(path))
                inner = next((used for used in path[last] if used not in done), None)
                if inner is None:
                    done[path.popitem()[0]] = None
                elif inner in path:
                    names = [used.name for used in [*list(path)[list(path).index(inner) :], inner]]
                    shown = names if len(names) <= 12 else [*names[:8], "…", *names[-2:]]
                    last.element.refuse(f"the {_words(inner.kind)}s form a cycle: {' -> '.join(shown)}")
                elif inner.uses:
                    path[inner] = iter(inner.uses)
                else:
                    done[inner] = None
        return list(done)


def _candidates(name: str, scope: str) -> Iterator[str]:
    """Yield what a name may mean: in its own container, in public or as a full path, and in the containers around."""
    yield scope + name
    yield name
    while scope := scope[: scope.rfind(".", 0, -1) + 1]:
        yield scope + name


def _listed(definitions: list[Definition]) -> str:
    names = ", ".join(definition.name for definition in definitions[:10])
    return f"{names}, …" if len(definitions) > 10 else names


def members_of(group: XmlElement) -> list[XmlElement]:
    members = [member for child in group.children if child.tag == "members" for member in child.children]
    if len(members) < 2 or any(member.tag != "basic-event" for member in members):
        group.refuse("a common-cause group needs <members> that are two or more basic events")
    return members


def refuse_unknown(element: XmlElement, what: str, known: Iterable[str]) -> NoReturn:
    if element.tag in REFUSED:
        element.refuse(f"{REFUSED[element.tag]} are not supported, and this is <{element.tag}>")
    element.refuse(f"unknown {what} <{element.tag}>", suggest(element.tag, known))
