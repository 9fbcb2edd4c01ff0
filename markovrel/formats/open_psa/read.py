"""An Open-PSA file to a Spec: a part for each basic event, and a ``let`` for each gate."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from markovrel.expressions.expr import Expr
from markovrel.formats.open_psa.common_cause import factor_name, factors_of, shares
from markovrel.formats.open_psa.definitions import Definition, Definitions
from markovrel.formats.open_psa.elements import XmlElement, read_document
from markovrel.formats.open_psa.formulas import (
    DEVIATES,
    arguments_of,
    arithmetic,
    event,
    filled,
    folded_by,
    gate,
    written_number,
)
from markovrel.formats.open_psa.laws import LAWS, EventLaw, component_named, law_of
from markovrel.language.expansion.check import names_in
from markovrel.model import spec
from markovrel.model.spec import Declares
from markovrel.support.choices import choices
from markovrel.support.collector import without_collecting
from markovrel.support.diagnostics import LimitError, Problems, Span
from markovrel.support.files import PathLike, standard_components
from markovrel.support.limits import MAX_NESTING, MAX_PARTS
from markovrel.support.options import flag

# A subformula of this height gets a name of its own, so that no expression nests too deeply. It is empirical.
_DEEPEST = 8
_ONLY_IN_A_LAW = "<system-mission-time> is supported only as the time of a law, alone or times a number"

# For each unit of the format, the formula that puts it on a value a.
_UNITS = {
    **dict.fromkeys(["bool", "int", "float", "demands"], "a"),
    **{"hours": "(a) h", "hours-1": "(a)/h", "years": "(a) yr", "years-1": "(a)/yr", "fit": "(a) FIT"},
}


@without_collecting()
def open_psa_spec(path: PathLike, top_event: str | None = None) -> spec.Spec:
    """Return the model of an Open-PSA file, with only what the top event depends on."""
    root, warnings = read_document(path)
    name = root.span.source.name
    definitions = Definitions(root)
    top = definitions.top(top_event, name)
    translation = _Translation(definitions)
    problems = Problems()
    for definition in definitions.needed_by([top]):
        with problems:
            translation.add(definition)
    problems.raise_errors()

    title = top.element.label or root.label or top.scope.partition(".")[0]
    components = dict.fromkeys(part.component for part in translation.parts)
    statements = [
        spec.Title(title),
        *(component_named(component) for component in components if component not in standard_components()),
        *translation.values,
        *translation.parts,
        *([] if translation.parts else [spec.StateLine(spec.StateRef("always"))]),  # house events alone decide it
        *translation.gates,
        spec.StateSet(None, (), event(top, top.element.span), span=top.element.span),
    ]
    choices().used.add(flag("--histogram"))  # it applies to this format, so it is not reported as left over
    return spec.Spec(name, tuple(statements), None, warnings, deviates=tuple(translation.deviates), is_static_tree=True)


class _Translation:
    """The statements of the model, which grow as definitions are added in topological order."""

    def __init__(self, definitions: Definitions) -> None:
        self._definitions = definitions
        self._meaning = definitions.meaning
        self.values: list[spec.Declaration] = []
        self.parts: list[spec.PartLine] = []
        self.gates: list[spec.Declaration] = []
        self.deviates: list[spec.Deviate] = []
        self._with_units: set[str] = set()
        self._timed: dict[Definition, EventLaw | Expr | None] = {}  # parameters that are a law, or a multiple of t
        self._groups: dict[Definition, tuple[list[Definition], dict[int, EventLaw]]] = {}
        self._causes: dict[tuple[Definition, ...], str] = {}

    def add(self, definition: Definition) -> None:
        """Translate a definition. Those that it uses must be added already."""
        element = definition.element
        span = element.span
        if definition.kind == "gate":
            value = self._formula(element.expect(1, 1)[0], definition.name, self._gate, self.gates)
            self.gates.append(spec.Declaration(Declares.LET, definition.name, value, element.label, span=span))
        elif definition.kind == "house-event":
            value = Expr("truth", (), any(child.truth() for child in element.expect(0, 1)), span)
            self.values.append(spec.Declaration(Declares.CONST, definition.name, value, element.label, span=span))
        elif definition.kind == "parameter":
            self._add_parameter(definition)
        elif definition.kind == "CCF-group":
            self._add_group(definition)
        elif definition.group is not None:
            self._add_member(definition, definition.group)
        else:
            given = element.expect(0, 1)
            self._add_part(
                definition.name, self._law(given[0], definition.name) if given else EventLaw("Chance", {}), span
            )

    def _add_part(self, name: str, law: EventLaw, span: Span) -> None:
        arguments = tuple(spec.PartArgument((key,), value, value.span) for key, value in law.arguments.items())
        self.parts.append(spec.PartLine(name, law.component, arguments, span=span))

    def _named(self, lines: list[spec.Declaration], kind: Declares, wanted: str, value: Expr, doc: str = "") -> Expr:
        """Declare a value under an unused name, and return a reference to it."""
        lines.append(spec.Declaration(kind, self._definitions.fresh_name(wanted), value, doc, span=value.span))
        return Expr("name", (), lines[-1].name, value.span)

    def _formula(
        self,
        root: XmlElement,
        owner: str,
        meaning: Callable[[XmlElement, Sequence[Expr], str], Expr],
        lines: list[spec.Declaration],
    ) -> Expr:
        """Translate a formula from its leaves up, with no recursion. ``meaning`` translates one element."""
        done: dict[XmlElement, Expr] = {}
        heights: dict[XmlElement, int] = {}
        named = itertools.count(1)
        for element in reversed(root.below()):
            done[element] = meaning(element, [done[child] for child in element.children], owner)
            if element.children and element is not root:
                heights[element] = 1 + max(heights.get(child, 0) for child in element.children)
                if heights[element] >= _DEEPEST and element.tag not in ("case", "bin"):
                    done[element] = self._named(lines, Declares.LET, f"{owner}_{next(named)}", done[element])
                    heights[element] = 0
        return done[root]

    def _gate(self, element: XmlElement, args: Sequence[Expr], _: str) -> Expr:
        used = self._meaning.get(element)
        if used is None or used.kind == "parameter":
            return gate(element, args)
        if args:
            element.expect(0, 0)
        return event(used, element.span)

    def _number(self, root: XmlElement, owner: str) -> Expr:
        return self._formula(root, owner, self._operation, self.values)

    def _operation(self, element: XmlElement, args: Sequence[Expr], owner: str) -> Expr:
        if self._is_time(element):
            element.refuse(_ONLY_IN_A_LAW, f"the laws are {', '.join(LAWS)}")
        arguments_of(element)
        if element.tag == "parameter":
            self._unit_of(element)
            return Expr("name", (), self._meaning[element].name, element.span)
        value = arithmetic(element, args)
        if element.tag not in DEVIATES:
            return value
        name = self._named(self.values, Declares.PARAM, f"{owner}_{element.tag.removesuffix('-deviate')}", value)
        flat = tuple(item for arg in args for item in (arg.args if arg.op == "list" else [arg]))
        law = "steps" if element.tag == "histogram" and choices().histogram == "values" else element.tag
        self.deviates.append(spec.Deviate(name.value, law.removesuffix("-deviate"), flat, element.span))
        return name

    def _is_time(self, element: XmlElement) -> bool:
        used = self._meaning.get(element)
        return element.tag == "system-mission-time" or (used is not None and used.is_timed)

    def _has_time(self, root: XmlElement) -> bool:
        return any(map(self._is_time, root.below()))

    def _unit_of(self, element: XmlElement) -> str | None:
        unit = element.attributes.get("unit")
        if unit is not None and unit not in _UNITS:
            element.refuse(f"unknown unit '{unit}'", f"the format has {', '.join(_UNITS)}")
        used = self._meaning.get(element)
        if used and unit and unit != used.element.attributes.get("unit"):
            element.refuse(f"the parameter '{used.name}' is not defined in {unit}", "give the unit in its definition")
        return unit

    def _add_parameter(self, parameter: Definition) -> None:
        [given] = parameter.element.expect(1, 1)
        if parameter.is_timed and self._unit_of(parameter.element) in ("years", "years-1", "fit"):
            parameter.element.refuse(
                "a parameter that holds the mission time cannot be converted", "leave out its unit"
            )
        if parameter.is_timed:
            is_law = given.tag in LAWS or isinstance(self._timed_value(given), EventLaw)
            self._timed[parameter] = (
                self._law(given, parameter.name) if is_law else self._time_factor(given, parameter.name)
            )
        else:
            self._add_value(
                parameter.name, given, parameter.element.label, _UNITS[self._unit_of(parameter.element) or "float"]
            )

    def _add_value(self, name: str, given: XmlElement, doc: str, in_unit: str = "a") -> Expr:
        """Declare a parameter. ``in_unit`` puts the unit on it, unless it is made from others that have units."""
        value = self._number(given, name)
        inherits_unit = not self._with_units.isdisjoint(names_in([value]))
        if given.tag in DEVIATES:  # the parameter itself is the uncertain one
            # Reading the deviate has just declared it under a name of its own. This parameter takes its place.
            value = self.values.pop().value or value
            inherits_unit = not self._with_units.isdisjoint(names_in([value]))
            scale = None if inherits_unit or in_unit == "a" else filled(in_unit, [written_number(1)], given.span)
            self.deviates[-1] = replace(self.deviates[-1], parameter=name, scale=scale)
        sums = (operand.children for operand in given.below() if operand.tag in ("add", "sub"))
        if inherits_unit and any(term.tag in ("float", "int") for terms in sums for term in terms) and in_unit != "a":
            given.refuse("this adds a bare number to a value with a unit", "make that number a parameter with its unit")
        if inherits_unit or in_unit != "a":
            self._with_units.add(name)
            value = value if inherits_unit else filled(in_unit, [value], given.span)
        self.values.append(spec.Declaration(Declares.PARAM, name, value, doc, span=given.span))
        return Expr("name", (), name, given.span)

    def _timed_value(self, element: XmlElement) -> EventLaw | Expr | None:
        return self._timed.get(self._meaning[element]) if element in self._meaning else None

    def _law(self, element: XmlElement, owner: str) -> EventLaw:
        if isinstance(known := self._timed_value(element), EventLaw):
            return known
        if element.tag not in LAWS or not self._has_time(element):
            chance = self._number(element, owner)
            if element.tag in ("float", "int") and (chance.op == "neg" or chance.value > 1):
                element.refuse(f"a probability lies from 0 to 1, and this is {element.get('value')}")
            return EventLaw("Chance", {"p": chance})
        *given, time = arguments_of(element)
        return law_of(element.tag, [self._number(operand, owner) for operand in given], self._time_factor(time, owner))

    def _time_factor(self, element: XmlElement, owner: str) -> Expr | None:
        """Return the factor of t in a law's time, or None if that time is t itself."""
        factors: list[Expr] = []
        span = element.span
        while not self._is_time(element):
            timed = [child for child in element.children if self._has_time(child)]
            if len(timed) != 1 or not (
                element.tag == "mul" or (element.tag == "div" and timed == element.children[:1])
            ):
                element.refuse(_ONLY_IN_A_LAW)
            if len(factors) > MAX_NESTING:
                raise LimitError(f"a time passes the limit of {MAX_NESTING} factors", span)
            others = [self._number(child, owner) for child in element.children if child is not timed[0]]
            factors += others if element.tag == "mul" else [filled("1/a", [operand], span) for operand in others]
            [element] = timed
        if (unit := self._unit_of(element)) not in (None, "hours"):
            element.refuse(
                f"the mission time is in the model's unit here, and not in {unit}",
                f"leave out this unit; {flag('--unit', 'yr')} gives bare numbers in years",
            )
        if isinstance(inner := self._timed_value(element), EventLaw):
            element.refuse(_ONLY_IN_A_LAW)
        if inner is not None:
            factors.append(self._named(self.values, Declares.LET, f"{owner}_pace", inner) if inner.args else inner)
        return folded_by("mul", factors, span) if factors else None

    def _add_group(self, group: Definition) -> None:
        """Declare a common-cause group's factors, and record the law of its events of each size."""
        element = group.element
        name = group.name
        span = element.span
        members = [member for member in self._definitions.all if member.group is group]
        given = [child for child in element.children if child.tag == "distribution"]
        if len(given) != 1:
            element.refuse("a common-cause group needs one <distribution>")
        factors = {
            level: self._add_value(self._definitions.fresh_name(f"{name}_{factor_name(element, level)}"), factor, "")
            for level, factor in factors_of(element, len(members)).items()
        }
        law = self._law(given[0].expect(1, 1)[0], name)
        arguments = {
            key: value if value.op == "name" else self._named(self.values, Declares.PARAM, f"{name}_{key}", value)
            for key, value in law.arguments.items()
        }
        law = EventLaw(law.component, arguments)
        laws = {}
        for size, share in shares(element, len(members), factors).items():
            if law.component == "Chance":
                chance = filled("a*b", [share, arguments["p"]], span)
                laws[size] = EventLaw(
                    "Chance", {"p": self._named(self.values, Declares.LET, f"{name}_Q{size}", chance)}
                )
            else:
                laws[size] = law.shared(self._named(self.values, Declares.LET, f"{name}_share{size}", share))
        if sum(math.comb(len(members), size) for size in laws) > MAX_PARTS:
            raise LimitError(f"the events of this group pass the limit of {MAX_PARTS:,} parts", span)
        self._groups[group] = members, laws

    def _add_member(self, definition: Definition, group: Definition) -> None:
        """Declare a member of a common-cause group, as an OR gate over all the events that fail it."""
        members, laws = self._groups.get(group, ([], {}))
        causes = []
        span = definition.element.span
        for size, law in laws.items():
            for struck in itertools.combinations(members, size):
                if definition in struck and struck not in self._causes:
                    names = [member.element.get("name") for member in struck] if size < len(members) else ["all"]
                    self._causes[struck] = self._definitions.fresh_name("_".join([group.name, *names]))
                    self._add_part(self._causes[struck], law, group.element.span)
                if definition in struck:
                    causes.append(Expr("member", (Expr("name", (), self._causes[struck], span),), "down", span))
        self.gates.append(spec.Declaration(Declares.LET, definition.name, folded_by("or", causes, span), span=span))
