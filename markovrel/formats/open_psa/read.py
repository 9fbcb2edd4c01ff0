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

_DEEPEST = 8  # levels of one formula; what lies deeper gets a name
_ONLY_IN_A_LAW = "<system-mission-time> is supported only as the time of a law, alone or times a number"


_UNITS = {
    **dict.fromkeys(["bool", "int", "float", "demands"], "a"),
    **{"hours": "(a) h", "hours-1": "(a)/h", "years": "(a) yr", "years-1": "(a)/yr", "fit": "(a) FIT"},
}


@without_collecting()
def open_psa_spec(path: PathLike, top_event: str | None = None) -> spec.Spec:
    """It holds only what the top event depends on."""
    root, warnings = read_document(path)
    name, definitions = root.span.source.name, Definitions(root)
    top, translation, problems = definitions.top(top_event, name), _Translation(definitions), Problems()
    for definition in definitions.needed_by([top]):
        with problems:
            translation.add(definition)
    problems.raise_errors()

    title = top.element.label or root.label or top.scope.partition(".")[0]
    components = dict.fromkeys(part.component for part in translation.parts)
    statements = [
        spec.Title(title),
        *(component_named(own) for own in components if own not in standard_components()),
        *translation.values,
        *translation.parts,
        *([] if translation.parts else [spec.StateLine(spec.StateRef("always"))]),  # house events alone decide it
        *translation.gates,
        spec.StateSet(None, (), event(top, top.element.span), span=top.element.span),
    ]
    choices().used.add(flag("--histogram"))
    return spec.Spec(name, tuple(statements), None, warnings, deviates=tuple(translation.deviates), is_static_tree=True)


class _Translation:
    def __init__(self, definitions: Definitions) -> None:
        self._definitions, self._meaning = definitions, definitions.meaning
        self.values: list[spec.Declaration] = []
        self.parts: list[spec.PartLine] = []
        self.gates: list[spec.Declaration] = []
        self.deviates: list[spec.Deviate] = []
        self._with_units: set[str] = set()
        self._timed: dict[Definition, EventLaw | Expr | None] = {}  # parameters that are a law, or a multiple of t
        self._groups: dict[Definition, tuple[list[Definition], dict[int, EventLaw]]] = {}
        self._causes: dict[tuple[Definition, ...], str] = {}

    def add(self, own: Definition) -> None:
        """Those that it uses are added already."""
        element, span = own.element, own.element.span
        if own.kind == "gate":
            value = self._formula(element.expect(1, 1)[0], own.name, self._gate, self.gates)
            self.gates.append(spec.Declaration(Declares.LET, own.name, value, element.label, span=span))
        elif own.kind == "house-event":
            value = Expr("truth", (), any(child.truth() for child in element.expect(0, 1)), span)
            self.values.append(spec.Declaration(Declares.CONST, own.name, value, element.label, span=span))
        elif own.kind == "parameter":
            self._add_parameter(own)
        elif own.kind == "CCF-group":
            self._add_group(own)
        elif own.group is not None:
            self._add_member(own, own.group)
        else:
            given = element.expect(0, 1)
            self._add_part(own.name, self._law(given[0], own.name) if given else EventLaw("Chance", {}), span)

    def _add_part(self, name: str, law: EventLaw, span: Span) -> None:
        arguments = tuple(spec.PartArgument((own,), value, value.span) for own, value in law.arguments.items())
        self.parts.append(spec.PartLine(name, law.component, arguments, span=span))

    def _named(self, lines: list[spec.Declaration], kind: Declares, wanted: str, value: Expr, doc: str = "") -> Expr:
        lines.append(spec.Declaration(kind, self._definitions.fresh_name(wanted), value, doc, span=value.span))
        return Expr("name", (), lines[-1].name, value.span)

    def _formula(
        self,
        root: XmlElement,
        owner: str,
        meaning: Callable[[XmlElement, Sequence[Expr], str], Expr],
        lines: list[spec.Declaration],
    ) -> Expr:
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
        flat = tuple(own for arg in args for own in (arg.args if arg.op == "list" else [arg]))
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

    def _add_parameter(self, own: Definition) -> None:
        [given] = own.element.expect(1, 1)
        if own.is_timed and self._unit_of(own.element) in ("years", "years-1", "fit"):
            own.element.refuse("a parameter that holds the mission time cannot be converted", "leave out its unit")
        if own.is_timed:
            is_law = given.tag in LAWS or isinstance(self._timed_value(given), EventLaw)
            self._timed[own] = self._law(given, own.name) if is_law else self._pace(given, own.name)
        else:
            self._add_value(own.name, given, own.element.label, _UNITS[self._unit_of(own.element) or "float"])

    def _add_value(self, name: str, given: XmlElement, doc: str, in_unit: str = "a") -> Expr:
        """``in_unit`` puts the unit on a number. A value that is made from others with units has its own."""
        value = self._number(given, name)
        is_converted = not self._with_units.isdisjoint(names_in([value]))
        if given.tag in DEVIATES:  # the parameter itself is the uncertain one
            value = self.values.pop().value or value
            is_converted = not self._with_units.isdisjoint(names_in([value]))
            scale = None if is_converted or in_unit == "a" else filled(in_unit, [written_number(1)], given.span)
            self.deviates[-1] = replace(self.deviates[-1], parameter=name, scale=scale)
        sums = (own.children for own in given.below() if own.tag in ("add", "sub"))
        if is_converted and any(term.tag in ("float", "int") for terms in sums for term in terms) and in_unit != "a":
            given.refuse("this adds a bare number to a value with a unit", "make that number a parameter with its unit")
        if is_converted or in_unit != "a":
            self._with_units.add(name)
            value = value if is_converted else filled(in_unit, [value], given.span)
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
        return law_of(element.tag, [self._number(own, owner) for own in given], self._pace(time, owner))

    def _pace(self, element: XmlElement, owner: str) -> Expr | None:
        """The factor of t in a time; None if it is t itself."""
        factors, span = list[Expr](), element.span
        while not self._is_time(element):
            timed = [child for child in element.children if self._has_time(child)]
            if len(timed) != 1 or not (
                element.tag == "mul" or (element.tag == "div" and timed == element.children[:1])
            ):
                element.refuse(_ONLY_IN_A_LAW)
            if len(factors) > MAX_NESTING:
                raise LimitError(f"a time passes the limit of {MAX_NESTING} factors", span)
            others = [self._number(child, owner) for child in element.children if child is not timed[0]]
            factors += others if element.tag == "mul" else [filled("1/a", [own], span) for own in others]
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
        element, name, span = group.element, group.name, group.element.span
        members = [own for own in self._definitions.all if own.group is group]
        given = [child for child in element.children if child.tag == "distribution"]
        if len(given) != 1:
            element.refuse("a common-cause group needs one <distribution>")
        factors = {
            level: self._add_value(self._definitions.fresh_name(f"{name}_{factor_name(element, level)}"), own, "")
            for level, own in factors_of(element, len(members)).items()
        }
        law = self._law(given[0].expect(1, 1)[0], name)
        arguments = {
            own: value if value.op == "name" else self._named(self.values, Declares.PARAM, f"{name}_{own}", value)
            for own, value in law.arguments.items()
        }
        law, laws = EventLaw(law.component, arguments), {}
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

    def _add_member(self, own: Definition, group: Definition) -> None:
        """A member is a gate over all the events that take it down."""
        members, laws = self._groups.get(group, ([], {}))
        causes, span = [], own.element.span
        for size, law in laws.items():
            for struck in itertools.combinations(members, size):
                if own in struck and struck not in self._causes:
                    names = [member.element.get("name") for member in struck] if size < len(members) else ["all"]
                    self._causes[struck] = self._definitions.fresh_name("_".join([group.name, *names]))
                    self._add_part(self._causes[struck], law, group.element.span)
                if own in struck:
                    causes.append(Expr("member", (Expr("name", (), self._causes[struck], span),), "down", span))
        self.gates.append(spec.Declaration(Declares.LET, own.name, folded_by("or", causes, span), span=span))
