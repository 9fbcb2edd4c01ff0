"""A PRISM model as a Spec: renamed modules are copied, and synchronised commands multiplied out."""

import itertools
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

from markovrel.expressions.expr import Expr, postorder
from markovrel.formats.prism.syntax import (
    Command,
    Constant,
    PrismModule,
    Rewards,
    in_our_functions,
    parse_condition,
    parse_parts,
)
from markovrel.formats.prism.types import TypeCheck
from markovrel.language.expansion.check import names_in
from markovrel.model import spec
from markovrel.model.spec import Declares
from markovrel.support.diagnostics import Diagnostic, InputError, LimitError, Problems, Source, Span, suggest
from markovrel.support.limits import MAX_SYNCHRONISED
from markovrel.support.names import unused_name
from markovrel.support.units import STEP

# The comments in which a file that markovrel wrote keeps its title and its unit.
_OUR_COMMENT = re.compile(r"^// markovrel (title|unit): (.*)$", re.MULTILINE)


def _joined(op: str, parts: Sequence[Expr]) -> Expr:
    """Return an operation on the parts, without any that is the number 1."""
    kept = [part for part in parts if not (part.op == "number" and part.value == 1)] or parts[:1]
    return kept[0] if len(kept) == 1 else Expr(op, tuple(kept), None, kept[0].span)


def _renamed(expr: Expr, swaps: Mapping[str, str]) -> Expr:
    value = swaps.get(expr.value, expr.value) if expr.op in ("name", "call") else expr.value
    return Expr(expr.op, tuple(_renamed(arg, swaps) for arg in expr.args), value, expr.span)


def _mentioned(exprs: Iterable[Expr]) -> list[str]:
    """Return the names and the functions that a renaming can reach."""
    return [part.value for part in postorder(exprs) if part.op in ("name", "call")]


def _with_our_functions(part: Any) -> Any:
    if isinstance(part, Expr):
        return in_our_functions(part)
    if type(part) is tuple:
        return tuple(map(_with_our_functions, part))
    if isinstance(part, spec.Statement | spec.Update):
        return replace(part, **{field.name: _with_our_functions(getattr(part, field.name)) for field in fields(part)})
    return part


def _closure(names: Sequence[str], links: Mapping[str, Sequence[str]]) -> set[str]:
    """Return the names, and all that they use directly or through others."""
    reached = set(names)
    pending = list(names)
    while pending:
        fresh = set(links.get(pending.pop(), ())) - reached
        reached |= fresh
        pending += fresh
    return reached


def _are_exclusive(guards: Sequence[Expr]) -> bool:
    """Whether each guard compares one and the same variable with a number of its own."""
    if not all(guard.op == "eq" and [arg.op for arg in guard.args] == ["name", "number"] for guard in guards):
        return False
    names, values = ({guard.args[side].value for guard in guards} for side in (0, 1))
    return len(names) == 1 and len(values) == len(guards)


class _Import:
    """The parts of a PRISM model by their kinds, with each renamed module written out."""

    def __init__(self, parts: Sequence[Any]) -> None:
        def of_type(kind: type) -> list[Any]:
            return [part for part in parts if isinstance(part, kind)]

        self.problems = Problems()
        self.in_steps = any(word in ("dtmc", "probabilistic") for word in of_type(str))
        self.constants: list[Constant] = of_type(Constant)
        self.formulas: list[spec.Declaration] = of_type(spec.Declaration)
        self.labels: list[spec.StateSet] = of_type(spec.StateSet)
        self.globals: list[spec.VariableLine] = of_type(spec.VariableLine)
        self.rewards: list[Rewards] = of_type(Rewards)
        self.starts: list[Expr] = of_type(Expr)
        written: dict[str, PrismModule] = {}
        for module in of_type(PrismModule):
            if written.setdefault(module.name, module) is not module:
                self.problems.error(f"the module '{module.name}' is declared twice", module.span)
        self.modules = [self._copy(module, written) if module.base else module for module in written.values()]

    def _copy(self, module: PrismModule, written: Mapping[str, PrismModule]) -> PrismModule:
        """Return the module that a renaming such as ``module b = a [x=y] endmodule`` stands for."""
        base = written.get(str(module.base))
        swaps = dict(module.swaps)
        if base is None or base.base is not None:
            fault = "does not exist" if base is None else "is itself a copy"
            raise InputError(f"the module '{module.base}' {fault}", module.span, suggest(str(module.base), written))
        if len(swaps) < len(module.swaps):
            raise InputError("this copy renames one name twice", module.span)
        for part in base.parts:
            if isinstance(part, spec.VariableLine) and part.name not in swaps:
                raise InputError(f"this copy must rename the variable '{part.name}'", module.span)
        # PRISM expands formulas before it renames, so those that a swap touches get copies of their own.
        uses = {formula.name: _mentioned(spec.expressions_of(formula)) for formula in self.formulas}
        swaps = {old: new for old, new in swaps.items() if old not in uses}
        commands = [part for part in base.parts if isinstance(part, Command)]
        exprs = [
            expr
            for command in commands
            for rate, updates in command.branches
            for expr in (command.guard, rate, *(update.value for update in updates))
        ]
        exprs += [
            expr for part in base.parts if isinstance(part, spec.VariableLine) for expr in spec.expressions_of(part)
        ]
        touched = [
            name for name in _closure(_mentioned(exprs), uses) if name in uses and _closure([name], uses) & swaps.keys()
        ]
        taken = {*uses, *swaps.values(), *(constant.declaration.name for constant in self.constants)}
        swaps |= {name: unused_name(f"{name}_of_{module.name}", taken) for name in touched}

        def rename(expr: Any) -> Any:
            return tuple(map(rename, expr)) if isinstance(expr, tuple) else expr and _renamed(expr, swaps)

        def copy(part: spec.VariableLine | Command) -> spec.VariableLine | Command:
            if isinstance(part, spec.VariableLine):
                return replace(part, name=swaps[part.name], bounds=rename(part.bounds), initial=rename(part.initial))
            branches = tuple(
                (
                    rename(rate),
                    tuple(spec.Update(rename(update.target), "=", rename(update.value)) for update in updates),
                )
                for rate, updates in part.branches
            )
            return Command(swaps.get(part.action, part.action), rename(part.guard), branches, part.span)

        self.formulas += [
            replace(formula, name=swaps[formula.name], value=rename(formula.value))
            for formula in self.formulas
            if formula.name in touched
        ]
        return PrismModule(module.name, module.span, tuple(map(copy, base.parts)))

    def _commands(self, module: PrismModule) -> Iterator[Command]:
        """Yield a module's commands, and report each update of a variable that the command may not change."""
        local = {part.name for part in module.parts if isinstance(part, spec.VariableLine)}
        others = {
            part.name for other in self.modules for part in other.parts if isinstance(part, spec.VariableLine)
        } - local
        for command in module.parts:
            if isinstance(command, Command):
                for target in (update.target for _, updates in command.branches for update in updates):
                    if command.action and any(target.value == line.name for line in self.globals):
                        message = f"a command with an action cannot update the global variable '{target.value}'"
                        self.problems.error(message, target.span, "PRISM refuses this too")
                    if target.value in others:
                        self.problems.error(
                            f"the module '{module.name}' cannot update '{target.value}', which another owns",
                            target.span,
                        )
                yield command

    def rules(self) -> list[tuple[str, spec.RuleLine]]:
        """Return each rule with its action. All modules that know an action synchronise, and their rates multiply."""
        by_action: dict[str, dict[str, list[spec.RuleLine]]] = {}
        guards: dict[str, dict[str, list[Expr]]] = {}
        for module in self.modules:
            for command in self._commands(module):
                branches = by_action.setdefault(command.action, {}).setdefault(
                    module.name if command.action else "", []
                )
                owner = module.name if command.action else ""
                guards.setdefault(command.action, {}).setdefault(owner, []).append(command.guard)
                branches += [
                    spec.RuleLine(command.guard, updates, rate, span=command.span) for rate, updates in command.branches
                ]
        rules: list[tuple[str, spec.RuleLine]] = []
        for action, choices in by_action.items():
            if len(rules) + math.prod(map(len, choices.values())) > MAX_SYNCHRONISED and action:
                raise LimitError(f"the action '{action}' passes the limit of {MAX_SYNCHRONISED:,} combined commands")
            for parts in itertools.product(*choices.values()):
                guard = _joined("and", [part.guard for part in parts])
                rate = _joined("mul", [part.rate for part in parts if part.rate])
                updates = sum((part.updates for part in parts), ())
                rules.append((action, spec.RuleLine(guard, updates, rate, span=parts[0].span)))
        return self._as_alternatives(rules, guards) if self.in_steps and rules else rules

    def _as_alternatives(
        self, rules: Sequence[tuple[str, spec.RuleLine]], guards: Mapping[str, Mapping[str, Sequence[Expr]]]
    ) -> list[tuple[str, spec.RuleLine]]:
        """Return the rules of a DTMC, in which each enabled command is equally likely to be the one that is taken.

        A last rule is a self-loop that is never taken. It has the sums checked, since a command's must be 1.
        """
        span = rules[0][1].span
        zero, one = (Expr("number", (), value, span) for value in (0, 1))
        by_module = [[list(own) for own in modules.values()] for modules in guards.values()]
        is_enabled = _joined("or", [_joined("and", [_joined("or", own) for own in action]) for action in by_module])
        check = ("", spec.RuleLine(is_enabled, (), zero, span=span))
        if len(by_module) == 1 and all(len(own) == 1 or _are_exclusive(own) for own in by_module[0]):
            return [*rules, check]

        def count(own: Sequence[Expr]) -> Expr:
            return _joined("add", [Expr("if", (guard, one, zero), None, guard.span) for guard in own])

        enabled = _joined("add", [_joined("mul", list(map(count, action))) for action in by_module])
        taken = {line.name for line in self.formulas} | {line.name for line in self.variables()}
        taken |= {constant.declaration.name for constant in self.constants}
        name = unused_name("enabled_commands", taken)
        at_least_one = Expr("if", (is_enabled, enabled, one), None, span)
        self.formulas.append(spec.Declaration(Declares.LET, name, at_least_one, span=span))
        share = Expr("inv", (Expr("name", (), name, span),), None, span)
        shared = [(action, replace(rule, rate=_joined("mul", [rule.rate or one, share]))) for action, rule in rules]
        return [*shared, check]

    def reward_rules(self, rules: Sequence[tuple[str, spec.RuleLine]]) -> Iterator[spec.RewardRule]:
        """Yield the state rewards, and each transition reward as its value times the rate of its rule."""
        names: list[str] = []
        for position, rewards in enumerate(self.rewards, 1):
            names.append(rewards.name or f"reward{position}")
            if names[-1] in names[:-1]:
                self.problems.error(f"the rewards '{rewards.name}' are declared twice", rewards.span)
            earned = [
                spec.RewardRule(names[-1], guard, value, span=rewards.span)
                for action, guard, value in rewards.items
                if action is None
            ]
            for action, guard, value in rewards.items:
                if action and all(action != rule_action for rule_action, _ in rules):
                    self.problems.error(
                        f"no command has the action '{action}'", guard.span, suggest(action, dict(rules))
                    )
                earned += [
                    spec.RewardRule(
                        names[-1],
                        _joined("and", [rule.guard, guard]),
                        _joined("mul", [value, rule.rate]),
                        True,
                        span=rewards.span,
                    )
                    for rule_action, rule in rules
                    if rule_action == action and rule.rate
                ]
            yield from earned or [spec.RewardRule(names[-1], None, Expr("number", (), 0), span=rewards.span)]

    def variables(self) -> list[spec.VariableLine]:
        """Return all variables, with the initial values that ``init … endinit`` gives them if it is there."""
        lines = [
            *self.globals,
            *(p for module in self.modules for p in module.parts if isinstance(p, spec.VariableLine)),
        ]
        if not self.starts:
            return lines
        values: dict[str, Expr] = {}
        for line in (line for line in lines if line.initial is not None and line.initial.span):
            raise InputError(f"'{line.name}' has its own initial value, beside 'init … endinit'", line.span)
        for part in postorder(self.starts, lambda expr: expr.op in ("and", "group")):
            if part.op == "eq" and not any(part.args[0].value == line.name for line in lines):
                part = Expr("eq", part.args[::-1])
            name = part.args[0] if part.op in ("eq", "not") else part
            if part.op not in ("and", "group"):
                is_plain = name.op == "name" and name.value not in values
                values[name.value if is_plain else ""] = (
                    part.args[1] if part.op == "eq" else Expr("truth", (), part.op != "not")
                )
        if values.keys() != {line.name for line in lines}:
            hint = "give each variable one value, as in 'init x=0 & y=1 endinit'"
            raise InputError("several initial states are not supported", self.starts[0].span, hint)
        return [replace(line, initial=values[line.name]) for line in lines]

    def check_types(self, variables: Sequence[spec.VariableLine]) -> None:
        constants = [constant.declaration for constant in self.constants]
        types = {line.name: "int" if line.bounds else "bool" for line in variables}
        types |= {line.name: line.domain or "int" for line in constants}
        check = TypeCheck(types, {line.name: line.value for line in self.formulas}, self.problems)
        for constant in constants:
            check.expect(constant.value, constant.domain, f"the value of '{constant.name}'")
        for line in variables:
            check.expect(line.initial, types[line.name], f"the initial value of '{line.name}'")
            for bound in line.bounds or ():
                check.expect(bound, "int", "a bound")
        for command in (part for module in self.modules for part in module.parts if isinstance(part, Command)):
            check.expect(command.guard, "bool", "a guard")
            for rate, updates in command.branches:
                check.expect(rate, "double", "a rate")
                for update in updates:
                    check.expect(update.value, types.get(update.target.value), f"a value for '{update.target.value}'")
        for _, guard, value in (item for rewards in self.rewards for item in rewards.items):
            check.expect(guard, "bool", "a guard")
            check.expect(value, "double", "a reward")
        for label in self.labels:
            check.expect(label.condition, "bool", "a label")


def declarations_of(constants: Sequence[Constant], others: Sequence[spec.Statement]) -> list[spec.Declaration]:
    """Return the constants' declarations. A double that affects no state or guard becomes a parameter."""
    structural: list[Expr] = []
    for line in others:
        if isinstance(line, spec.RuleLine):
            structural += [line.guard, *(update.value for update in line.updates)]
        elif isinstance(line, spec.RewardRule | spec.StateSet):
            structural += filter(None, [line.condition])
        elif isinstance(line, spec.VariableLine):
            structural += spec.expressions_of(line)
    lines = [
        *(constant.declaration for constant in constants),
        *(line for line in others if isinstance(line, spec.Declaration)),
    ]
    uses = {line.name: names_in(spec.expressions_of(line)) for line in lines}
    fixed = _closure(
        [*names_in(structural), *(constant.declaration.name for constant in constants if not constant.is_double)], uses
    )
    return [
        replace(constant.declaration, kind=Declares.CONST if constant.declaration.name in fixed else Declares.PARAM)
        for constant in constants
    ]


def prism_spec(source: Source, warnings: tuple[Diagnostic, ...] = ()) -> spec.Spec:
    model = _Import(parse_parts(source))
    rules = model.rules()
    variables = model.variables()
    if not variables:
        raise InputError(f"{source.name} has no variables, and so no states")
    downs = [replace(label, label=None) for label in model.labels if label.label == "down"]
    for i, label in enumerate(model.labels):
        if any(label.label == earlier.label for earlier in model.labels[:i]):
            model.problems.error(f"the label '{label.label}' is declared twice", label.span)
    body = [
        *variables,
        *model.formulas,
        *(rule for _, rule in rules),
        *model.labels,
        *downs,
        *model.reward_rules(rules),
    ]
    model.check_types(variables)
    model.problems.raise_errors()
    notes: list[spec.Statement] = [
        (spec.Title if note[1] == "title" else spec.Unit)(note[2].strip(), span=Span(source, *note.span(2)))
        for note in _OUR_COMMENT.finditer(source.text)
    ]
    units = [note.name for note in notes if isinstance(note, spec.Unit)]
    if any((unit == STEP) != model.in_steps for unit in units):
        raise InputError(f"the unit {units[0]} does not suit the type of {source.name}", hint="only a dtmc is in steps")
    if model.in_steps and not units:
        notes.append(spec.Unit(STEP))
    statements = _with_our_functions((*notes, *declarations_of(model.constants, body), *body))
    return spec.Spec(source.name, statements, source.text, warnings, is_edited=True)


def with_definitions(model: spec.Spec, definitions: Sequence[Any]) -> spec.Spec:
    """Return the model with the definitions of a file of properties. What a label uses becomes a constant."""
    added = [item.declaration if isinstance(item, Constant) else item for item in definitions]
    statements = [*model.statements, *_with_our_functions(tuple(added))]
    uses = {line.name: names_in(spec.expressions_of(line)) for line in statements if isinstance(line, spec.Declaration)}
    fixed = _closure(
        names_in(line.condition for line in added if isinstance(line, spec.StateSet) and line.condition), uses
    )
    added_names = {line.name for line in added if isinstance(line, spec.Declaration)}
    files = tuple({line.span.source.name for line in added if line.span})

    def classified(line: spec.Statement) -> spec.Statement:
        if not isinstance(line, spec.Declaration) or line.kind == Declares.LET:
            return line
        if line.name in fixed:
            return replace(line, kind=Declares.CONST)
        return replace(line, kind=Declares.PARAM) if line.name in added_names and line.domain != "bool" else line

    return replace(model, statements=tuple(map(classified, statements)), property_files=files, is_edited=True)


def condition_in(model: spec.Spec, source: Source) -> Expr:
    """Return a condition in PRISM's syntax, with each "label" replaced by the model's definition."""
    labels: dict[str | None, list[Expr]] = {}
    for line in model.statements:
        if isinstance(line, spec.StateSet) and line.condition is not None:
            labels.setdefault(line.label, []).append(line.condition)

    def filled(expr: Expr) -> Expr:
        if expr.op != "label":
            return Expr(expr.op, tuple(map(filled, expr.args)), expr.value, expr.span)
        if expr.value not in labels:
            raise InputError(
                f"the model has no label '{expr.value}'", expr.span, suggest(expr.value, filter(None, labels))
            )
        return Expr("group", (_joined("or", labels[expr.value]),), None, expr.span)

    return filled(parse_condition(source))
