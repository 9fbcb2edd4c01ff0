"""A formula in the shape of the system's structure function, such as R = R_valve·(3R_pump² − 2R_pump³).

The method is modular decomposition. The down condition is a tree of gates over independent modules, and each module
gets a formula from its own small chain. A module that several inputs share is removed by pivotal decomposition
(Shannon expansion). Reliability factors so only over modules in series, or where failures are never repaired. The
result is exact; where it would not be, the method declines.
"""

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
from markovrel.model.questions.closed_form import Argument, ClosedForm, FormulaMethod, FormulaRequest, Note, Purpose
from markovrel.model.questions.observables import Absorbed, InStates, in_phase
from markovrel.model.questions.query import AbsorbingSets, Over
from markovrel.solvers.symbolic.special.combinatorics import Combinatorics, Probabilities, too_many_names
from markovrel.solvers.symbolic.symbols import FormulaSymbols
from markovrel.solvers.symbolic.writing.glossary import ROOT
from markovrel.solvers.symbolic.writing.readability import effort
from markovrel.statespace.build import Budget, ChainCache
from markovrel.statespace.reduction.modules import Module, Partition, variables_in
from markovrel.statespace.reduction.subsystem import as_one_module
from markovrel.support.diagnostics import Declined, LimitError, Obstacle, printable
from markovrel.support.limits import MAX_FORMULA_NAMES, MAX_FORMULA_STATES

# A sum with more names and numbers than this gets a name of its own. It is empirical, and affects only the layout.
_LONGEST_INLINE = 12
# The same, for a factor of a product.
_LONGEST_FACTOR = 6
# With up to so many modules, every pivot is tried and the most readable result is kept. It is empirical.
_MOST_PIVOTS_TRIED = 5
# Pivotal decomposition can grow exponentially, and gives up beyond so many distinct gates. It is empirical.
_MOST_CASES = 3000


def _no_factors() -> Declined:
    return Declined("it does not fall into a factor for each module", obstacle=Obstacle.SHAPE)


def formula_of_modules(
    instance: Instance, request: FormulaRequest, arrays: Sequence[AnyLength] = ()
) -> tuple[ClosedForm, list[Chain]]:
    """The formula, with the chains of its factors. It is declined where only the whole chain gives it."""
    system = instance.system
    query = request.query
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
    """Builds the formula of a tree of gates.

    Its symbols are numbered at first. They get their names once it is known which of them the formula uses.
    """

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
        self._instance = instance
        self._system = instance.system
        self._request = request
        self._top = top
        self._is_first = is_first  # the measure is about the first failure, and not about the state at a time
        self._is_about_down = is_about_down
        # Whether the formula gives the probability that the top gate holds, or that it does not.
        self._holds = not request.query.observable.is_benefit
        self._for_reading = request.purpose == Purpose.READING
        events = [gate.event for gate in gates_under(top) if gate.kind == GateKind.EVENT]
        if any(event.uses & ~STATE for event in events):
            raise _no_factors()
        self._partition = Partition(self._system, [variables_in([event]) for event in events])
        self.factors = FactorTable(self._partition)
        self._algebra = Combinatorics(self._shortened, for_reading=self._for_reading)
        self._modules: dict[Gate, frozenset[int]] = {}
        self._known: dict[Expr, Probabilities] = {}
        self._leaves: dict[Expr, tuple[Factor, bool]] = {}
        self._meanings: dict[Expr, Expr] = {}
        self._symbols: dict[object, Expr] = {}
        self._gates: dict[Expr, tuple[Gate, bool]] = {}

    def _modules_of(self, top: Gate) -> frozenset[int]:
        for gate in gates_under(top) if top not in self._modules else ():
            if gate not in self._modules:
                read = self._partition.modules_in([gate.event]) if gate.kind == GateKind.EVENT else ()
                self._modules[gate] = frozenset(read).union(*(self._modules[inner] for inner in gate.inputs))
        return self._modules[top]

    def _module(self, gate: Gate) -> Module:
        return as_one_module([self._partition.modules[i] for i in sorted(self._modules_of(gate))], self._system)

    def _independent(self, gate: Gate) -> list[Gate]:
        """Return the gate's inputs as independent gates: those that share a module are put under one gate."""
        links = networkx.utils.UnionFind()
        for child in gate.inputs:
            links.union(child, *self._modules_of(child))
        groups: dict[object, list[Gate]] = {}
        for child in gate.inputs:
            groups.setdefault(links[child], []).append(child)
        return [group[0] if len(group) == 1 else Gate(gate.kind, tuple(group)) for group in groups.values()]

    def _atoms(self, gate: Gate) -> list[Gate]:
        """Return the largest gates under this one that each read a single module."""
        atoms = []
        waiting = [gate]
        seen = set()
        while waiting:
            inner = waiting.pop()
            if inner in seen:
                continue
            seen.add(inner)
            if len(self._modules_of(inner)) == 1:
                atoms.append(inner)
            elif self._modules_of(inner):
                waiting += inner.inputs[::-1]
        return atoms

    def _symbol(self, key: object) -> Expr:
        if len(self._symbols) > 3 * MAX_FORMULA_NAMES:
            raise too_many_names()
        return self._symbols.setdefault(key, symbol(f"#{len(self._symbols)}"))

    def _pair(self, no: Expr, yes: Expr) -> Probabilities:
        """Return a pair of probabilities. For a reader one is 1 minus the other, so that R and F do not both appear."""
        if not self._for_reading:
            return Probabilities(no, yes)
        return Probabilities(subtract(ONE, yes), yes) if self._holds else Probabilities(no, subtract(ONE, no))

    def _shortened(self, expr: Expr) -> Expr:
        if size(expr) <= (_LONGEST_INLINE if self._for_reading else 1):
            return expr
        self._meanings[name := self._symbol(expr)] = expr
        return name

    def _of_array(self, gate: Gate, array: AnyLength, *, is_stopped: bool) -> Probabilities:
        """Return the probabilities of a k-out-of-n gate on an array of any length, by the binomial law."""
        element = array.element
        module = self._module(gate)
        [truth] = substitute([condition_of(gate)], {element.down or FALSE: TRUE}, inline=True)
        is_first_of_any = truth is TRUE and array.least is ONE
        if len(module.variables) > len(element.variables) or truth.uses or (is_stopped and not is_first_of_any):
            raise _no_factors()
        one = self._factor(module, element.down or FALSE, element.name, True, is_stopped)
        probabilities = self._algebra.at_least_of_any(one, array.length, array.least)
        return probabilities if truth is TRUE else probabilities.opposite

    def _leaf(self, gate: Gate, *, is_stopped: bool = False) -> Probabilities:
        for array in self._arrays:
            if array.element.variables[0] in self._module(gate).variables:
                return self._of_array(gate, array, is_stopped=is_stopped)
        if gate.part is not None and gate.is_negated and not is_stopped:
            return self._factor(self._module(gate), gate.part.down or FALSE, gate.name, True, False).opposite
        is_part = gate.part is not None and not gate.is_negated
        name = "" if gate.is_negated and gate.part else gate.name
        return self._factor(self._module(gate), condition_of(gate), name, is_part, is_stopped)

    def _factor(self, module: Module, condition: Expr, name: str, is_part: bool, is_stopped: bool) -> Probabilities:
        factor = self.factors.factor(module, condition, is_stopped=is_stopped)
        factor.members[condition] = name if is_part else ""
        factor.is_part &= is_part
        if not factor.label:
            owners = [name] if name else part_names(self._system, variables_in([condition]))
            stem = _stem_of(owners)
            if len(owners) == 1:
                factor.label = owners[0]
            elif stem == _stem_of(owners[:1]):
                factor.label = stem + "_group"
            else:
                factor.label = stem
        sides = [self._symbol((factor, holds)) for holds in (False, True)]
        self._leaves |= {side: (factor, holds) for side, holds in zip(sides, (False, True))}
        return self._pair(*sides)

    def _named(self, gate: Gate, probabilities: Probabilities) -> Probabilities:
        if not gate.name or gate is self._top or not probabilities[self._holds].args:
            return probabilities
        sides = [self._symbol((probabilities, holds)) for holds in (False, True)]
        for holds, name in zip((False, True), sides):
            self._meanings[name] = probabilities[holds]
            self._gates.setdefault(name, (gate, holds))
        return self._pair(*sides)

    def _as_factor(self, probabilities: Probabilities) -> Probabilities:
        """Give a long factor a name, so that a reader sees the product that it is part of."""
        factor = probabilities[self._holds]
        if not self._for_reading or self._is_polynomial(factor) or size(factor) <= _LONGEST_FACTOR:
            return probabilities
        self._meanings[name := self._symbol(factor)] = factor
        return self._pair(name, name)

    def _ever(self, gate: Gate) -> Probabilities:
        """Return the probabilities that the gate has held at some time. If it is absorbing, that is to hold now."""
        if len(self._modules_of(gate)) > 1:
            if all(map(self._is_lasting, self._atoms(gate))):
                return self._now(gate)
            if gate.kind == GateKind.OR and (len(groups := self._independent(gate)) > 1 or len(gate.inputs) == 1):
                return self._named(gate, self._algebra.any_of(list(map(self._ever, groups))))
            if self._modules_of(gate) == self._modules_of(self._top):
                raise _no_factors()
        return self._now(gate) if self._is_lasting(gate) else self._leaf(gate, is_stopped=True)

    def _is_lasting(self, gate: Gate) -> bool:
        """Whether the gate reads at most one module, and holds for good once it holds."""
        if len(self._modules_of(gate)) != 1:
            return not self._modules_of(gate)
        factor = self.factors.factor(self._module(gate), condition_of(gate), is_stopped=False)
        if factor.is_lasting is None:
            factor.is_lasting = factor.view.is_never_left(self._request)
        return factor.is_lasting

    def _now(self, gate: Gate) -> Probabilities:
        """Return the probabilities that the gate holds at the time in question."""
        modules = self._modules_of(gate)
        if not modules:
            return Probabilities(ZERO, ONE) if gate.kind == GateKind.AND else Probabilities(ONE, ZERO)
        if len(modules) == 1:
            return self._leaf(gate)
        if (condition := condition_of(gate)) not in self._known:
            if len(self._known) > _MOST_CASES:
                raise _no_factors()
            self._known[condition] = self._combined(gate)
        return self._named(gate, self._known[condition])

    def _combined(self, gate: Gate) -> Probabilities:
        """Combine the inputs of a gate directly if they are independent, and otherwise pivot on a shared module."""
        groups = self._independent(gate)
        if gate.kind == GateKind.VOTE and len(groups) == len(gate.inputs):
            return self._algebra.vote(list(map(self._now, groups)), gate.weights, gate.least)
        if gate.kind != GateKind.VOTE and (len(groups) > 1 or len(gate.inputs) == 1):
            combine = self._algebra.all_of if gate.kind == GateKind.AND else self._algebra.any_of
            return combine([self._as_factor(self._now(group)) for group in groups])
        uses = Counter(module for child in gate.inputs for module in sorted(self._modules_of(child)))
        pivots = [module for module, count in uses.most_common() if count > 1]
        is_small = self._for_reading and len(uses) <= _MOST_PIVOTS_TRIED
        expansions = [self._by_cases(gate, module) for module in pivots[: None if is_small else 1]]
        return (
            min(expansions, key=lambda probabilities: effort(probabilities[self._holds]))
            if len(expansions) > 1
            else expansions[0]
        )

    def _by_cases(self, gate: Gate, pivot: int) -> Probabilities:
        """Condition on one shared module, with a case for each combination of the conditions that read it."""
        atoms = [atom for atom in self._atoms(gate) if self._modules_of(atom) == {pivot}]
        conditions = list(map(condition_of, atoms))
        module = self._module(atoms[0])
        combinations = (
            [(False,), (True,)] if len(atoms) == 1 else ModuleView(self._system, module, conditions).combinations()
        )
        cases = []
        for truths in combinations:
            if len(combinations) == 2 and combinations[0][0] != combinations[1][0]:
                probability = self._leaf(atoms[0])[truths[0]]
            else:
                case = apply(
                    "and",
                    *(condition if holds else negation(condition) for condition, holds in zip(conditions, truths)),
                )
                self._factor(module, case, "", False, False)
                factor = self.factors.factor(module, case, is_stopped=False)
                factor.is_case = True
                probability = self._symbol((factor, True))
            rest = self._now(given(gate, dict(zip(atoms, truths))))
            cases.append(
                (
                    probability,
                    Probabilities(*(side if self._is_polynomial(side) else self._shortened(side) for side in rest)),
                )
            )
        return self._algebra.cases(cases[::-1] if self._holds else cases)

    def _is_polynomial(self, expr: Expr) -> bool:
        """Whether the expression is short and has one symbol, so that a reader may get it multiplied out."""
        return self._for_reading and len(leaves([expr], "symbol")) < 2 and size(expr) < 200

    def form(self) -> ClosedForm:
        if len(self._modules_of(self._top)) < 2 and not self._arrays:
            raise _no_factors()
        request = self._request
        system = self._system
        main = (self._ever if self._is_first else self._now)(self._top)[self._holds]
        while main in self._meanings:
            main = self._meanings[main]
        used = _in_use(main, self._meanings)
        if len(used) > MAX_FORMULA_NAMES:
            raise too_many_names()
        wanted = {name: self._leaves[name] for name in used if name in self._leaves}
        arguments, forms = self._factor_forms(list(wanted.values()))
        names, notes = self._names(used)
        definitions = [(name, self._meanings[name]) for name in used if name in self._meanings]
        definitions += zip(wanted, (form.main for form in forms))
        return ClosedForm(
            request,
            AGE if request.time is None else None,
            main,
            _merged([definitions, *(form.definitions for form in forms)]),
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
        """Return the arguments and the formula of each factor.

        A parameter that follows others is shown by name in every factor, or in none.
        """
        for request in (self._request, replace(self._request, expand=True)):
            arguments = FormulaSymbols(self._instance.valuation, request).arguments
            forms = [factor.form(request, holds=holds) for factor, holds in wanted]
            names = {argument.name for argument in arguments}
            if all(
                names & factor.view.chain.system.parameters.keys() == {used.name for used in form.arguments}
                for (factor, _), form in zip(wanted, forms)
            ):
                break
        return arguments, kept_apart(forms)

    def _names(self, used: Sequence[Expr]) -> tuple[dict[Expr, Expr], list[Note]]:
        """Return the final name of each numbered symbol, and a note for each that its name does not explain."""
        taken = {*self._system.definitions, *self._system.parameters}
        names = {}
        notes = []
        step_numbers = itertools.count(1)
        array_sizes = Counter(_stem_of([part.name]) for part in self._system.all_parts)
        for numbered in used:
            explanation = ""
            if numbered in self._gates:
                gate, holds = self._gates[numbered]
                is_swapped = gate.is_negated and (gate.part is not None or not self._is_about_down)
                prefix = self._letter(holds != is_swapped, is_down=bool(gate.part) or self._is_about_down) + "_"
                label = gate.name
            elif numbered in self._leaves:
                factor, holds = self._leaves[numbered]
                is_down = factor.is_part or (self._is_about_down and not factor.is_case)
                prefix = self._letter(holds, is_down=is_down) + "_"
                label, explanation = self._label(factor, holds, array_sizes)
            else:  # a sum that was too long
                prefix = "S"
                label = str(next(step_numbers))
            base = prefix + re.sub(r"[\W_]+", "_", label.replace("[", "")).strip("_")
            candidates = itertools.chain([base], (f"{base}_{k}" for k in itertools.count(2)))
            name = next(candidate for candidate in candidates if candidate not in taken)
            taken.add(name)
            names[numbered] = symbol(name)
            if explanation:
                notes.append(Note(printable(f"{name} {explanation}.")))
        return names, notes

    def _letter(self, holds: bool, *, is_down: bool) -> str:
        """Return the letter for the probability that a condition holds or not: F or R, U or A, or else P or Q."""
        if not is_down:
            return "P" if holds else "Q"
        if self._is_first:
            return "F" if holds else "R"
        return "U" if holds else "A"

    def _label(self, factor: Factor, holds: bool, array_sizes: Counter[str]) -> tuple[str, str]:
        """Return a factor's subscript, and the words that explain it if it needs any."""
        members = list(factor.members.values())
        array = _stem_of(members[:1])
        if factor.is_part and {_stem_of([name]) for name in members} == {array} and array_sizes[array] == len(members):
            return array, ""
        if len(members) > 1 or not factor.is_part:
            return factor.label, self._note(factor, members, holds)
        return factor.label, ""

    def _note(self, factor: Factor, members: Sequence[str], holds: bool) -> str:
        if factor.is_part:
            return f"stands for each of {few_names(sorted(members, key=lambda name: (len(name), name)))}"
        verb = "holds"
        if self._is_first and not factor.is_case:
            verb = "has ever held" if holds else "has always held"
        text = ConditionText(self._system).text(factor.condition if holds else negation(factor.condition))
        others = f"; likewise for {len(members) - 1:,} more" if len(members) > 1 else ""
        return f"is the chance that {textwrap.shorten(text, 160, placeholder=' …')} {verb}{others}"


def _stem_of(names: Sequence[str]) -> str:
    """What some parts are called together: pump, for pump[1] and pump[2]."""
    return "_".join(list(dict.fromkeys(re.sub(r"\[[^]]*\]", "", name) for name in names))[:3])


def _in_use(main: Expr, meanings: dict[Expr, Expr]) -> list[Expr]:
    """Return the symbols that ``main`` needs, directly or through their meanings, in breadth-first order."""
    names = list(map(symbol, leaves([main], "symbol")))
    seen = set(names)
    for name in names:
        fresh = [inner for inner in map(symbol, leaves([meanings.get(name, ONE)], "symbol")) if inner not in seen]
        seen.update(fresh)
        names += fresh
    return names


def _merged(lists: Iterable[Iterable[Any]]) -> tuple[Any, ...]:
    return tuple(dict.fromkeys(itertools.chain.from_iterable(lists)))
