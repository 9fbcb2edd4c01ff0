"""A module that is too large to build, for which truncation bounds the probability of one condition."""

from collections.abc import Sequence
from typing import NoReturn

import numpy as np

from markovrel.analysis.chains.truncated import bounded_readings
from markovrel.analysis.measuring.readings import ReadingRequest
from markovrel.analysis.modular.bounds import inseparable
from markovrel.analysis.modular.template import ModuleTemplate, Possible
from markovrel.analysis.planning.requirements import allows_dont_cares
from markovrel.expressions.arithmetic import apply
from markovrel.expressions.expr import FALSE, TRUE
from markovrel.model.chains.chain import BuildRequirements, Edges, StateWeights
from markovrel.model.questions.answer import Options, Provenance
from markovrel.model.questions.estimate import Estimate, stack
from markovrel.model.questions.observables import InStates
from markovrel.model.questions.query import AbsorbingSets, Over, Time
from markovrel.model.system import System
from markovrel.model.valuation import Valuation
from markovrel.statespace.build import Budget
from markovrel.statespace.reduction.templates import ModuleShape


class TruncatedTemplate(ModuleTemplate):
    """A template with two classes: the condition is false, or true. ``chain`` has only its first few states."""

    is_truncated = True

    def __init__(self, shape: ModuleShape, whole: System, budget: Budget) -> None:
        from markovrel.statespace.truncation import Truncation

        if [atom.kind for atom in shape.observed] != ["bool"]:
            raise inseparable("a question that reads more than one condition of a module too large to build")
        self.system = shape.system(whole)
        self._shape = shape
        [atom] = shape.observed
        self.requirements = BuildRequirements(shape.stop, shape.observed, allows_dont_cares=allows_dont_cares(whole))
        self._truncation = Truncation(self.system, self.requirements, budget)
        self.chain = self._truncation.chain
        self.count = 2
        self._tables = [(FALSE, TRUE)]
        self._rows = np.array([[0], [1]])
        self.indicators = [StateWeights.indicator(self.chain.space.holds(side)) for side in (apply("not", atom), atom)]
        self._observables = dict(zip(self.indicators, (InStates(atom, is_outside=True), InStates(atom))))

    def between_classes(self, edges: Edges) -> NoReturn:
        raise inseparable("a count of the moves of a module too large to build")

    def after(self, jump: Edges) -> NoReturn:
        self.between_classes(jump)

    def has_impulses(self, reward: str) -> bool:
        return super().has_impulses(reward) and self.between_classes(self.chain.rates)

    def possible(self, valuation: Valuation) -> Possible:
        """Every class and every move, since the states that are left out may have any."""
        return Possible(np.ones(2, dtype=bool), np.ones((2, 2), dtype=bool), np.ones((2, 2), dtype=bool))

    @property
    def can_step(self) -> bool:
        return False

    def readings(
        self, columns: Sequence[StateWeights], over: Over, times: Sequence[Time], valuation: Valuation, options: Options
    ) -> tuple[Estimate, Provenance]:
        if not all(column in self._observables for column in columns):
            raise inseparable("a mean life with a module too large to build")
        observables = tuple(self._observables[column] for column in columns)
        request = ReadingRequest(AbsorbingSets(), observables, frozenset([over]), times)
        bounded = bounded_readings(self._truncation, request, valuation, options)
        options.record("a module", "truncation", "its chain would be too large")
        rows = [bounded.read(observable, over) for observable in observables]
        return stack(
            [Estimate(row.value.T, None if row.error is None else row.error.T) for row in rows]
        ), bounded.provenance
