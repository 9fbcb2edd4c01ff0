"""ModularAnalysis: from modules where that is exact, and else from one chain of the modules that matter."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from markovrel.analysis.chains.methods import default_rtol
from markovrel.analysis.chains.truncated import TRUNCATION_RTOL, TruncationAnalysis, enclosed
from markovrel.analysis.chains.whole import ChainAnalysis
from markovrel.analysis.measuring.interface import Analysis
from markovrel.analysis.measuring.numeric import NumericAnalysis
from markovrel.analysis.measuring.readings import MeasureValue, ReadingRequest, Readings
from markovrel.analysis.measuring.rounding import to_answer
from markovrel.analysis.modular.bounds import Inseparable, with_bounds
from markovrel.analysis.modular.combination import Splitting
from markovrel.analysis.modular.readings import ModularReadings
from markovrel.analysis.modular.structure import module_warnings
from markovrel.analysis.planning.aliases import equal_parameters
from markovrel.analysis.planning.requirements import may_forget, primitive_queries, requirements_of
from markovrel.expressions.expr import DOWN
from markovrel.model.questions.answer import Answer, Options
from markovrel.model.questions.query import AbsorbingSets, Observable, Over, Quantity, Query, Question
from markovrel.model.valuation import Valuation
from markovrel.solvers.estimate import EPS, Estimate, with_error
from markovrel.statespace.reduction.modules import valuations_of
from markovrel.statespace.validate import validate
from markovrel.support.diagnostics import Diagnostic, LimitError, NoAnswer, TooLarge

_SMALL_MODULE = 200  # states, for which a value in balls is worth trying


class ModularAnalysis(NumericAnalysis):
    def __init__(self, splitting: Splitting, valuation: Valuation, queries: Sequence[Query]) -> None:
        self.system, self._splitting, self._valuation, self._queries = splitting.system, splitting, valuation, queries

    def _modules_of(self, queries: Sequence[Query]) -> tuple[int, ...]:
        """Those that the answers depend on."""
        partition, observed = self._splitting.partition(), requirements_of(self.system, queries).observed or ()
        earned = {own.reward for query in queries for own in query.observables if own.with_actions}
        if any(term.after is not None for name in earned for term in self.system.rewards[name]):
            return tuple(range(len(partition.modules)))
        earning = [
            index
            for index, module in enumerate(partition.modules if earned else ())
            if any(name in earned for rule in module.all_rules for name, _ in rule.earns)
        ]
        return tuple(sorted({*partition.modules_in(observed), *earning}))

    def _chain(self, queries: Sequence[Query], valuation: Valuation) -> ChainAnalysis:
        requirements = replace(
            requirements_of(self.system, queries),
            aliases=equal_parameters(valuation),
            may_forget=may_forget(self.system),
        )
        chain = self._splitting.chains(self._modules_of(queries)).get(requirements)
        validate(chain, valuation)
        return ChainAnalysis(chain, requirements)

    @cached_property
    def size(self) -> int:
        """The modules are not explored for this, so it is a bound. Many modules cost as much as one larger one."""
        modules = [self._splitting.partition().modules[index] for index in self._modules_of(self._queries)]
        return int(min(1e18, max([valuations_of(module.variables) for module in modules], default=1))) + len(modules)

    def default_rtol(self) -> float:
        return default_rtol(self.system, int(min(1e18, valuations_of(self.system.variables))))

    def readings(self, request: ReadingRequest, valuation: Valuation, options: Options) -> Readings:
        return ModularReadings(self._splitting, request, valuation, replace(options, rtol=options.rtol or 1e-10))

    def warnings(self, valuation: Valuation) -> list[Diagnostic]:
        return module_warnings(self._splitting, valuation)

    def check_certifiable(self, question: Question, valuation: Valuation) -> None:
        """Each module is checked as it is solved."""

    def work_in_balls(self, question: Question, valuation: Valuation) -> float:
        is_point = question.query.over == Over.POINT
        return self.size * 3000 if is_point and self.size < _SMALL_MODULE else math.inf

    def _attempt(
        self, questions: Sequence[Question], valuation: Valuation, options: Options, ask: Callable[..., list[Any]]
    ) -> list[Any]:
        try:
            found = ask(super(), questions)
        except Inseparable as reason:
            if self._splitting.truncates:
                raise
            if len(questions) > 1:
                return [own for question in questions for own in self._attempt([question], valuation, options, ask)]
            query = questions[0].query
            try:
                whole = self._chain(primitive_queries([query]), valuation)
            except LimitError as problem:
                note = f"{query.name} cannot be solved apart here, since it is {reason}"
                raise type(problem)(
                    f"{note}; and {problem.diagnostics[0].message}", hint=problem.diagnostics[0].hint
                ) from None
            options.record(query.name, f"one chain of {whole.size:,} states", f"it is {reason}")
            return ask(whole, questions)
        count = len(self._splitting.partition().modules)
        options.record("the model", f"{count:,} modules and a decision diagram", "they share no rule")
        return found

    def values(self, questions: Sequence[Question], valuation: Valuation, options: Options) -> list[MeasureValue]:
        return self._attempt(questions, valuation, options, lambda own, asked: own.values(asked, valuation, options))

    def truncated_answers(self, question: Question, valuation: Valuation, options: Options, why: str) -> list[Answer]:
        """With the large modules truncated; or else by one truncation of all the modules that matter."""
        options, splitting = replace(options, rtol=options.rtol or TRUNCATION_RTOL), self._splitting
        if splitting.has_large_modules and question.query.level is None:
            with suppress(Inseparable):
                apart = ModularAnalysis(splitting.truncating(), valuation, [question.query])
                return list(map(enclosed, apart.answers([question], valuation, options)))
        system = splitting.partition().moving_only(self._modules_of(primitive_queries([question.query])))
        [found] = TruncationAnalysis(system, splitting.budget, why).answers([question], valuation, options)
        if not found.reached.all():
            with suppress(Inseparable, TooLarge, NoAnswer):
                found = self._capped(found, question, valuation, options)
        return [found]

    def _capped(self, found: Answer, question: Question, valuation: Valuation, options: Options) -> Answer:
        """A failure by some time is no likelier than the mean number of failures, which the modules do give."""
        query, times = question
        is_first = query.absorbing_sets == AbsorbingSets(DOWN) and query.complement and query.level is None
        if not is_first or query.observable.kind not in (Quantity.REACHED, Quantity.UNREACHED) or math.inf in times:
            return found
        at_start = Question(Query("", Observable(Quantity.INSIDE, DOWN)), [0])
        later = Question(Query("", Observable(Quantity.FAILURES), Over.INTEGRAL), times)
        counts = NumericAnalysis.values(self, [at_start, later], valuation, replace(options, rtol=1e-8, plan=None))
        most = with_bounds(counts[0].value + counts[1].value)[:, 1]
        is_failure = query.observable.kind == Quantity.REACHED
        chance, error = (found.values, found.errors) if is_failure else (found.complements, found.complement_errors)
        low, high = np.maximum(0, chance - error), np.minimum(most, chance + error)
        failed = Estimate((low + high) / 2, (high - low) / 2 + EPS * high)
        sides = [failed, with_error(np.ones(len(times)), EPS) - failed][:: 1 if is_failure else -1]
        options.record(query.name, "a cap from the modules", "a failure is no likelier than the mean number of them")
        return enclosed(to_answer(query, times, sides[0], sides[1], found.methods, found.rtol))


class ModulesOrTruncation(Analysis):
    """Each question that needs a chain too large to build gets bounds, and the others keep their accuracy."""

    def __init__(self, modular: ModularAnalysis) -> None:
        self._modular = modular

    @property
    def size(self) -> int:
        return self._modular.size

    def warnings(self, valuation: Valuation) -> list[Diagnostic]:
        return self._modular.warnings(valuation)

    def answers(self, questions: Sequence[Question], valuation: Valuation, options: Options) -> list[Answer]:
        try:
            return self._modular.answers(questions, valuation, options)
        except TooLarge as problem:
            why = problem.diagnostics[0].message
        if len(questions) > 1:
            return [own for question in questions for own in self.answers([question], valuation, options)]
        return self._modular.truncated_answers(questions[0], valuation, options, why)
