"""A formula in the system's own shape, R = R_valve·(3R_pump² − 2R_pump³), where that is exact."""

import itertools
import re
import textwrap
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import networkx

from markovrel.analysis.formulas.factors import Factor, FactorTable, ModuleView, few_names, kept_apart, part_names
from markovrel.analysis.formulas.keeping import AnyLength
from markovrel.analysis.instance import Instance
from markovrel.analysis.planning.requirements import requirements_of
from markovrel.expressions.arithmetic import apply, substitute, subtract
from markovrel.expressions.expr import AGE, DOWN, FALSE, ONE, TRUE, ZERO, Expr, leaves
from markovrel.expressions.operations import STATE
from markovrel.expressions.shapes import rebuilt, size, symbol
from markovrel.model.chains.chain import Chain
from markovrel.model.logic.condition_text import ConditionText
from markovrel.model.logic.structure import Gate, GateKind, condition_of, gates_under, given, negation, structure_of
from markovrel.model.questions.closed_form import Argument, ClosedForm, FormulaMethod, FormulaRequest, Purpose
from markovrel.model.questions.observables import Absorbed, InStates, in_phase
from markovrel.model.questions.query import AbsorbingSets, Over
from markovrel.solvers.symbolic.special.combinatorics import Chances, Combinatorics, too_many_names
from markovrel.solvers.symbolic.symbols import FormulaSymbols
from markovrel.solvers.symbolic.writing.glossary import ROOT
from markovrel.solvers.symbolic.writing.readability import effort
from markovrel.statespace.build import Budget, ChainCache
from markovrel.statespace.reduction.modules import Module, Partition, variables_in
from markovrel.statespace.reduction.subsystem import as_one_module
from markovrel.support.diagnostics import Declined, LimitError, Obstacle, printable
from markovrel.support.limits import MAX_FORMULA_NAMES, MAX_FORMULA_STATES

_LONGEST_INLINE, _LONGEST_FACTOR = 12, 6  # names and numbers
_MOST_PIVOTS_TRIED = 5  # modules
_MOST_CASES = 3000


def _no_factors() -> Declined:
    return Declined("it does not fall into a factor for each module", obstacle=Obstacle.SHAPE)


def formula_of_modules(
    instance: Instance, request: FormulaRequest, arrays: Sequence[AnyLength] = ()
) -> tuple[ClosedForm, list[Chain]]:
    """The formula, with the chains of its factors. It is declined where only the whole chain gives it."""
    system, query = instance.system, request.query
    sets = query.absorbing_sets
    is_first = isinstance(query.observable, Absorbed) and sets.avoid is FALSE and not sets.opens
    is_instant = isinstance(query.observable, InStates) and sets == AbsorbingSets()
    if not (is_first or is_instant) or query.over != Over.POINT:
        raise _no_factors()
    if request.laplace or request.small or request.with_steps or not instance.budget.reduce:
        raise _no_factors()
    is_wanted = bool(arrays) or request.method == FormulaMethod.MODULES
    if not is_wanted and (len(system.variables) < 2 or not _is_worth_splitting(instance, request)):
        raise _no_factors()
    if not system.variables:
        raise _no_factors()
    request = replace(request, time=query.time if query.time is not None else request.time)
    try:
        top = structure_of(system, in_phase(query.subject, system.down_in(None)))
        shaping = _Shaping(instance, request, top, arrays, is_first=is_first, is_about_down=query.subject is DOWN)
        return shaping.form(), shaping.factors.chains
    except RecursionError:
        raise _no_factors() from None


def _is_worth_splitting(instance: Instance, request: FormulaRequest) -> bool:
    """A file of plain rules names no factors, so it keeps its one chain while that is small."""
    if instance.system.parts or instance.system.ages:
        return True
    try:
        ChainCache(instance.system, Budget(MAX_FORMULA_STATES)).get(requirements_of(instance.system, [request.query]))
    except LimitError:
        return True
    return False


class _Shaping:
    """Symbols are numbers until it is known which of them the formula uses, and for what each stands."""

    def __init__(
        self,
        instance: Instance,
        request: FormulaRequest,
        top: Gate,
        arrays: Sequence[AnyLength],
        *,
        is_first: bool,
        is_about_down: bool,
    ) -> None:
        self._arrays = arrays
        self._instance, self._system, self._request, self._top = instance, instance.system, request, top
        self._is_first, self._is_about_down = is_first, is_about_down
        self._holds = not request.query.observable.is_benefit
        self._for_reading = request.purpose == Purpose.READING
        events = [gate.event for gate in gates_under(top) if gate.kind == GateKind.EVENT]
        if any(event.uses & ~STATE for event in events):
            raise _no_factors()
        self._partition = Partition(self._system, [variables_in([event]) for event in events])
        self.factors = FactorTable(self._partition)
        self._algebra = Combinatorics(self._shortened, for_reading=self._for_reading)
        self._modules: dict[Gate, frozenset[int]] = {}
        self._known: dict[Expr, Chances] = {}
        self._leaves: dict[Expr, tuple[Factor, bool]] = {}
        self._meanings: dict[Expr, Expr] = {}
        self._symbols: dict[object, Expr] = {}
        self._gates: dict[Expr, tuple[Gate, bool]] = {}

    def _modules_of(self, top: Gate) -> frozenset[int]:
        for gate in gates_under(top) if top not in self._modules else ():
            if gate not in self._modules:
                own = self._partition.modules_in([gate.event]) if gate.kind == GateKind.EVENT else ()
                self._modules[gate] = frozenset(own).union(*(self._modules[inner] for inner in gate.inputs))
        return self._modules[top]

    def _module(self, gate: Gate) -> Module:
        return as_one_module([self._partition.modules[i] for i in sorted(self._modules_of(gate))], self._system)

    def _independent(self, gate: Gate) -> list[Gate]:
        """The inputs, with those that share modules under one gate."""
        links = networkx.utils.UnionFind()
        for own in gate.inputs:
            links.union(own, *self._modules_of(own))
        groups: dict[object, list[Gate]] = {}
        for own in gate.inputs:
            groups.setdefault(links[own], []).append(own)
        return [group[0] if len(group) == 1 else Gate(gate.kind, tuple(group)) for group in groups.values()]

    def _atoms(self, gate: Gate) -> list[Gate]:
        """The greatest gates under it that read one module."""
        found, waiting, seen = [], [gate], set()
        while waiting:
            if (own := waiting.pop()) not in seen:
                seen.add(own)
                found += [own] if len(self._modules_of(own)) == 1 else []
                waiting += own.inputs[::-1] if len(self._modules_of(own)) > 1 else ()
        return found

    def _symbol(self, key: object) -> Expr:
        if len(self._symbols) > 3 * MAX_FORMULA_NAMES:
            raise too_many_names()
        return self._symbols.setdefault(key, symbol(f"#{len(self._symbols)}"))

    def _pair(self, no: Expr, yes: Expr) -> Chances:
        """A reader gets one kind of symbol: R or F, and not both."""
        if not self._for_reading:
            return Chances(no, yes)
        return Chances(subtract(ONE, yes), yes) if self._holds else Chances(no, subtract(ONE, no))

    def _shortened(self, expr: Expr) -> Expr:
        if size(expr) <= (_LONGEST_INLINE if self._for_reading else 1):
            return expr
        self._meanings[name := self._symbol(expr)] = expr
        return name

    def _of_array(self, gate: Gate, array: AnyLength, *, is_stopped: bool) -> Chances:
        """That at least so many of its elements are down, by the binomial law; or the opposite, if the gate says so."""
        element, module = array.element, self._module(gate)
        [truth] = substitute([condition_of(gate)], {element.down or FALSE: TRUE}, inline=True)
        is_first_of_any = truth is TRUE and array.least is ONE
        if len(module.variables) > len(element.variables) or truth.uses or (is_stopped and not is_first_of_any):
            raise _no_factors()
        one = self._factor(module, element.down or FALSE, element.name, True, is_stopped)
        chances = self._algebra.at_least_of_any(one, array.length, array.least)
        return chances if truth is TRUE else chances.opposite

    def _leaf(self, gate: Gate, *, is_stopped: bool = False) -> Chances:
        for array in self._arrays:
            if array.element.variables[0] in self._module(gate).variables:
                return self._of_array(gate, array, is_stopped=is_stopped)
        if gate.part is not None and gate.is_negated and not is_stopped:
            return self._factor(self._module(gate), gate.part.down or FALSE, gate.name, True, False).opposite
        is_part = gate.part is not None and not gate.is_negated
        return self._factor(
            self._module(gate),
            condition_of(gate),
            gate.name * (not gate.is_negated or not gate.part),
            is_part,
            is_stopped,
        )

    def _factor(self, module: Module, condition: Expr, name: str, is_part: bool, is_stopped: bool) -> Chances:
        factor = self.factors.factor(module, condition, is_stopped=is_stopped)
        factor.members[condition] = name if is_part else ""
        factor.is_part &= is_part
        if not factor.label:
            owners = [name] if name else part_names(self._system, variables_in([condition]))
            stem = _stem_of(owners)
            factor.label = owners[0] if len(owners) == 1 else stem + "_group" * (stem == _stem_of(owners[:1]))
        sides = [self._symbol((factor, holds)) for holds in (False, True)]
        self._leaves |= {own: (factor, holds) for own, holds in zip(sides, (False, True))}
        return self._pair(*sides)

    def _named(self, gate: Gate, chances: Chances) -> Chances:
        if not gate.name or gate is self._top or not chances[self._holds].args:
            return chances
        sides = [self._symbol((chances, holds)) for holds in (False, True)]
        for holds, name in zip((False, True), sides):
            self._meanings[name] = chances[holds]
            self._gates.setdefault(name, (gate, holds))
        return self._pair(*sides)

    def _as_factor(self, chances: Chances) -> Chances:
        """A long one gets a name, so that a reader sees the product."""
        own = chances[self._holds]
        if not self._for_reading or self._is_polynomial(own) or size(own) <= _LONGEST_FACTOR:
            return chances
        self._meanings[name := self._symbol(own)] = own
        return self._pair(name, name)

    def _ever(self, gate: Gate) -> Chances:
        """That it has held at some time. That is to hold now, if it holds for good once it does."""
        if len(self._modules_of(gate)) > 1:
            if all(map(self._is_lasting, self._atoms(gate))):
                return self._now(gate)
            if gate.kind == GateKind.OR and (len(groups := self._independent(gate)) > 1 or len(gate.inputs) == 1):
                return self._named(gate, self._algebra.any_of(list(map(self._ever, groups))))
            if self._modules_of(gate) == self._modules_of(self._top):
                raise _no_factors()
        return self._now(gate) if self._is_lasting(gate) else self._leaf(gate, is_stopped=True)

    def _is_lasting(self, gate: Gate) -> bool:
        if len(self._modules_of(gate)) != 1:
            return not self._modules_of(gate)
        factor = self.factors.factor(self._module(gate), condition_of(gate), is_stopped=False)
        if factor.is_lasting is None:
            factor.is_lasting = factor.view.is_never_left(self._request)
        return factor.is_lasting

    def _now(self, gate: Gate) -> Chances:
        modules = self._modules_of(gate)
        if not modules:
            return Chances(ZERO, ONE) if gate.kind == GateKind.AND else Chances(ONE, ZERO)
        if len(modules) == 1:
            return self._leaf(gate)
        if (condition := condition_of(gate)) not in self._known:
            if len(self._known) > _MOST_CASES:
                raise _no_factors()
            self._known[condition] = self._combined(gate)
        return self._named(gate, self._known[condition])

    def _combined(self, gate: Gate) -> Chances:
        groups = self._independent(gate)
        if gate.kind == GateKind.VOTE and len(groups) == len(gate.inputs):
            return self._algebra.vote(list(map(self._now, groups)), gate.weights, gate.least)
        if gate.kind != GateKind.VOTE and (len(groups) > 1 or len(gate.inputs) == 1):
            combine = self._algebra.all_of if gate.kind == GateKind.AND else self._algebra.any_of
            return combine([self._as_factor(self._now(own)) for own in groups])
        uses = Counter(module for own in gate.inputs for module in sorted(self._modules_of(own)))
        pivots = [module for module, count in uses.most_common() if count > 1]
        is_small = self._for_reading and len(uses) <= _MOST_PIVOTS_TRIED
        found = [self._by_cases(gate, module) for module in pivots[: None if is_small else 1]]
        return min(found, key=lambda own: effort(own[self._holds])) if len(found) > 1 else found[0]

    def _by_cases(self, gate: Gate, pivot: int) -> Chances:
        """A module that several inputs read is one variable, with a value for each way in which they can see it."""
        atoms = [own for own in self._atoms(gate) if self._modules_of(own) == {pivot}]
        conditions, module = list(map(condition_of, atoms)), self._module(atoms[0])
        combinations = (
            [(False,), (True,)] if len(atoms) == 1 else ModuleView(self._system, module, conditions).combinations()
        )
        cases = []
        for truths in combinations:
            if len(combinations) == 2 and combinations[0][0] != combinations[1][0]:
                chance = self._leaf(atoms[0])[truths[0]]
            else:
                case = apply("and", *(own if holds else negation(own) for own, holds in zip(conditions, truths)))
                self._factor(module, case, "", False, False)
                factor = self.factors.factor(module, case, is_stopped=False)
                factor.is_case, chance = True, self._symbol((factor, True))
            rest = self._now(given(gate, dict(zip(atoms, truths))))
            cases.append(
                (chance, Chances(*(own if self._is_polynomial(own) else self._shortened(own) for own in rest)))
            )
        return self._algebra.cases(cases[::-1] if self._holds else cases)

    def _is_polynomial(self, expr: Expr) -> bool:
        """In one symbol, so that a reader may get it multiplied out."""
        return self._for_reading and len(leaves([expr], "symbol")) < 2 and size(expr) < 200

    def form(self) -> ClosedForm:
        if len(self._modules_of(self._top)) < 2 and not self._arrays:
            raise _no_factors()
        request, system = self._request, self._system
        main = (self._ever if self._is_first else self._now)(self._top)[self._holds]
        while main in self._meanings:
            main = self._meanings[main]
        used = _in_use(main, self._meanings)
        if len(used) > MAX_FORMULA_NAMES:
            raise too_many_names()
        wanted = {name: self._leaves[name] for name in used if name in self._leaves}
        arguments, forms = self._factor_forms(list(wanted.values()))
        names, notes = self._names(used)
        own = [(name, self._meanings[name]) for name in used if name in self._meanings]
        own += zip(wanted, (form.main for form in forms))
        return ClosedForm(
            request,
            AGE if request.time is None else None,
            main,
            _merged([own, *(form.definitions for form in forms)]),
            _merged(form.implied for form in forms),
            _merged(form.divisors for form in forms),
            arguments,
            ROOT,
            system.unit,
            system.title,
            tuple(notes),
            pairs=_merged(form.pairs for form in forms),
            taken=frozenset(system.definitions),
        ).changed(lambda expr: rebuilt(expr, lambda part: names.get(part, part)))

    def _factor_forms(self, wanted: Sequence[tuple[Factor, bool]]) -> tuple[tuple[Argument, ...], list[ClosedForm]]:
        """A parameter that follows others is shown by name in every factor, or in none."""
        for request in (self._request, replace(self._request, expand=True)):
            arguments = FormulaSymbols(self._instance.valuation, request).arguments
            forms = [factor.form(request, holds=holds) for factor, holds in wanted]
            names = {argument.name for argument in arguments}
            if all(
                names & factor.view.chain.system.parameters.keys() == {own.name for own in form.arguments}
                for (factor, _), form in zip(wanted, forms)
            ):
                break
        return arguments, kept_apart(forms)

    def _names(self, used: Sequence[Expr]) -> tuple[dict[Expr, Expr], list[str]]:
        """With a note for each that its name does not explain."""
        taken, names, notes = {*self._system.definitions, *self._system.parameters}, {}, []
        of_down, steps = "RF" if self._is_first else "AU", itertools.count(1)
        sizes = Counter(_stem_of([part.name]) for part in self._system.all_parts)
        for own in used:
            note, stems = "", of_down if self._is_about_down else "QP"
            if own in self._gates:
                gate, holds = self._gates[own]
                is_swapped = gate.is_negated and (gate.part is not None or not self._is_about_down)
                stem, label = (of_down if gate.part else stems)[holds != is_swapped], gate.name
            elif own not in self._leaves:
                stem, label = "S", str(next(steps))
            else:
                factor, holds = self._leaves[own]
                members, label = list(factor.members.values()), factor.label
                stem = (of_down if factor.is_part else "QP" if factor.is_case else stems)[holds]
                if (
                    factor.is_part
                    and {_stem_of([name]) for name in members} == {array := _stem_of(members[:1])}
                    and sizes[array] == len(members)
                ):
                    label = array
                elif len(members) > 1 or not factor.is_part:
                    note = self._note(factor, members, holds)
            base = stem + "_" * (stem != "S") + re.sub(r"[\W_]+", "_", label.replace("[", "")).strip("_")
            name = next(name for k in itertools.count(1) if (name := base + f"_{k}" * (k > 1)) not in taken)
            taken.add(name)
            names[own] = symbol(name)
            notes += [printable(f"{name} {note}.")] if note else []
        return names, notes

    def _note(self, factor: Factor, members: Sequence[str], holds: bool) -> str:
        if factor.is_part:
            return f"stands for each of {few_names(sorted(members, key=lambda name: (len(name), name)))}"
        verb = ["has always held", "has ever held"] if self._is_first and not factor.is_case else ["holds", "holds"]
        text = ConditionText(self._system).text(factor.condition if holds else negation(factor.condition))
        others = f"; likewise for {len(members) - 1:,} more" if len(members) > 1 else ""
        return f"is the chance that {textwrap.shorten(text, 160, placeholder=' …')} {verb[holds]}{others}"


def _stem_of(names: Sequence[str]) -> str:
    """What some parts are called together: pump, for pump[1] and pump[2]."""
    return "_".join(list(dict.fromkeys(re.sub(r"\[[^]]*\]", "", name) for name in names))[:3])


def _in_use(main: Expr, meanings: dict[Expr, Expr]) -> list[Expr]:
    found = list(map(symbol, leaves([main], "symbol")))
    seen = set(found)
    for name in found:
        fresh = [own for own in map(symbol, leaves([meanings.get(name, ONE)], "symbol")) if own not in seen]
        seen.update(fresh)
        found += fresh
    return found


def _merged(lists: Iterable[Iterable[Any]]) -> tuple[Any, ...]:
    return tuple(dict.fromkeys(itertools.chain.from_iterable(lists)))
