"""Races in a dynamic fault tree: dependent failures that can be due at once, and whose order may matter.

Functional dependencies (FDEP) can make several events fail at one instant. Their order matters if two of them reach an
order-sensitive element by different ways: a priority gate, a mutual exclusion, a spare gate or a shared spare. The
analysis reads only the tree's structure, so it may report a race that cannot happen.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cache

from markovrel.formats.galileo.lives import start_chance
from markovrel.formats.galileo.syntax import Element, Form
from markovrel.formats.galileo.tree import DynamicTree, above, below, reach, users

_Side = tuple[Element, Element]  # an order-sensitive element, and the neighbour through which a failure reaches it


def racing_events(tree: DynamicTree) -> set[Element]:
    """Return the basic events that may take part in a race, with those whose failures they can force."""
    events = [element for element in tree.elements if element.form == Form.EVENT]
    failed_at_start = [event for event in events if start_chance(event)]
    # A sequence enforcer or a mutual exclusion can put off these forced failures.
    held_back = {
        event: tree.restrictions_over(event) for event in [*tree.causes, *failed_at_start] if event in tree.restricted
    }
    if not (tree.dependencies or held_back):
        return set()

    @cache
    def due_after(event: Element) -> list[Element]:
        """Return the events whose forced failure can become due when this one fails."""
        dependencies = [other for gate in above(event) for other in tree.triggers.get(gate, ())]
        freeing = set(tree.restrictions_over(event))
        due = [other for dependency in dependencies for other in dependency.children[1:]]
        due += [other for other, restrictions in held_back.items() if freeing.intersection(restrictions)]
        return [other for other in dict.fromkeys(due) if other is not event and other in tree.kept]

    @cache
    def sides(event: Element) -> list[_Side]:
        return list(dict.fromkeys(_sides(tree, above(*reach([event], due_after)))))

    fatal = reach([tree.top], lambda gate: gate.children if gate.least == 1 else ())  # nothing matters after these
    events = [event for event in events if event not in fatal]
    at_start = [other for event in failed_at_start for other in ([event] if event in held_back else due_after(event))]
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
    """Yield each order-sensitive element that the changing elements can reach, with the way by which they do."""
    for element in changing:
        for gate in (
            parent for parent in [*element.parents, *tree.restrictions.get(element, ())] if parent in tree.kept
        ):
            if gate.form in (Form.PAND, Form.POR, Form.MUTEX):
                yield gate, element
            elif gate.form == Form.SPARE:
                sought = gate.children[gate.children.index(element) + 1 :]
                yield from ((spare, gate) for spare in sought if len(users(spare)) > 1)
                # A spare that is claimed before it fails stays active, and one that is passed over does not.
                if any(tree.heads.get(member) in tree.lasting for member in below(gate)):
                    yield gate, element
