"""Measures that tell all the states of one chain apart: the passage times, and the times in the up states."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import fields, replace

import numpy as np

from markovrel.analysis.chains.whole import ChainAnalysis
from markovrel.analysis.measuring.interface import Analysis
from markovrel.analysis.measuring.rounding import to_answer
from markovrel.expressions.arithmetic import precision
from markovrel.model.chains.chain import Chain, StateWeights
from markovrel.model.chains.single_states import state_named, up_states
from markovrel.model.questions.answer import Answer, Method, Options, Provenance
from markovrel.model.questions.estimate import Estimate, Wide, with_error
from markovrel.model.questions.observables import StateVector
from markovrel.model.questions.query import PassageTime, Query, Question, TimesInStates
from markovrel.model.valuation import Valuation
from markovrel.solvers.steady_state.elimination import elimination_rounding
from markovrel.solvers.steady_state.passage_times import passage_times
from markovrel.support.diagnostics import Diagnostic, InputError, LimitError
from markovrel.support.limits import MAX_CERTIFIED_STATES, MAX_PASSAGE_STATES, MAX_TIMED_STATES
from markovrel.support.options import flag

_BITS = 256  # of precision in a proof; nothing cancels, so few are lost


class ByStateAnalysis(Analysis):
    def __init__(self, whole: ChainAnalysis) -> None:
        self._whole = whole
        self._chain = whole.chain

    @property
    def size(self) -> int:
        return self._chain.size

    def warnings(self, valuation: Valuation) -> list[Diagnostic]:
        return self._whole.warnings(valuation)

    def answers(self, questions: Sequence[Question], valuation: Valuation, options: Options) -> list[Answer]:
        answers = []
        for query, _ in questions:
            solve = self._times_in_states if isinstance(query, TimesInStates) else self._passage_times
            answers += solve(query, valuation, options)
        return answers

    def _times_in_states(self, query: Query, valuation: Valuation, options: Options) -> list[Answer]:
        states = up_states(self._chain)
        if not states:
            raise InputError(f"{query.name} needs an up state, and this model has none")
        if len(states) > MAX_TIMED_STATES:
            raise LimitError(
                f"{query.name} has a limit of {MAX_TIMED_STATES:,} up states, and this chain has {len(states):,}",
                hint="time-in:X gives the time in a set of states",
            )

        def time_in(state: int) -> Question:
            observable = StateVector(StateWeights.indicator(np.arange(self.size) == state))
            name = f"time-in:{self._chain.names[state]}"
            return Question(replace(query.plain_reading(), name=name, observable=observable), [math.inf])

        return self._whole.answers(list(map(time_in, states)), valuation, options)

    def _passage_times(self, query: Query, valuation: Valuation, options: Options) -> list[Answer]:
        chain = self._chain
        _check_passages(query, chain, options)
        if isinstance(query, PassageTime):
            places = [state_named(chain, query.source) * self.size + state_named(chain, query.target)]
            entries = [query]
        else:
            places = list(range(self.size**2))
            entries = [PassageTime.between(*ends) for ends in itertools.product(chain.names, repeat=2)]
        in_balls = options.certify or options.method == Method.BALLS
        provenance = Provenance(Method.BALLS if in_balls else Method.ELIMINATION)
        options.record(query.name, provenance.method, f"{self.size:,} states fit in a dense matrix")
        rtol = options.rtol or self._whole.default_rtol()
        with precision(_BITS):
            times = _all_passage_times(chain, valuation, in_balls=in_balls)[places]
            joint = to_answer(query, [], times, None, [provenance], rtol, options.certify)
        columns = {field.name: getattr(joint, field.name) for field in fields(joint)}
        arrays = {name: column[:, None] for name, column in columns.items() if isinstance(column, np.ndarray)}
        return [
            replace(joint, query=entry, **{name: array[row] for name, array in arrays.items()})
            for row, entry in enumerate(entries)
        ]


def _check_passages(query: Query, chain: Chain, options: Options) -> None:
    if options.method not in (Method.AUTO, Method.ELIMINATION, Method.BALLS):
        raise InputError(f"{query.name} is found by elimination", hint=f"leave out {flag('--method')}")
    limit = MAX_CERTIFIED_STATES if options.certify else MAX_PASSAGE_STATES
    if chain.size > limit:
        raise LimitError(
            f"{query.name} has a limit of {limit:,} states here, and this chain has {chain.size:,}",
            hint=f"mean-time:X gives one such time, from the state that {flag('--initial')} names",
        )


def _all_passage_times(chain: Chain, valuation: Valuation, *, in_balls: bool) -> Estimate:
    """The passage times, row after row."""
    table = chain.rates.table
    edges = chain.rates.nonzero(valuation.signs(table)).without_loops()
    rates = edges.dense(valuation.balls(table) if in_balls else valuation.floats(table).astype(Wide))
    with np.errstate(all="ignore"):
        times, is_endless = passage_times(rates, edges.dense(np.ones(len(table))) > 0, in_steps=chain.system.in_steps)
    times[is_endless] = math.inf
    result = with_error(times.ravel(), 2 * elimination_rounding(chain.size))
    if result.error is not None:
        result.error[~np.isfinite(times.ravel()) & ~is_endless.ravel()] = math.inf  # an overflow proves nothing
    return result
