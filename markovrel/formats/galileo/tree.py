"""A dynamic fault tree as a checked graph: its bottom-up order, its spare modules, and what bears on its top event.

A *spare module* is a child of a spare gate, with all that is tied to it by other gates. That child is its *head*. A
module is dormant until a spare gate claims its head. A *restriction* is a sequence enforcer or a mutual exclusion.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from graphlib import CycleError, TopologicalSorter

from markovrel.expressions.expr import ZERO
from markovrel.formats.galileo.syntax import GATE_WORDS, Element, Form, GalileoFile, Mention
from markovrel.support.diagnostics import InputError, Problems, suggest, whole
from markovrel.support.options import flag


def reach(starts: Iterable[Element], onward: Callable[[Element], Iterable[Element]]) -> dict[Element, None]:
    """Return the starts and all that is reachable from them, as an ordered set in breadth-first order."""
    reached = dict.fromkeys(starts)
    waiting = list(reached)
    for element in waiting:
        for other in onward(element):
            if other not in reached:
                reached[other] = None
                waiting.append(other)
    return reached


def above(*elements: Element) -> dict[Element, None]:
    """Return these elements, and the gates that they feed at any height."""
    return reach(elements, lambda element: element.parents)


def below(*elements: Element) -> dict[Element, None]:
    """Return these elements, and all that feeds them at any depth."""
    return reach(elements, lambda element: element.children)


def users(child: Element) -> list[Element]:
    """Return the spare gates that can claim an element."""
    return [gate for gate in child.parents if gate.form == Form.SPARE]


def _tied(element: Element) -> list[Element]:
    """Return an element's neighbours in its module, which ends at the inputs of spare gates."""
    children = [] if element.form == Form.SPARE else element.children
    return [*children, *(gate for gate in element.parents if gate.form != Form.SPARE)]


class DynamicTree:
    def __init__(self, file: GalileoFile, name: str, top_event: str | None, problems: Problems) -> None:
        self._problems = problems
        self._named = self._link(file.elements)
        self.top = self._top(file, name, top_event)
        problems.raise_errors()
        heights = self._heights(file.elements)
        self.heads: dict[Element, Element] = {}  # for each element that can be dormant, the head of its module
        self._find_modules([gate for gate in file.elements if gate.form == Form.SPARE])
        problems.raise_errors()
        self.triggers: dict[Element, list[Element]] = defaultdict(list)  # the dependencies that an element sets off
        self.causes: dict[Element, list[Element]] = defaultdict(list)  # and those that make it fail
        self.restrictions: dict[Element, list[Element]] = defaultdict(list)  # the restrictions that name an element
        for element in file.elements:
            if element.form == Form.DEPENDENCY:
                for dependent in element.children[1:]:
                    self.causes[dependent].append(element)
            elif not element.has_output:
                for child in element.children:
                    self.restrictions[child].append(element)
        self.restricted = below(*self.restrictions)
        self.kept = reach([self.top], self._bearing_on)
        self.elements = [element for element in file.elements if element in self.kept]
        self.bottom_up = sorted((member for member in self.elements if member.has_output), key=heights.__getitem__)
        self.dependencies = [element for element in self.elements if element.form == Form.DEPENDENCY]
        for dependency in self.dependencies:
            self.triggers[dependency.children[0]].append(dependency)
        self.lasting = self._lasting()

    def _link(self, elements: list[Element]) -> dict[str, Element]:
        """Give each element its children and its parents, and return the elements by their names."""
        named: dict[str, Element] = {}
        for element in elements:
            if (first := named.setdefault(element.name, element)) is not element:
                self._problems.error(f"'{element.name}' is defined twice", element.span, f"first at {first.span.place}")
        for element in elements:
            with self._problems:
                children = [_look_up(mention, named) for mention in element.mentions]
                if element.form == Form.DEPENDENCY:
                    _check_dependency(element, children)
                element.children = [child for child in children if child.has_output]
                if element.form == Form.SPARE and len(set(element.children)) < len(element.children):
                    raise InputError(f"the spare gate '{element.name}' has one child twice", element.span)
                for child in dict.fromkeys(element.children) if element.has_output else ():
                    child.parents.append(element)
        for gate in (member for member in elements if member.has_output and member.mentions and not member.children):
            gate.form, gate.attributes = Form.EVENT, {"lambda": ZERO}  # none of its children has an output
        return named

    def _top(self, file: GalileoFile, name: str, top_event: str | None) -> Element:
        tops = file.tops if top_event is None else [Mention(top_event, whole(flag("--top-event"), top_event))]
        names = list(dict.fromkeys(top.name for top in tops))
        with self._problems:
            if not tops:
                raise InputError(
                    f"{name} has no top event", hint=f"add 'toplevel NAME;', or give {flag('--top-event', 'NAME')}"
                )
            if len(names) > 1:
                message = f"there are several top events: {', '.join(names[:20])}"
                raise InputError(message, tops[-1].span, f"choose one with {flag('--top-event', 'NAME')}")
            top = _look_up(tops[0], self._named)
            if top.has_output:
                return top
            raise InputError(f"the top event '{top.name}' is a {top.form}, which has no output", tops[0].span)
        self._problems.raise_errors()
        raise AssertionError

    def _heights(self, elements: list[Element]) -> dict[Element, int]:
        heights: dict[Element, int] = {}
        try:
            for element in TopologicalSorter({member: member.children for member in elements}).static_order():
                heights[element] = max((heights[child] + 1 for child in element.children), default=0)
        except CycleError as cycle:
            path = cycle.args[1][::-1]
            names = [element.name for element in path[:12]]
            if len(path) > 12:
                names.append("…")
            shown = " -> ".join(names)
            raise InputError(f"the gate '{path[0].name}' feeds itself, in the cycle {shown}", path[0].span) from None
        return heights

    def _find_modules(self, spares: list[Element]) -> None:
        """Fill in `heads`, and refuse modules that overlap."""
        always = reach([self.top], _tied)  # the top event's own module, which is always active
        starters: dict[Element, Element] = {}  # for each primary unit, the spare gate that starts on it
        for gate in spares:
            if (other := starters.setdefault(gate.children[0], gate)) is not gate:
                message = (
                    f"'{gate.children[0].name}' is the first child of two spare gates, '{other.name}' and '{gate.name}'"
                )
                self._problems.error(message, gate.span, "only one of them can start on it")
            for child in gate.children:
                if child not in always and child not in self.heads:
                    self.heads |= dict.fromkeys(reach([child], _tied), child)
                elif self.heads.get(child, child) is not child:
                    other = self.heads[child]
                    shared = next((member for member in below(child) if member in below(other)), None)
                    hint = f"both hold '{shared.name}'" if shared else "a gate ties them together"
                    message = f"the spare modules of '{other.name}' and '{child.name}' overlap"
                    self._problems.error(message, gate.span, f"{hint}; use an fdep for what they have in common")
        # A gate that is active from the start activates its first child.
        awake = {child for child, gate in starters.items() if gate not in self.heads}
        members = defaultdict(list)
        for gate in starters.values():
            members[self.heads.get(gate)].append(gate.children[0])
        woken = reach(awake, lambda head: members.get(head, ()))
        self.heads = {element: head for element, head in self.heads.items() if head not in woken}

    def restrictions_over(self, event: Element) -> list[Element]:
        gates = above(event) if event in self.restricted else ()
        return list(dict.fromkeys(member for gate in gates for member in self.restrictions.get(gate, ())))

    def _bearing_on(self, element: Element) -> list[Element]:
        """Return the elements that can directly change whether or when this one fails."""
        if element.form == Form.DEPENDENCY:
            return element.children[:1]
        influences = [*element.children, *self.causes.get(element, ())]
        if element.form == Form.EVENT:
            influences += self.restrictions_over(element)
        if element.form == Form.SPARE:
            influences += [rival for child in element.children[1:] for rival in users(child)]
        return influences + (users(self.heads[element]) if element in self.heads else [])

    def _lasting(self) -> set[Element]:
        """Return the heads of the modules in which something still matters after the head has failed."""
        lasting = set()
        inside = {head: below(head) for head in dict.fromkeys(self.heads.values()) if head in self.kept}
        for element, head in self.heads.items():
            if element in self.kept and element not in inside.get(head, ()):
                lasting.add(head)
        for head, elements in inside.items():
            for element in list(elements)[1:]:
                is_read = any(gate in self.kept and gate not in elements for gate in element.parents)
                if is_read or element in self.triggers or element in self.restricted:
                    lasting.add(head)
        return lasting


def _look_up(mention: Mention, named: dict[str, Element]) -> Element:
    if mention.name not in named:
        is_word = mention.span.text.lower() in GATE_WORDS
        hint = "is a ';' missing before the name of this gate?" if is_word else suggest(mention.name, named)
        raise InputError(f"'{mention.name}' is not defined", mention.span, hint)
    return named[mention.name]


def _check_dependency(dependency: Element, children: list[Element]) -> None:
    if len(children) < 2:
        raise InputError(f"the dependency '{dependency.name}' needs a trigger and a dependent event", dependency.span)
    if not children[0].has_output:
        message = f"the trigger '{children[0].name}' is a {children[0].form}, which has no output"
        raise InputError(message, dependency.mentions[0].span)
    for child, mention in zip(children[1:], dependency.mentions[1:]):
        if child.has_output and child.form != Form.EVENT:
            message = f"only a basic event can be dependent, and '{child.name}' is a {child.form}"
            raise InputError(message, mention.span, "put an event with lambda=0 beside it, under an 'or'")
