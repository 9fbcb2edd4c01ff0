"""The factors of a formula in the system's shape: each is the probability of a condition on one small chain."""

import itertools
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

from markovrel.expressions.expr import FALSE, Expr, Variable
from markovrel.expressions.shapes import rebuilt, symbol
from markovrel.model.chains.chain import BuildRequirements, Chain
from markovrel.model.chains.state_graph import StateGraph
from markovrel.model.questions.closed_form import ClosedForm, FormulaRequest
from markovrel.model.questions.observables import Absorbed, InStates, Observable
from markovrel.model.questions.query import AbsorbingSets
from markovrel.model.system import System
from markovrel.model.valuation import Valuation
from markovrel.solvers.symbolic.derive import derive
from markovrel.solvers.symbolic.special.ageing_life import ageing_life
from markovrel.solvers.symbolic.symbols import FormulaSymbols
from markovrel.statespace.build import Budget, ChainCache
from markovrel.statespace.reduction.modules import Module, Partition
from markovrel.statespace.reduction.subsystem import Subsystem
from markovrel.statespace.reduction.templates import shape_of
from markovrel.support.diagnostics import LimitError, NoAnswer
from markovrel.support.limits import MAX_FORMULA_STATES
from markovrel.support.options import flag

# A module may explore more states than a formula can have, since its down states may yet be merged. The factor is
# empirical.
_MOST_EXPLORED = 10 * MAX_FORMULA_STATES
_NUMBERED = re.compile("\0(\\d+)")


class ModuleView:
    """Some conditions on a module, and the least chain that tells them apart."""

    def __init__(self, system: System, module: Module, conditions: Sequence[Expr], *, is_stopped: bool = False) -> None:
        subsystem = Subsystem(system, module)
        self.conditions = list(map(subsystem.expr, conditions))
        self.valuation = Valuation(subsystem.system)
        requirements = BuildRequirements(self.conditions[0] if is_stopped else FALSE, tuple(self.conditions))
        try:
            self.chain: Chain = ChainCache(subsystem.system, Budget(_MOST_EXPLORED)).get(requirements)
        except LimitError:
            names = few_names(part_names(system, module.variables))
            raise NoAnswer(
                f"a formula has a limit of {MAX_FORMULA_STATES:,} states, and the chain of {names} has more",
                hint=f"make the model smaller with {flag('--set')}, or ask for numbers",
            ) from None

    def combinations(self) -> list[tuple[bool, ...]]:
        """The truth values that the conditions can have together."""
        return sorted(set(zip(*(self.chain.space.holds(condition).tolist() for condition in self.conditions))))

    def is_never_left(self, request: FormulaRequest) -> bool:
        """Whether the first condition is absorbing, whatever the values of the parameters that stay symbols."""
        graph = StateGraph(self.chain, FormulaSymbols(self.valuation, request).structure)
        inside = self.chain.space.holds(self.conditions[0])
        return not any((e.spread(inside) & ~inside[e.targets]).any() for e in (graph.rates, *graph.event_matrices))


@dataclass(eq=False)
class Factor:
    """One symbol of a formula, such as R_pump: the probability of a condition on one module."""

    view: ModuleView
    condition: Expr
    is_stopped: bool  # it is the probability that the condition has held at some time
    members: dict[Expr, str] = field(default_factory=dict)  # the conditions that it stands for, and their parts
    label: str = ""  # its subscript
    is_part: bool = True  # its condition is that a part is down
    is_case: bool = False  # it is one of several values of its module
    is_lasting: bool | None = None

    def form(self, request: FormulaRequest, *, holds: bool) -> ClosedForm:
        chain = self.view.chain
        [condition] = self.view.conditions
        observable: Observable = InStates(condition, is_outside=not holds)
        query = replace(request.query, observable=observable, absorbing_sets=AbsorbingSets())
        if chain.system.ages and (life := ageing_life(chain, self.view.valuation, replace(request, query=query))):
            return life
        if self.is_stopped:
            observable = Absorbed(is_outside=not holds)
            query = replace(query, observable=observable, absorbing_sets=AbsorbingSets(condition))
        return derive(chain, self.view.valuation, replace(request, query=query))


class FactorTable:
    """The factors of a formula. Like conditions on like modules, with the same parameters, are one factor."""

    def __init__(self, partition: Partition) -> None:
        self._partition = partition
        self._known: dict[object, Factor] = {}

    def factor(self, module: Module, condition: Expr, *, is_stopped: bool) -> Factor:
        shape, meanings = shape_of(self._partition, module, FALSE, [condition], {})
        if (key := (shape, *meanings, is_stopped)) not in self._known:
            view = ModuleView(self._partition.system, module, [condition], is_stopped=is_stopped)
            self._known[key] = Factor(view, condition, is_stopped)
        return self._known[key]

    @property
    def chains(self) -> list[Chain]:
        return [factor.view.chain for factor in self._known.values()]


def part_names(system: System, variables: Iterable[Variable]) -> list[str]:
    """Return the names of the innermost parts that own these variables. One outside all parts names itself."""
    owners = {variable: part.name for part in system.all_parts for variable in part.variables}
    return list(dict.fromkeys(owners.get(variable, variable.name) for variable in variables))


def few_names(names: Sequence[str]) -> str:
    shown = names if len(names) <= 6 else [*names[:4], f"{len(names) - 4:,} more"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), shown[-1]]))


def kept_apart(forms: Sequence[ClosedForm]) -> list[ClosedForm]:
    """Renumber the provisional names, which each form counts from 0, so that no two forms share one."""
    numbers: dict[object, int] = {}

    def renumbered(place: int, form: ClosedForm) -> ClosedForm:
        def new(match: re.Match[str]) -> str:
            return f"\0{numbers.setdefault((place, match[1]), len(numbers))}"

        def rename(part: Expr) -> Expr:
            return symbol(_NUMBERED.sub(new, part.value)) if part.op == "symbol" else part

        return form.changed(lambda expr: rebuilt(expr, rename))

    return list(itertools.starmap(renumbered, enumerate(forms)))
