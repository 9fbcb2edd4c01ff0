"""What an Open-PSA file defines, what each name in it refers to, and an order in which nothing comes too early."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NoReturn

from markovrel.formats.open_psa.elements import XmlElement
from markovrel.support.diagnostics import InputError, Problems, suggest
from markovrel.support.names import normalise, unused_name
from markovrel.support.options import flag

_KINDS = {f"define-{kind}": kind for kind in ("gate", "basic-event", "house-event", "parameter", "CCF-group")}
_CONTAINERS = ("define-fault-tree", "define-component", "model-data")
EVENTS = ("gate", "basic-event", "house-event")
_MEANT = {"event": EVENTS, "parameter": ("parameter",), **{kind: (kind,) for kind in EVENTS}}
_EVENT_TREE = ("define-event-tree", "define-initiating-event", "define-rule", "define-consequence")
REFUSED = {
    **dict.fromkeys([*_EVENT_TREE, "define-initiating-event-group", "define-consequence-group"], "event trees"),
    **dict.fromkeys(["test-initiating-event", "test-functional-event"], "event trees"),
    "define-alignment": "alignments",
    "define-substitution": "substitutions",
    **dict.fromkeys(["define-extern-library", "define-extern-function", "extern-function"], "extern functions"),
    "include": "included files",
}


@dataclass(eq=False)
class Definition:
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
    def __init__(self, root: XmlElement) -> None:

        self.all: list[Definition] = []
        self.meaning: dict[XmlElement, Definition] = {}  # of each reference
        self._known: dict[tuple[str, str], Definition] = {}
        problems = Problems()
        self._gather(root, problems)
        problems.raise_errors()
        for definition in self.all:
            self._link(definition, problems)
        problems.raise_errors()
        for definition in self.needed_by(self.all):
            definition.is_timed = definition.is_timed or any(used.is_timed for used in definition.uses)
        self._taken = {"t", "true", "false"}
        for definition in sorted(self.all, key=lambda own: own.kind not in EVENTS):
            definition.name = self.fresh_name(definition.name)

    def fresh_name(self, wanted: str) -> str:
        """Events and parameters have names of their own in the file, and share them in a model."""
        self._taken.add(name := unused_name(normalise(wanted), self._taken))
        return name

    def _gather(self, root: XmlElement, problems: Problems) -> None:
        waiting = [(element, "", "public") for element in reversed(root.children)]
        while waiting:
            element, scope, role = waiting.pop()
            with problems:
                if (role := element.attributes.get("role", role)) not in ("public", "private"):
                    element.refuse(f"a role is public or private, not '{role}'")
                if element.tag in _CONTAINERS:
                    inner = scope if element.tag == "model-data" else f"{scope}{element.get('name')}."
                    waiting += [(child, inner, role) for child in reversed(element.children)]
                elif element.tag in _KINDS:
                    own = self._define(_KINDS[element.tag], element, scope, role)
                    for member in members_of(element) if own.kind == "CCF-group" else ():
                        self._define("basic-event", member, scope, role).group = own
                else:
                    refuse_unknown(element, "element", [*_KINDS, *_CONTAINERS])

    def _define(self, kind: str, element: XmlElement, scope: str, role: str) -> Definition:
        name, space = element.get("name"), "event" if kind in EVENTS else kind
        own = Definition(kind, name if role == "public" else scope + name, scope, element)
        for key in {own.name, scope + name}:
            if (first := self._known.setdefault((space, key), own)) is not own:
                hint = f"it is first defined at {first.element.span.place}"
                hint += "; a common-cause group defines its members" * (first.group is not None or element.tag == kind)
                element.refuse(f"'{name}' is defined twice", hint)
        self.all.append(own)
        return own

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
        name, tag = reference.get("name"), reference.attributes.get("type", reference.tag)
        space, kinds = "parameter" if tag == "parameter" else "event", _MEANT.get(tag, EVENTS)
        other = None
        for key in _candidates(name, scope):
            if (found := self._known.get((space, key))) is not None:
                if found.kind in kinds:
                    return found
                other = other or found
        if other is not None:
            reference.refuse(f"'{name}' is a {_words(other.kind)}, not a {_words(tag)}")
        like = [own.name for own in self.all if own.kind in kinds]
        private = next(
            (f"a private name is written in full: '{own}'" for own in like if own.endswith("." + name)), None
        )
        hint = private or suggest(name, like) if like else "a model in several files must be joined into one"
        reference.refuse(f"the {_words(tag)} '{name}' is not defined", hint)

    def top(self, wanted: str | None, file: str) -> Definition:
        gates = [own for own in self.all if own.kind == "gate"]
        if not gates:
            raise InputError(f"{file} defines no gate, so it has no top event")
        if wanted is not None:
            exact = self._known.get(("event", wanted))
            found = [exact] if exact and exact in gates else [own for own in gates if own.element.get("name") == wanted]
            if len(found) != 1:
                hint = f"name one of {_listed(found)}" if found else suggest(wanted, [own.name for own in gates])
                raise InputError(f"{file} has no {'single ' * bool(found)}gate '{wanted}'", hint=hint)
        else:
            used = {used for own in gates for used in own.uses}
            if len(found := [own for own in gates if own not in used]) > 1:
                raise InputError(
                    f"{file} has {len(found)} top events: {_listed(found)}",
                    hint=f"choose one with {flag('--top-event')}",
                )
        return found[0]

    @staticmethod
    def needed_by(roots: Iterable[Definition]) -> list[Definition]:
        """Each once, after those that it uses."""
        done: dict[Definition, None] = {}
        for root in roots:
            path = {} if root in done else {root: iter(root.uses)}
            while path:
                last = next(reversed(path))
                inner = next((own for own in path[last] if own not in done), None)
                if inner is None:
                    done[path.popitem()[0]] = None
                elif inner in path:
                    names = [own.name for own in [*list(path)[list(path).index(inner) :], inner]]
                    shown = names if len(names) <= 12 else [*names[:8], "…", *names[-2:]]
                    last.element.refuse(f"the {_words(inner.kind)}s form a cycle: {' -> '.join(shown)}")
                elif inner.uses:
                    path[inner] = iter(inner.uses)
                else:
                    done[inner] = None
        return list(done)


def _candidates(name: str, scope: str) -> Iterator[str]:
    """In its own container, then in public or by its full path, and then in the containers around."""
    yield scope + name
    yield name
    while scope := scope[: scope.rfind(".", 0, -1) + 1]:
        yield scope + name


def _listed(definitions: list[Definition]) -> str:
    return ", ".join(own.name for own in definitions[:10]) + ", …" * (len(definitions) > 10)


def members_of(group: XmlElement) -> list[XmlElement]:
    members = [member for child in group.children if child.tag == "members" for member in child.children]
    if len(members) < 2 or any(member.tag != "basic-event" for member in members):
        group.refuse("a common-cause group needs <members> that are two or more basic events")
    return members


def refuse_unknown(element: XmlElement, what: str, known: Iterable[str]) -> NoReturn:
    if element.tag in REFUSED:
        element.refuse(f"{REFUSED[element.tag]} are not supported, and this is <{element.tag}>")
    element.refuse(f"unknown {what} <{element.tag}>", suggest(element.tag, known))
