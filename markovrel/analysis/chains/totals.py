"""Tails and quantiles of totals, from one chain with constant rates."""

from collections.abc import Sequence

import numpy as np

from markovrel.analysis.chains.whole import ChainAnalysis
from markovrel.analysis.measuring.interface import Analysis
from markovrel.analysis.measuring.rounding import to_answer
from markovrel.model.chains.rewards import earned_in_states
from markovrel.model.questions.answer import Answer, Options, Provenance
from markovrel.model.questions.estimate import Estimate
from markovrel.model.questions.observables import Entries
from markovrel.model.questions.query import Exceeds, Quantile, Query, Question
from markovrel.model.valuation import Valuation
from markovrel.solvers.absorbing_chain import absorbing_chain
from markovrel.solvers.totals.distributions import CountedMoves, StateRewards
from markovrel.support.diagnostics import Declined, Diagnostic

_DEFAULT_RTOL = 1e-6
# An inversion takes some sixty factorisations. These limits keep that to about a minute, and are empirical.
_SURELY_SMALL = 1500  # states
_MOST_FILL = 2_000_000  # entries in the factors


class TotalsAnalysis(Analysis):
    def __init__(self, whole: ChainAnalysis) -> None:
        self._whole = whole

    @property
    def size(self) -> int:
        return self._whole.size

    def warnings(self, valuation: Valuation) -> list[Diagnostic]:
        return self._whole.warnings(valuation)

    def answers(self, questions: Sequence[Question], valuation: Valuation, options: Options) -> list[Answer]:
        rtol = options.rtol or _DEFAULT_RTOL
        totals: dict[object, CountedMoves | StateRewards] = {}
        answers = []
        for query, times in questions:
            if query.observable not in totals:
                totals[query.observable] = self._total(query, valuation, rtol)
            total = totals[query.observable]
            complements = None
            if isinstance(query, Exceeds):
                values, within, methods = zip(*(total.tails(float(time), query.amount) for time in times))
                complements = _column(within)
            else:
                assert isinstance(query, Quantile)
                values, methods = zip(*(total.quantile(float(time), query.level) for time in times))
            provenances = [Provenance(method) for method in methods]
            for method in dict.fromkeys(methods):
                options.record(query.name, method, "it needs the distribution of a total")
            answers.append(to_answer(query, times, _column(values), complements, provenances, rtol))
        return answers

    def _total(self, query: Query, valuation: Valuation, rtol: float) -> CountedMoves | StateRewards:
        chain = self._whole.chain
        absorbing = absorbing_chain(chain, query.absorbing_sets, valuation)
        edges = absorbing.regimes[0].rates.without_loops()
        if absorbing.size > _SURELY_SMALL:
            from markovrel.solvers.steady_state.dissection import order_states

            if order_states(edges, _MOST_FILL, 0) is None:
                raise Declined(f"a chain of {absorbing.size:,} states is too large for the distribution of a total")
        rates = edges.sparse(valuation.floats(edges.table, None))
        rates.sum_duplicates()
        start = absorbing.initial.vector(absorbing.size, valuation.floats(absorbing.initial.table, None))
        down = chain.system.down_in(None)
        if isinstance(query.observable, Entries):
            inside = chain.space.holds(query.observable.distinctions(chain.system, down)[0])
            return CountedMoves(rates, start, inside[absorbing.origin], rtol)
        weights = earned_in_states(chain, query.observable.terms(chain.system, down)).weights
        rewards = weights.vector(chain.size, valuation.floats(weights.table, None))
        return StateRewards(rates, start, rewards[absorbing.origin].astype(float), rtol)


def _column(estimates: Sequence[Estimate]) -> Estimate:
    values, errors = np.array([tuple(estimate) for estimate in estimates], dtype=float).T
    return Estimate(values + 0.0, errors)
