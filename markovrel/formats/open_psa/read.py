"""An Open-PSA file to a Spec: a part for each basic event, and a ``let`` for each gate."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from markovrel.expressions.arithmetic import constant
from markovrel.expressions.expr import Expr
from markovrel.formats.open_psa.common_cause import factor_name, factors_of, shares
from markovrel.formats.open_psa.curves import Curve, law_as_formula
from markovrel.formats.open_psa.definitions import Definition, Definitions
from markovrel.formats.open_psa.elements import XmlElement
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
from markovrel.formats.open_psa.joining import JoinedFiles
from markovrel.formats.open_psa.laws import LAWS, EventLaw, component_named, law_of
from markovrel.language.expansion.check import names_in
from markovrel.language.expansion.resolve import Resolver
from markovrel.model import spec
from markovrel.model.spec import Declares
from markovrel.support.choices import choices
from markovrel.support.collector import without_collecting
from markovrel.support.diagnostics import InputError, LimitError, Problems, Span
from markovrel.support.files import PathLike, standard_components
from markovrel.support.limits import MAX_NESTING, MAX_PARTS
from markovrel.support.options import flag

# A subformula of this height gets a name of its own, so that no expression nests too deeply. It is empirical.
_DEEPEST = 8
_DEEPEST_IN_TIME = 40  # levels of an expression of the mission time, with its parameters written out

# For each unit of the format, the formula that puts it on a value a.
_UNITS = {
    **dict.fromkeys(["bool", "int", "float", "demands"], "a"),
    **{"hours": "(a) h", "hours-1": "(a)/h", "years": "(a) yr", "years-1": "(a)/yr", "fit": "(a) FIT"},
}


@without_collecting()
def open_psa_spec(paths: Sequence[PathLike], top_event: str | None = None) -> spec.Spec:
    """Return the model of one or more Open-PSA files, with only what the top event depends on."""
    files = JoinedFiles(paths)
    root = files.root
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
    components = dict.fromkeys([*(part.component for part in translation.parts), *translation.measured])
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
    return spec.Spec(
        name,
        tuple(statements),
        warnings=(*files.warnings, *definitions.warnings()),
        files=tuple(files.others.items()),
        deviates=tuple(translation.deviates),
        is_static_tree=True,
    )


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
        self.measured: list[str] = []  # the components of the laws that are read at a fixed time
        self._paces: dict[Definition, Expr | None] = {}  # of the parameters that are a multiple of t
        self._numbers: dict[XmlElement, Expr] = {}  # so that a deviate is declared once
        self._in_time: dict[XmlElement, Expr] = {}
        self._file_values: dict[str, Expr] = {}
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
        if root not in self._numbers:
            self._numbers[root] = self._formula(root, owner, self._operation, self.values)
        return self._numbers[root]

    def _file_value(self, written: Expr) -> Expr:
        """Return the number or the truth that an expression without the time has, with the file's own values."""
        lines = {line.name: line.value for line in self.values if line.value} if names_in([written]) else {}
        needed = set(names_in([written]))
        for name in reversed(lines):
            if name in needed and name not in self._file_values:
                needed.update(names_in([lines[name]]))
        resolver = Resolver("h", {})

        def with_values(expr: Expr) -> Expr:
            if expr.op == "measure_call":
                raise InputError("a long <periodic-test> at a fixed time cannot stand here", written.span)
            if expr.op == "name":
                value = self._file_values[expr.value]
                return value if value.op == "truth" else written_number(value.value, expr.span)
            return Expr(expr.op, tuple(map(with_values, expr.args)), expr.value, expr.span)

        def value_of(expr: Expr) -> Expr:
            return constant(resolver.fixed(resolver.resolve(with_values(expr), {}), "this", expr.span))

        for name, definition in lines.items():
            if name in needed and name not in self._file_values:
                self._file_values[name] = value_of(definition)
        return value_of(written)

    def _operation(self, element: XmlElement, args: Sequence[Expr], owner: str) -> Expr:
        if self._is_time(element):
            element.refuse("the mission time cannot stand here", "only the probability of an event may depend on it")
        arguments_of(element)
        if element.tag == "parameter":
            self._unit_of(element)
            return Expr("name", (), self._meaning[element].name, element.span)
        if element.tag == "periodic-test" and len(args) > 4:
            return self._at_fixed_time(self._built_in(element, args[:-1], None), args[-1], owner)
        value = arithmetic(element, args)
        if element.tag not in DEVIATES:
            return value
        name = self._named(self.values, Declares.PARAM, f"{owner}_{element.tag.removesuffix('-deviate')}", value)
        flat = tuple(item for arg in args for item in (arg.args if arg.op == "list" else [arg]))
        law = "steps" if element.tag == "histogram" and choices().histogram == "values" else element.tag
        self.deviates.append(spec.Deviate(name.value, law.removesuffix("-deviate"), flat, element.span))
        return name

    def _at_fixed_time(self, law: EventLaw, time: Expr, owner: str) -> Expr:
        """Declare the probability of a law that has no formula here, as a result of its component."""
        self.measured.append(law.component)
        call = spec.MeasureCall(law.component, tuple((key,) for key in law.arguments), "unavailability")
        value = Expr("measure_call", (*law.arguments.values(), time), call, time.span)
        return self._named(self.values, Declares.PARAM, f"{owner}_test", value)

    def _built_in(self, element: XmlElement, args: Sequence[Expr], time_factor: Expr | None) -> EventLaw:
        if len(args) == 10 and not 0 <= self._file_value(args[6]).value < self._file_value(args[3]).value:
            element.children[6].refuse("a test must last 0 or more, and less than the time between tests")
        return law_of(element.tag, args, time_factor)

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
        if parameter.is_timed and self._is_multiple_of_time(given):
            self._paces[parameter] = self._time_factor(given, parameter.name)
        elif not parameter.is_timed:  # any other with the time is written out where it is used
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

    def _behind_parameters(self, element: XmlElement, owner: str) -> tuple[XmlElement, str]:
        """Return the expression that a parameter with the time stands for, and the name of its owner."""
        while (used := self._meaning.get(element)) is not None and used.is_timed:
            arguments_of(element)
            self._unit_of(element)
            element = used.element.expect(1, 1)[0]
            owner = used.name
        return element, owner

    def _timed_factor(self, element: XmlElement) -> XmlElement | None:
        """Return the only factor with the time, if this is a product, or a quotient with it above the line."""
        timed = [child for child in element.children if self._has_time(child)]
        is_scaled = element.tag == "mul" or (element.tag == "div" and timed == element.children[:1])
        return timed[0] if is_scaled and len(timed) == 1 else None

    def _other_factors(self, element: XmlElement, timed: XmlElement, owner: str) -> list[Expr]:
        others = [self._number(child, owner) for child in element.children if child is not timed]
        return others if element.tag == "mul" else [filled("1/a", [operand], element.span) for operand in others]

    def _is_multiple_of_time(self, element: XmlElement) -> bool:
        while (factor := self._timed_factor(element)) is not None:
            element = factor
        return element.tag == "system-mission-time" or self._meaning.get(element) in self._paces

    def _law(self, root: XmlElement, owner: str) -> EventLaw:
        if not self._has_time(root):
            chance = self._number(root, owner)
            if root.tag in ("float", "int") and (chance.op == "neg" or chance.value > 1):
                root.refuse(f"a probability lies from 0 to 1, and this is {root.get('value')}")
            return EventLaw("Chance", {"p": chance})
        if (law := self._share_of_built_in(root, owner)) is not None:
            return law
        return Curve(self._of_time(root, owner, 0), root, self._file_value).law()

    def _share_of_built_in(self, root: XmlElement, owner: str) -> EventLaw | None:
        """Return the component of a law of a multiple of the time, alone or times at most 1. Else return None."""
        factors: list[Expr] = []
        element, owner = self._behind_parameters(root, owner)
        while (timed := self._timed_factor(element)) is not None:
            factors += self._other_factors(element, timed, owner)
            element, owner = self._behind_parameters(timed, owner)
        if element.tag not in LAWS:
            return None
        *given, time = arguments_of(element)
        if any(map(self._has_time, given)) or not self._is_multiple_of_time(time):
            return None
        if factors and not 0 <= self._file_value(folded_by("mul", factors, root.span)).value <= 1:
            return None
        args = [self._number(operand, owner) for operand in given]
        law = self._built_in(element, args, self._time_factor(time, owner))
        return law.shared(folded_by("mul", factors, root.span)) if factors else law

    def _of_time(self, reference: XmlElement, owner: str, depth: int) -> Expr:
        """Translate an expression that may hold the time, with the parameters that hold it written out."""
        if not self._has_time(reference) and reference.tag not in ("case", "bin"):
            return self._number(reference, owner)
        element, owner = self._behind_parameters(reference, owner)
        if depth > _DEEPEST_IN_TIME:
            message = f"an expression of the mission time passes the limit of {_DEEPEST_IN_TIME} levels"
            raise LimitError(message, element.span)
        if element.tag == "system-mission-time":
            element.expect(0, 0)
            self._check_time_unit(element)
            return Expr("time", (), None, element.span)
        if element.tag in DEVIATES:
            element.refuse("the arguments of a deviate cannot depend on the mission time")
        if element not in self._in_time:
            args = [self._of_time(child, owner, depth + 1) for child in arguments_of(element)]
            self._in_time[element] = law_as_formula(element, args) or arithmetic(element, args)
        return self._in_time[element]

    def _check_time_unit(self, element: XmlElement) -> None:
        if (unit := self._unit_of(element)) not in (None, "hours"):
            element.refuse(
                f"the mission time is in the model's unit here, and not in {unit}",
                f"leave out this unit; {flag('--unit', 'yr')} gives bare numbers in years",
            )

    def _time_factor(self, element: XmlElement, owner: str) -> Expr | None:
        """Return the factor of t in a law's time, or None if that time is t itself."""
        factors: list[Expr] = []
        span = element.span
        while (timed := self._timed_factor(element)) is not None:
            if len(factors) > MAX_NESTING:
                raise LimitError(f"a time passes the limit of {MAX_NESTING} factors", span)
            factors += self._other_factors(element, timed, owner)
            element = timed
        self._check_time_unit(element)
        inner = self._paces[self._meaning[element]] if element in self._meaning else None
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
            key: value
            if value.op == "name" or "t" in names_in([value])
            else self._named(self.values, Declares.PARAM, f"{name}_{key}", value)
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
