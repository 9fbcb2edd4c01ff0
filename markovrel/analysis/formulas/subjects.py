"""Chooses how a formula is derived: from modules, from a birth-death chain of any length, or from one chain."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

from markovrel.analysis.asking.questions import queries_for
from markovrel.analysis.formulas.check import FormulaCheck
from markovrel.analysis.formulas.keeping import AnyLength, keeping, with_arrays_open
from markovrel.analysis.formulas.of_modules import formula_of_modules
from markovrel.analysis.formulas.zero_tests import without_zero_tests
from markovrel.analysis.instance import Instance
from markovrel.analysis.planning.first_of import first_for_one
from markovrel.analysis.planning.requirements import requirements_of
from markovrel.analysis.planning.strategies import (
    BIRTH_DEATH_FORMULA,
    FORMULA_OF_CHAIN,
    FORMULA_OF_MODULES,
    FORMULAS,
    Strategy,
)
from markovrel.expressions.arithmetic import apply, substitute, subtract
from markovrel.expressions.expr import DOWN, ONE, TRUE, ZERO, Expr, Number, node, number, postorder
from markovrel.expressions.shapes import rebuilt, tail_as_sum
from markovrel.model import spec
from markovrel.model.chains.birth_death import BirthDeathChain
from markovrel.model.chains.chain import Chain
from markovrel.model.questions.closed_form import ClosedForm, FormulaMethod, FormulaRequest, Note, NoteKind, Purpose
from markovrel.model.questions.observables import EACH_STATE
from markovrel.model.questions.query import Question
from markovrel.solvers.symbolic.derive import derive, too_many_states
from markovrel.solvers.symbolic.evaluation import unrolled
from markovrel.solvers.symbolic.special.birth_death import BirthDeathFormula
from markovrel.statespace.build import Budget, ChainCache
from markovrel.support.diagnostics import Declined, Error, InputError, LimitError, Obstacle, printable
from markovrel.support.names import unused_name
from markovrel.support.options import command, flag

# Beyond so many states, a birth-death chain takes its formula for any length. Both limits are empirical.
_LONGEST_CURVE = 32  # for a formula in t
_LONGEST_CONSTANT = 200  # for a limit or a mean time
# The notes about the file's own values need every sum written out, which is done for up to so many levels.
_LONGEST_UNROLLED = 60
_NAMED = {
    FormulaMethod.MODULES: FORMULA_OF_MODULES,
    FormulaMethod.BIRTH_DEATH: BIRTH_DEATH_FORMULA,
    FormulaMethod.CHAIN: FORMULA_OF_CHAIN,
}
Sizes = Mapping[str, Number]


@dataclass(frozen=True)
class Derived:
    """A formula, and what is needed to check it, or another form of it, against the solver."""

    form: ClosedForm
    instance: Instance
    chains: Sequence[Chain] = ()
    samples: Sequence[Sizes] = ({},)  # the values of the kept constants at which it is checked
    own_sizes: Sizes | None = field(default_factory=dict)  # the file's; None if the sums are too long to write out
    meanings: Mapping[str, Expr] = field(default_factory=dict)  # of the parameters that a special case fixes
    birth_death: BirthDeathChain | None = None
    integral: ClosedForm | None = None  # of which ``form`` is the derivative

    def checks(self, form: ClosedForm) -> Iterator[FormulaCheck]:
        return (self.check_at(sizes, form) for sizes in self.samples)

    def check_at(self, sizes: Sizes, form: ClosedForm) -> FormulaCheck:
        """Return the check of a form with the kept constants at these values, and its sums written out."""
        if not sizes:
            return FormulaCheck(self.instance, form, self.chains)
        sized = self.instance.with_values(sizes).with_meanings(self.meanings)
        name = form.request.query.name
        values = {node("param", value=constant): number(value) for constant, value in sizes.items()}
        if (chain := self.birth_death) and form.request.query.observable == EACH_STATE:
            values[chain.level] = number(min(2, substitute([chain.last], values)[0].value))
            index = substitute([chain.index], values)[0].value
            variables = sized.system.variables
            name = "probability:" + (f"{variables[0].name}={index}" if variables else chain.name_of(str(index)))
        asked = form.request.query
        [query] = queries_for(sized, [name])
        if query.complement is not None and asked.observable.is_benefit != query.observable.is_benefit:
            query = replace(query, observable=query.complement)  # the form is 1 minus the named measure
        request = replace(form.request, query=query)
        arguments = tuple(argument for argument in form.arguments if node("param", value=argument.name) not in values)
        main = unrolled(form, values)
        return FormulaCheck(
            sized, replace(form, request=request, main=main, definitions=(), arguments=arguments, loop=None)
        )


class Subject:
    """The model with its kept constants as symbols. It is prepared once, for all measures and arrangements."""

    def __init__(self, instance: Instance, keep: Sequence[str]) -> None:
        self.instance = instance
        self._keep = keep
        self._arrays = with_arrays_open(instance, keep) if keep else None
        self._kept = instance if self._arrays else keeping(instance, keep)

    def derive(self, request: FormulaRequest, meanings: Mapping[str, Expr]) -> Derived:
        """Derive the formula by the first method that applies. ``meanings`` fix some parameters, for a special case."""
        model = self._kept
        runs: dict[Strategy, Callable[[], Derived]] = {}
        if self._arrays is not None:
            opened, arrays = self._arrays
            runs[FORMULA_OF_MODULES] = lambda: self._of_arrays(opened, arrays, request, meanings)
            runs[BIRTH_DEATH_FORMULA] = lambda: self._of_one_array(opened, arrays, request, meanings)
        elif isinstance(model, BirthDeathChain):
            runs[BIRTH_DEATH_FORMULA] = partial(self._of_birth_death, model, request, meanings)
        else:
            sized = model.with_meanings(meanings)
            runs[FORMULA_OF_MODULES] = partial(_of_one_size, formula_of_modules, sized, request)
            runs[BIRTH_DEATH_FORMULA] = partial(self._of_long_birth_death, request, meanings)
            runs[FORMULA_OF_CHAIN] = partial(_of_one_size, _formula_of_chain, sized, request)
        hint = f"{command('solve')} and {command('plot')} give its numbers"
        if len(runs) < len(FORMULAS):
            hint = (
                f"leave out {flag('--approx')}, or {flag('--keep')}"
                if request.small
                else f"ask for mttf or a limit, or leave out {flag('--keep')}"
            )
        if request.method != FormulaMethod.AUTO:
            runs = {strategy: run for strategy, run in runs.items() if strategy is _NAMED[request.method]}
            hint = f"leave out {flag('--method')}"
        if not runs:
            raise InputError(f"the method {request.method} cannot keep a size as a symbol", hint=hint)
        question = Question(request.query, [])
        return first_for_one(FORMULAS, runs, self.instance.system, question, "{} has no formula here", hint)

    def _sizes(self, names: Sequence[str]) -> dict[str, Number]:
        system = self.instance.system
        return {name: system.definitions[name].value for name in names if name not in system.parameters}

    def _of_birth_death(self, chain: BirthDeathChain, request: FormulaRequest, meanings: Mapping[str, Expr]) -> Derived:
        if request.digits is not None:
            raise InputError(
                f"{flag('--digits')} puts numbers in place of all symbols, so it cannot go with {flag('--keep')}"
            )
        derivation = BirthDeathFormula(chain, self.instance.with_meanings(meanings).valuation, request)
        form = derivation.form()
        sizes = self._sizes([name.value for name in chain.kept])
        unit = chain.linear(chain.size) or {}
        pivot = max(unit, key=unit.__getitem__).value
        size = sum(multiple * sizes[name.value] for name, multiple in unit.items())
        samples = [sizes | {pivot: sizes[pivot] - size + derivation.least + extra} for extra in (1, 2, 5)]
        return Derived(form, self.instance, (), samples, sizes if size <= _LONGEST_UNROLLED else None, meanings, chain)

    def _of_long_birth_death(self, request: FormulaRequest, meanings: Mapping[str, Expr]) -> Derived:
        """Derive a birth-death chain that is too long by its formula for any length, with that length defined."""
        instance = self.instance
        is_curve = request.time is None and request.query.takes_time
        is_wanted = not (request.keep or instance.system.parts or request.digits is not None)
        if is_wanted and request.method == FormulaMethod.AUTO:
            is_wanted = _has_more_states(instance, request, _LONGEST_CURVE if is_curve else _LONGEST_CONSTANT)
        lines = [line for line in instance.spec.statements if isinstance(line, spec.Declaration) and is_wanted]
        for name in (line.name for line in lines if line.kind == spec.Declares.CONST):
            with suppress(Error):  # this constant is not the length
                is_number = instance.system.definitions[name].op == "number"
                if is_number and isinstance(chain := keeping(instance, [name]), BirthDeathChain):
                    return _with_length_defined(self._of_birth_death(chain, request, meanings), name)
        raise Declined("the model is no birth-death chain whose length is a constant", obstacle=Obstacle.SHAPE)

    def _of_one_array(
        self, opened: Instance, arrays: Sequence[AnyLength], request: FormulaRequest, meanings: Mapping[str, Expr]
    ) -> Derived:
        """Derive the formula of one array from the birth-death chain that counts its failed elements."""
        chain = _as_birth_death(self.instance, opened, arrays[0], list(self._sizes(self._keep)))
        if len(arrays) > 1 or chain is None:
            hint = "ask for availability, or for reliability where the array is in series or is not repaired"
            message = "the model is more than one array of like parts that are either up or down"
            raise Declined(message, hint=None if request.small else hint)
        return self._of_birth_death(chain, request, meanings)

    def _of_arrays(
        self, opened: Instance, arrays: Sequence[AnyLength], request: FormulaRequest, meanings: Mapping[str, Expr]
    ) -> Derived:
        if request.query.subject is not DOWN:
            raise Declined("it is not about the down set", obstacle=Obstacle.SHAPE)
        sizes = self._sizes(self._keep)
        form, _ = formula_of_modules(opened.with_meanings(meanings), request, arrays)
        form = replace(
            form,
            arguments=tuple(replace(a, is_whole=a.name in sizes and sizes[a.name] % 1 == 0) for a in form.arguments),
        )
        if request.purpose == Purpose.READING:
            index = node("param", value=unused_name("j", form.taken))
            form = form.changed(lambda expr: rebuilt(expr, lambda p: tail_as_sum(p, index) if p.op == "tail" else p))
        lengths = {part.value for array in arrays for part in postorder([array.length])}
        longer = {name: value + (name in lengths) for name, value in sizes.items()}
        return Derived(form, self.instance, (), [sizes, longer], sizes, meanings)


def _formula_of_chain(instance: Instance, request: FormulaRequest) -> tuple[ClosedForm, list[Chain]]:
    chain = instance.chain(requirements_of(instance.system, [request.query]))
    if request.query.observable == EACH_STATE:
        raise too_many_states(chain.size)
    return derive(chain, instance.valuation, request), [chain]


def _of_one_size(
    find: Callable[[Instance, FormulaRequest], tuple[ClosedForm, list[Chain]]],
    instance: Instance,
    request: FormulaRequest,
) -> Derived:
    instance, tested = without_zero_tests(instance) if request.purpose == Purpose.READING else (instance, [])
    form, chains = find(instance, request)
    if nonzero := [f"{argument.name} ≠ 0" for argument in form.arguments if argument.name in tested]:
        condition = Note(printable(f"It holds while {' and '.join(nonzero)}."), NoteKind.CONDITION)
        form = replace(form, notes=(*form.notes, condition))
    return Derived(form, instance, chains)


def _has_more_states(instance: Instance, request: FormulaRequest, most: int) -> bool:
    if len(instance.system.variables) != 1:
        return len(instance.system.states) > most
    try:
        ChainCache(instance.system, Budget(most)).get(requirements_of(instance.system, [request.query]))
    except LimitError:
        return True
    return False


def _with_length_defined(derived: Derived, name: str) -> Derived:
    form = derived.form
    value = number(next(argument.value for argument in form.arguments if argument.name == name) or 0)
    arguments = tuple(
        replace(argument, definition=value) if argument.name == name else argument for argument in form.arguments
    )
    defined = ((node("param", value=name), value),) if form.request.purpose == Purpose.READING else ()
    return replace(derived, form=replace(form, arguments=arguments, definitions=(*form.definitions, *defined)))


def _as_birth_death(
    instance: Instance, opened: Instance, array: AnyLength, names: Sequence[str]
) -> BirthDeathChain | None:
    """Return the chain that counts failed elements, if the model is one array of two-state parts, or else None."""
    system = opened.system
    down = array.element.down
    if len(system.variables) != 1 or not system.is_homogeneous or system.instants or down is None:
        return None
    element_chain = opened.chain()
    is_down = element_chain.space.holds(down).tolist()
    if is_down != [False, True] or substitute([system.down_in(None)], {down: TRUE}, inline=True)[0] is not TRUE:
        return None
    failure, repair = (element_chain.rates.merged(state).get(1 - state, ZERO) for state in (0, 1))
    level = node("param", value=unused_name("i", system.definitions))
    kept = [node("param", value=name) for name in names]
    birth = apply("mul", subtract(array.length, level), failure)
    death = apply("mul", level, repair)
    chain = BirthDeathChain(
        system=instance.system,
        size=kept[0],
        level=level,
        last=array.length,
        birth=birth,
        death=death,
        down=apply("ge", level, array.least),
        labels={},
        rewards={},
        stem="",
        index=level,
        kept=tuple(kept),
    )
    if len(kept) == 1:
        return chain
    size = chain.plain(subtract(array.least, number((chain.linear(array.least) or {}).get(ONE, 0))))
    return replace(chain, size=size, last=array.least, ends_at_failure=True) if size.uses else None
