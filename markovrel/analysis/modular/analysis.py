"""The back end that answers questions by modular decomposition.

The modules are solved apart wherever that is exact. Any other question is answered from the joint chain of only those
modules that it reads.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

from markovrel.analysis.chains.methods import default_rtol
from markovrel.analysis.chains.whole import ChainAnalysis
from markovrel.analysis.measuring.numeric import NumericAnalysis
from markovrel.analysis.measuring.readings import MeasureValue, ReadingRequest, Readings
from markovrel.analysis.modular.combination import Decomposition
from markovrel.analysis.modular.readings import ModularReadings
from markovrel.analysis.modular.structure import module_warnings
from markovrel.analysis.planning.aliases import equal_parameters
from markovrel.analysis.planning.first_of import Run, Task, first_of
from markovrel.analysis.planning.requirements import allows_dont_cares, requirements_of
from markovrel.analysis.planning.strategies import MODULES, NUMBERS, ONE_CHAIN, Strategy
from markovrel.model.questions.answer import Method, Options
from markovrel.model.questions.query import Over, Query, Question
from markovrel.model.valuation import Valuation
from markovrel.statespace.reduction.modules import valuations_of
from markovrel.statespace.validate import validate
from markovrel.support.diagnostics import Declined, Diagnostic, LimitError, Obstacle
from markovrel.support.options import flag

# Ball arithmetic is tried only below this size, and is forecast to cost so many operations a state. Both are empirical.
_SMALL_MODULE = 200
_BALL_WORK_PER_STATE = 3000


def modules_read_by(decomposition: Decomposition, queries: Sequence[Query]) -> tuple[int, ...]:
    """The modules that the answers depend on."""
    system, partition = decomposition.system, decomposition.partition()
    impulse_rewards = {observable.impulse_reward for query in queries for observable in query.observables} - {""}
    if any(term.after is not None for name in impulse_rewards for term in system.rewards[name]):
        return tuple(range(len(partition.modules)))
    with_impulses = [
        index
        for index, module in enumerate(partition.modules if impulse_rewards else ())
        if any(name in impulse_rewards for rule in module.all_rules for name, _ in rule.impulses)
    ]
    return tuple(sorted({*partition.modules_in(requirements_of(system, queries).observed or ()), *with_impulses}))


def _unless_cancelled(query: Query, measured: MeasureValue, options: Options) -> MeasureValue | Declined:
    """The value, or a decline that holds it if it is a difference of readings that has lost too many digits."""
    value, error = measured.value
    if query.since and error is not None and (error > (options.rtol or 1e-10) * abs(value)).any():
        reason = f"the modules give {flag('--since')} as a difference, which loses digits here"
        return Declined(reason, obstacle=Obstacle.COUPLING, partial=measured)
    return measured


class ModularAnalysis(NumericAnalysis):
    def __init__(self, decomposition: Decomposition, valuation: Valuation, queries: Sequence[Query]) -> None:
        self.system = decomposition.system
        self._decomposition = decomposition
        self._valuation = valuation
        self._queries = queries

    def _chain(self, queries: Sequence[Query], valuation: Valuation) -> ChainAnalysis:
        """The joint chain of the modules that the queries read."""
        requirements = replace(
            requirements_of(self.system, queries),
            aliases=equal_parameters(valuation),
            allows_dont_cares=allows_dont_cares(self.system),
        )
        chain = self._decomposition.chains(modules_read_by(self._decomposition, queries)).get(requirements)
        validate(chain, valuation)
        return ChainAnalysis(chain, requirements)

    @cached_property
    def size(self) -> int:
        """A bound on the states of the largest module, plus the number of modules. Nothing is explored to find it."""
        modules = [
            self._decomposition.partition().modules[index]
            for index in modules_read_by(self._decomposition, self._queries)
        ]
        return int(min(1e18, max([valuations_of(module.variables) for module in modules], default=1))) + len(modules)

    def default_rtol(self) -> float:
        return default_rtol(self.system, int(min(1e18, valuations_of(self.system.variables))))

    def readings(self, request: ReadingRequest, valuation: Valuation, options: Options) -> Readings:
        return ModularReadings(self._decomposition, request, valuation, replace(options, rtol=options.rtol or 1e-10))

    def warnings(self, valuation: Valuation) -> list[Diagnostic]:
        return module_warnings(self._decomposition, valuation)

    def check_certifiable(self, question: Question, valuation: Valuation) -> None:
        """Each module is checked as it is solved."""

    def work_in_balls(self, question: Question, valuation: Valuation) -> float:
        is_point = question.query.over == Over.POINT
        return self.size * _BALL_WORK_PER_STATE if is_point and self.size < _SMALL_MODULE else math.inf

    def values(self, questions: Sequence[Question], valuation: Valuation, options: Options) -> list[MeasureValue]:
        def apart(tasks: Sequence[Task]) -> list[MeasureValue | Declined]:
            values = NumericAnalysis.values(self, [task.question for task in tasks], valuation, options)
            count = len(self._decomposition.partition().modules)
            options.record("the model", f"{count:,} modules and a decision diagram", "they share no rule")
            return [_unless_cancelled(task.question.query, value, options) for task, value in zip(tasks, values)]

        def in_one_chain(task: Task) -> MeasureValue:
            query = task.question.query
            try:
                joint_chain = self._chain(query.primitives, valuation)
            except LimitError as problem:
                if isinstance(problem, Declined):
                    raise
                [limit] = problem.diagnostics  # the user's own, so nothing else is tried
                raise LimitError(
                    f"{query.name} cannot be computed: {task.reason}; and {limit.message}", hint=limit.hint
                ) from None
            if options.method == Method.BALLS:
                joint_chain.check_certifiable(task.question, valuation)
            options.record(query.name, f"one chain of {joint_chain.size:,} states", task.reason)
            return joint_chain.values([task.question], valuation, options)[0]

        runs: dict[Strategy, Run[MeasureValue]] = {MODULES: apart}
        if not self._decomposition.truncates:
            runs[ONE_CHAIN] = lambda tasks: list(map(in_one_chain, tasks))
        return first_of(NUMBERS, runs, self.system, questions, plan=options.plan)
