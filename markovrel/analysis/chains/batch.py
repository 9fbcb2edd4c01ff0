"""One small chain at many values of its parameters at once, as stacks of matrices.

Method: scaling and squaring at finite times, and GTH elimination for limits and mean times.

Accuracy: the rates are evaluated in wide floats with a running bound on their error. A point at which that bound is too
large, or at which the graph has another shape, is marked as not usable and is solved singly by the caller.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from markovrel.analysis.measuring.rounding import to_answer
from markovrel.analysis.planning.strategies import STACKED_MATRICES
from markovrel.expressions.arithmetic import literal
from markovrel.expressions.expr import Expr, Undefined, postorder
from markovrel.expressions.running_error import (
    RATE_ERROR,
    WITH_RUNNING_ERROR,
    RunningError,
    converted,
    is_supported,
    is_surely_positive,
    widen,
)
from markovrel.model.chains.chain import Chain, StateWeights
from markovrel.model.chains.connectivity import adjacency, closed_classes
from markovrel.model.chains.rate_table import RateTable
from markovrel.model.chains.rewards import is_on_moves
from markovrel.model.questions.answer import Answer, Method, Provenance
from markovrel.model.questions.estimate import Estimate, Wide, with_error
from markovrel.model.questions.query import Over, Query, Question, Time
from markovrel.model.valuation import Valuation, parameter_values, program_of
from markovrel.solvers.absorbing_chain import AbsorbingChain, absorbing_chain
from markovrel.solvers.steady_state import elimination
from markovrel.solvers.transient import squaring


def can_batch(chain: Chain, asked: Sequence[Question]) -> bool:
    system = chain.system
    exprs = [*chain.rates.table, *(p.definition for p in system.parameters.values() if p.definition)]
    exprs += [term.value for terms in system.rewards.values() for term in terms]
    exprs += [query.absorbing_sets.discount for query, _ in asked]
    return (
        not any(STACKED_MATRICES.refusal(system, query) for query, _ in asked)
        and not any(
            is_on_moves(system, query.observable.impulse_reward) or query.absorbing_sets.opens for query, _ in asked
        )
        and not any(value.uses for value in chain.initial.table)
        and all(not part.args or is_supported(part) for part in postorder(exprs))
    )


class Batch:
    """A chain at the points given by ``columns``. ``reference`` is one valid point, which fixes the graph."""

    def __init__(self, chain: Chain, reference: Valuation, columns: Mapping[str, np.ndarray]) -> None:
        self._chain = chain
        self._reference = reference
        self.count = len(next(iter(columns.values())))
        self.usable = np.ones(self.count, dtype=bool)
        given = {name: converted(column) for name, column in columns.items()}
        with np.errstate(all="ignore"):
            self._parameters = parameter_values(chain.system, None, WITH_RUNNING_ERROR, self._leaf, given)

    def _leaf(self, expr: Expr) -> RunningError:
        return self._parameters[expr.value] if expr.op == "param" else converted(widen([literal(expr)])[0])

    def _table(self, table: RateTable) -> np.ndarray:
        """The values of a rate table, with a row for each entry and a column for each point."""
        known = self._reference.floats(table)
        rows = np.zeros((len(table), self.count))
        with np.errstate(all="ignore"):
            for row, entry, sample in zip(rows, program_of(table).run(WITH_RUNNING_ERROR, self._leaf), known):
                value, error = (np.nan, 0) if isinstance(entry, Undefined) else entry
                fits = (value == 0) & (error == 0) if sample == 0 else is_surely_positive((value, error))
                self.usable &= fits
                row[:] = np.where(fits, value, abs(sample))
        return rows

    def _vector(self, weights: StateWeights, size: int) -> np.ndarray:
        return weights.vector(size, self._table(weights.table)).T

    def answer(self, query: Query, times: Sequence[Time], rtol: float) -> Answer:
        """The answer at all the points, with its rows ordered by point and then by time."""
        self._table(self._chain.rates.table)
        self._table((query.absorbing_sets.discount,))
        absorbing = absorbing_chain(self._chain, query.absorbing_sets, self._reference)
        observables = query.observables
        rates = absorbing.regimes[0].rates.dense(self._table(absorbing.regimes[0].rates.table))
        start = self._vector(absorbing.initial, absorbing.size)
        weights = np.stack(
            [self._vector(absorbing.column(observable).level[0], absorbing.size) for observable in observables], axis=-1
        )
        rows = [
            self._limit(absorbing, rates, start, weights, query.over)
            if time == math.inf
            else _transient(rates, start, weights, float(time), query.over)
            for time in times
        ]
        readings = Estimate(
            np.stack([row.value for row in rows], axis=1).reshape(-1, len(observables)),
            np.stack([np.asarray(row.error) for row in rows], axis=1).reshape(-1, len(observables)),
        )
        methods = [
            Provenance(Method.ELIMINATION if time == math.inf else Method.SQUARING) for time in times
        ] * self.count
        value = query.value_from(lambda observable, _: readings[:, observables.index(observable)])
        answer = to_answer(
            query, [*times] * self.count, value, readings[:, 1] if query.complement else None, methods, rtol
        )
        is_plain = answer.reached & np.isnan(answer.log10) & ((answer.values > 1e-280) | (answer.errors == 0))
        self.usable &= is_plain.reshape(self.count, -1).all(axis=1)
        return answer

    def _limit(
        self, absorbing: AbsorbingChain, rates: np.ndarray, start: np.ndarray, weights: np.ndarray, over: str
    ) -> Estimate:
        transient, classes = closed_classes(adjacency([absorbing.regimes[0].rates]), absorbing.initial.states)
        recurrent = np.concatenate(classes)
        is_total = over == Over.INTEGRAL
        self.usable &= not weights[:, recurrent].any() if is_total else len(classes) == 1
        states = transient if is_total else classes[0]
        inner = rates[:, states[:, None], states].astype(Wide)
        if is_total:  # with a state that starts the chain afresh, mean times are shares of the long run
            inner = np.pad(inner, ((0, 0), (1, 0), (1, 0)))
            inner[:, 0, 1:] = start[:, states]
            inner[:, 1:, 0] = rates[:, states[:, None], recurrent].sum(axis=-1)
        with np.errstate(all="ignore"):
            shares = elimination.stationary_gth(inner, inner[0] > 0)
            shares = shares[:, 1:] if is_total else shares / shares.sum(axis=-1, keepdims=True)
            value = (shares[:, :, None] * weights[:, states]).sum(axis=1)
        self.usable &= ((shares > 1e-300) & (shares < 1e300)).all(axis=1)
        return with_error(value, elimination.elimination_rounding(absorbing.size) + 2 * absorbing.size * RATE_ERROR)


def _transient(rates: np.ndarray, start: np.ndarray, weights: np.ndarray, time: float, over: str) -> Estimate:
    if time == 0:
        first = (start[:, None] @ weights)[:, 0]
        return with_error(0 * first if over == Over.INTEGRAL else first, 2 * RATE_ERROR)
    peak = weights.max(axis=1)
    unit = weights / np.where(peak > 0, peak, 1)[:, None]
    matrix, mean, count = squaring.exponential(rates, time, None if over == Over.POINT else unit)
    fraction = (start[:, None] @ (matrix @ unit if mean is None else mean))[:, 0].astype(Wide) / squaring.SCALE
    scale = peak * (time if over == Over.INTEGRAL else 1)
    return with_error(fraction * scale, squaring.rounding(rates.shape[-1], count + 8, fraction), Wide(1e-300) * scale)
