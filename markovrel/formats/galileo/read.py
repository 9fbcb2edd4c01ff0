"""A dynamic fault tree (DFT) in the Galileo format, translated to a model of parts.

Basic events and dynamic gates become standard components, and static gates become ``let`` conditions. Functional
dependencies become instant moves. Those fire in the order written, so the gates are written from the bottom up, and the
dependencies last. Sequence enforcers and mutual exclusions become guards on the failures that they forbid.
"""

from collections.abc import Iterator
from itertools import pairwise

from markovrel.expressions.expr import FALSE, ONE, TRUE, ZERO, Expr, number
from markovrel.formats.galileo.conditions import all_of, any_of, at_least, named, opposite
from markovrel.formats.galileo.lives import check_values, is_number, is_repaired, life, start_chance
from markovrel.formats.galileo.races import racing_events
from markovrel.formats.galileo.syntax import Element, Form, GalileoFile, parse_galileo
from markovrel.formats.galileo.tree import DynamicTree, above, below, users
from markovrel.model import spec
from markovrel.support.collector import without_collecting
from markovrel.support.diagnostics import Diagnostic, InputError, Problems, Source, Span, warning
from markovrel.support.names import unused_name


@without_collecting()
def galileo_spec(source: Source, warnings: tuple[Diagnostic, ...] = (), top_event: str | None = None) -> spec.Spec:
    problems = Problems()
    file = parse_galileo(source, problems)
    problems.raise_errors()
    tree = DynamicTree(file, source.name, top_event, problems)
    statements = _Translation(file, tree, problems).statements()
    problems.raise_errors()
    idle = [element for element in file.elements if element not in tree.kept and element.form == Form.EVENT]
    if idle and top_event is None:
        message = f"'{idle[0].name}' has no bearing on the top event, and is left out"
        if len(idle) > 1:
            message += f", like {len(idle) - 1:,} more"
        warnings += (warning(message, idle[0].span),)
    for element in tree.elements:
        if (dormancy := element.attributes.get("dorm", ONE)).op == "number" and dormancy.value > 1:
            message = f"'{element.name}' has a dorm above 1, so it fails faster while it waits than while it works"
            warnings += (warning(message, dormancy.span, "dorm is a factor on the rate, and no percentage"),)
    return spec.Spec(source.name, statements, source.text, warnings, is_edited=True)


def _part(name: str, component: str, arguments: dict[str, Expr], span: Span) -> spec.PartLine:
    given = tuple(spec.PartArgument((key,), value, value.span or span) for key, value in arguments.items())
    return spec.PartLine(name, component, given, span=span)


class _Translation:
    """The writer of the statements that model one checked tree."""

    def __init__(self, file: GalileoFile, tree: DynamicTree, problems: Problems) -> None:
        self.tree = tree
        self._file = file
        self._problems = problems
        self._parameters = [parameter.name for parameter in file.parameters]
        clashing = {*self._parameters, "t", "true", "false"}
        self._taken = clashing | {element.name for element in tree.elements}
        self.names = {
            member: self._fresh(member.name) if member.name in clashing else member.name for member in tree.elements
        }
        self.places = {element: place for place, element in enumerate(tree.bottom_up)}
        self._lets: list[spec.Statement] = []
        self._allowed: dict[Element, Expr] = {}
        self._activities: dict[Element, Expr] = {}
        self._awaited: list[tuple[Element, str]] = []  # the modules whose activity has a name but no line yet
        self._racing = racing_events(tree)
        under_cold_gates = below(*(gate for gate in file.elements if gate.word == "csp"))
        self._cold = {
            member for member, head in tree.heads.items() if member in under_cold_gates or head in under_cold_gates
        }

    def _fresh(self, wanted: str) -> str:
        name = unused_name(wanted, self._taken)
        self._taken.add(name)
        return name

    def let(self, wanted: str, condition: Expr, span: Span) -> Expr:
        """Give a compound condition a name of its own, and return a reference to it."""
        if condition.op in ("truth", "name", "member"):
            return condition
        self._lets.append(spec.Declaration(spec.Declares.LET, name := self._fresh(wanted), condition, span=span))
        return named(name)

    def statements(self) -> spec.Block:
        tree = self.tree
        statements: list[spec.Statement] = [
            spec.Declaration(spec.Declares.PARAM, name, span=span) for name, span in self._file.parameters
        ]
        for element in tree.elements:
            with self._problems:
                check_values(element, self._parameters)
        self._problems.raise_errors()
        self._check_repairs()
        for element in tree.bottom_up:
            with self._problems:
                statements.append(self._event(element) if element.form == Form.EVENT else self._gate(element))
        statements += [self._activity(head, name) for head, name in self._awaited]
        down = spec.StateSet(None, (), self.failed(tree.top), span=tree.top.span)
        dependent = sorted(self._dependent_failures(), key=lambda line: isinstance(line, spec.Instantly))
        return (*statements, *self._lets, *dependent, down)

    def _check_repairs(self) -> None:
        tree = self.tree
        dynamic = [element for element in tree.elements if element.form not in (Form.EVENT, Form.VOTE)]
        for event in below(*dynamic):
            if is_repaired(event) and event in tree.kept:
                gate = next(element for element in dynamic if event in below(element))
                where = f"'{event.name}' is under the {gate.form} '{gate.name}'"
                message = f"'repair' is supported only under static gates, and {where}"
                self._problems.error(message, event.attributes["repair"].span)

    def failed(self, element: Element) -> Expr:
        return named(self.names[element], None if element.form == Form.VOTE else "down")

    def uses(self, gate: Element, child: Element) -> Expr:
        """Return the condition that a spare gate is using this child."""
        return Expr("eq", (named(self.names[gate], "using"), number(gate.children.index(child) + 1)))

    def _event(self, event: Element) -> spec.Statement:
        dormancy = event.attributes.get("dorm", ZERO if event in self._cold else ONE)
        never_ages = all(is_number(event.attributes.get(key, ZERO), 0) for key in ("lambda", "shape", "stddev"))
        active = TRUE if never_ages or is_number(dormancy, 1) else self._active(event)
        self._allowed[event] = _Lookahead(self, event).is_allowed() if event in self.tree.restricted else TRUE
        return _part(self.names[event], *life(event, active, dormancy, self._allowed[event]), event.span)

    def _gate(self, gate: Element) -> spec.Statement:
        inputs = [self.failed(child) for child in gate.children]
        if gate.form == Form.VOTE and gate.least > max(1, len(inputs)):
            message = f"'{gate.name}' needs {gate.least} failures, and only {len(inputs)} of its children can fail"
            raise InputError(message, gate.span, "a dependency or a restriction has no output")
        if gate.form == Form.VOTE:
            condition = at_least(gate.least or len(inputs), inputs)
            return spec.Declaration(spec.Declares.LET, self.names[gate], condition, span=gate.span)
        arguments = {"inputs": Expr("list", tuple(inputs))}
        if gate.form == Form.SPARE:
            rivals = [
                [self.uses(rival, child) for rival in users(child) if rival is not gate] for child in gate.children[1:]
            ]
            if any(rivals):
                arguments["taken"] = Expr("list", (FALSE, *(any_of(*claims) for claims in rivals)))
            return _part(self.names[gate], "Spare", arguments, gate.span)
        arguments |= {} if gate.counts_ties else {"ties": FALSE}
        return _part(self.names[gate], "PriorityAnd" if gate.form == Form.PAND else "PriorityOr", arguments, gate.span)

    def _active(self, element: Element) -> Expr:
        """Return the condition that an element's spare module is active, so that it fails at its full rate."""
        head = self.tree.heads.get(element)
        if head is None:
            return TRUE
        if head not in self._activities:
            name = self._fresh(f"{head.name}_active")
            self._activities[head] = named(name, "fired" if head in self.tree.lasting else None)
            self._awaited.append((head, name))
        return self._activities[head]

    def _activity(self, head: Element, name: str) -> spec.Statement:
        """Declare when a spare module is active: while it is in use, or ever after if that can matter."""
        in_use = any_of(*(all_of(self.uses(gate, head), self._active(gate)) for gate in users(head)))
        if head in self.tree.lasting:
            return _part(name, "Trigger", {"cause": in_use}, head.span)
        return spec.Declaration(spec.Declares.LET, name, in_use, span=head.span)

    def _dependent_failures(self) -> Iterator[spec.Statement]:
        """Yield the instant moves of dependencies, and of failures at the start that a restriction may put off."""
        for event in self.tree.elements:
            if (chance := start_chance(event)) and self._allowed.get(event, TRUE) is not TRUE:
                cause = TRUE
                if not is_number(chance, 1):
                    yield _part(
                        name := self._fresh(f"{event.name}_due"), "Trigger", {"cause": TRUE, "p": chance}, event.span
                    )
                    cause = named(name, "fired")
                yield self._forced(event, cause, event.span)
        for dependency in self.tree.dependencies:
            trigger, *dependents = dependency.children
            name, cause, chance = self.names[dependency], self.failed(trigger), dependency.attributes.get("pdep", ONE)
            if is_number(chance, 1):
                yield spec.Declaration(spec.Declares.LET, name, cause, span=dependency.span)
            else:
                yield _part(name, "Trigger", {"cause": cause, "p": chance}, dependency.span)
            cause = named(name, None if is_number(chance, 1) else "fired")
            yield from (
                self._forced(dependent, cause, dependency.span)
                for dependent in dependents
                if dependent in self._allowed
            )

    def _forced(self, event: Element, cause: Expr, span: Span) -> spec.Statement:
        guard = all_of(cause, opposite(self.failed(event)), self._allowed[event])
        update = spec.Update(named(self.names[event]), "=", named("failed"))
        return spec.Instantly((spec.RuleLine(guard, (update,), None, span=span),), event in self._racing, span=span)


class _Lookahead:
    """The state once one event has failed and the gates have followed, as conditions on the state before."""

    def __init__(self, model: _Translation, event: Element) -> None:
        self._model = model
        self._event = event
        self._restrictions = model.tree.restrictions_over(event)
        self._changing = above(event)
        self._failed: dict[Element, Expr] = {event: TRUE}
        self._claims: dict[tuple[Element, Element], Expr] = {}

    def is_allowed(self) -> Expr:
        """Return the condition that the event's failure breaks no sequence enforcer and no mutual exclusion."""
        model = self._model
        event = self._event
        requirements = []
        watched = below(*(child for restriction in self._restrictions for child in restriction.children))
        # Gates that compete for a spare bear on each other.
        has_rivals = any(element.form == Form.SPARE for element in watched if element in self._changing)
        gates = [
            element
            for element in self._changing
            if element is not event and element in (model.places if has_rivals else watched)
        ]
        for gate in sorted(gates, key=model.places.__getitem__):
            after = self._spare(gate) if gate.form == Form.SPARE else self._gate(gate)
            self._failed[gate] = model.let(f"{gate.name}_after_{event.name}", after, gate.span)
        for restriction in self._restrictions:
            if restriction.form == Form.MUTEX:
                requirements.append(opposite(at_least(2, map(self._after, restriction.children))))
                continue
            pairs = [(first, second) for first, second in pairwise(restriction.children) if second in self._changing]
            requirements += [any_of(self._after(first), opposite(self._after(second))) for first, second in pairs]
        return all_of(*requirements)

    def _after(self, element: Element) -> Expr:
        return self._failed.get(element) or self._model.failed(element)

    def _gate(self, gate: Element) -> Expr:
        model = self._model
        inputs = [self._after(child) for child in gate.children]
        if gate.form == Form.VOTE:
            return at_least(gate.least or len(inputs), inputs)
        if gate.form == Form.PAND:
            needs = inputs if gate.counts_ties else [*map(model.failed, gate.children[:-1]), inputs[-1]]
        else:
            needs = inputs[:1] if gate.counts_ties else [inputs[0], *map(opposite, inputs[1:])]
        is_open = Expr("eq", (named(model.names[gate], "status"), named("ok")))
        return any_of(model.failed(gate), all_of(is_open, *needs))

    def _spare(self, gate: Element) -> Expr:
        """Return the condition that a spare gate has failed afterwards, and record which child it then uses."""
        model = self._model
        seeking = FALSE  # the condition that it has lost its child, and found none up to here
        for child in gate.children:
            rivals = [rival for rival in users(child) if rival is not gate] if seeking is not FALSE else []
            lost = any_of(
                self._after(child), *(self._claims.get((rival, child)) or model.uses(rival, child) for rival in rivals)
            )
            self._claims[gate, child] = any_of(model.uses(gate, child), all_of(seeking, opposite(lost)))
            seeking = any_of(all_of(seeking, lost), all_of(model.uses(gate, child), self._after(child)))
            if child is not gate.children[-1]:
                seeking = model.let(f"{gate.name}_past_{child.name}_after_{self._event.name}", seeking, gate.span)
        return any_of(model.failed(gate), seeking)
