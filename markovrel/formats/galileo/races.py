"""Finds dependent failures that can be due at once, where their order may matter. It errs towards finding them."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cache

from markovrel.formats.galileo.lives import start_chance
from markovrel.formats.galileo.syntax import Element, Form
from markovrel.formats.galileo.tree import DynamicTree, above, below, reach, users

_Side = tuple[Element, Element]  # what tells orders apart, and the way in which a failure comes to it


def racing_events(tree: DynamicTree) -> set[Element]:
    events = [element for element in tree.elements if element.form == Form.EVENT]
    starters = [event for event in events if start_chance(event)]
    held = {event: tree.restrictions_over(event) for event in [*tree.causes, *starters] if event in tree.restricted}
    if not (tree.dependencies or held):
        return set()

    @cache
    def due_after(event: Element) -> list[Element]:
        dependencies = [own for gate in above(event) for own in tree.triggers.get(gate, ())]
        freeing = set(tree.restrictions_over(event))
        found = [own for dependency in dependencies for own in dependency.children[1:]]
        found += [own for own, restrictions in held.items() if freeing.intersection(restrictions)]
        return [own for own in dict.fromkeys(found) if own is not event and own in tree.kept]

    @cache
    def sides(event: Element) -> list[_Side]:
        return list(dict.fromkeys(_sides(tree, above(*reach([event], due_after)))))

    fatal = reach([tree.top], lambda gate: gate.children if gate.least == 1 else ())  # nothing matters after these
    events = [event for event in events if event not in fatal]
    at_start = [own for event in starters for own in ([event] if event in held else due_after(event))]
    racing: set[Element] = set()
    for due in dict.fromkeys([tuple(dict.fromkeys(at_start)), *(tuple(due_after(event)) for event in events)]):
        met: dict[Element, list[tuple[Element, Element]]] = defaultdict(list)
        for event in due if len(due) > 1 else ():
            for gate, side in sides(event):
                if any(other is not event and other_side is not side for other, other_side in met[gate]):
                    racing.update(due)
                met[gate].append((event, side))
    return {*racing, *reach(list(racing), due_after)}


def _sides(tree: DynamicTree, changing: Iterable[Element]) -> Iterator[_Side]:
    for element in changing:
        for gate in (own for own in [*element.parents, *tree.restrictions.get(element, ())] if own in tree.kept):
            if gate.form in (Form.PAND, Form.POR, Form.MUTEX):
                yield gate, element
            elif gate.form == Form.SPARE:
                sought = gate.children[gate.children.index(element) + 1 :]
                yield from ((spare, gate) for spare in sought if len(users(spare)) > 1)
                # A spare that is claimed before it fails stays active, and one that is passed over does not.
                if any(tree.heads.get(own) in tree.lasting for own in below(gate)):
                    yield gate, element
