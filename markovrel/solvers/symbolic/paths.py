"""In a graph without cycles, a residue as nested sums over paths. Over one denominator it can fill pages."""

from collections.abc import Sequence

from markovrel.expressions.arithmetic import apply
from markovrel.expressions.expr import Expr
from markovrel.solvers.symbolic.ring import Polynomial, Ratio
from markovrel.solvers.symbolic.transform import Transform, Vector
from markovrel.solvers.symbolic.wording import PolynomialWriter, is_negative, signed_sum, times


def _sum(terms: Sequence[Expr]) -> Expr:
    if len(terms) > 1 and all(map(is_negative, terms)):
        return apply("neg", signed_sum(apply("neg", term) for term in terms))
    return signed_sum(terms)


class PathSums:
    def __init__(
        self, transform: Transform, wording: PolynomialWriter, states: list[int], start: Vector, weights: Vector
    ) -> None:
        """Each of ``states`` comes before those that it leads to."""
        self._wording, self._states, self._start, self._weights = wording, states, start, weights
        ring = self._ring = transform.ring
        self._exits = {state: transform.exit_rate(state) for state in states}
        self._after = {i: {j: rate for j, rate in transform.rates[i].items() if j in self._exits} for i in states}
        self._before: dict[int, dict[int, Polynomial]] = {state: {} for state in states}
        for i, row in self._after.items():
            for j, rate in row.items():
                self._before[j][i] = rate
        self._poles = {state: next(iter(ring.factorise(ring.s + rate)[1])) for state, rate in self._exits.items()}
        passed: dict[int, set[int]] = {}
        self.repeated: set[int] = set()  # the poles that some path meets twice
        for state in states:
            earlier = set().union(*(passed[other] for other in self._before[state]))
            self.repeated |= earlier & {self._poles[state]}
            passed[state] = earlier | {self._poles[state]}

    @property
    def poles(self) -> list[int]:
        return list(dict.fromkeys(self._poles.values()))

    def residue(self, pole: int) -> Expr:
        """At a simple pole: for each state with that exit rate, the ways into it times the ways on from it."""
        own = [state for state in self._states if self._poles[state] == pole]
        into = self._ways(self._states, self._before, self._start, own)
        onward = self._ways(self._states[::-1], self._after, self._weights, own)
        return _sum([times(into[state], onward[state]) for state in own])

    def _ways(
        self, order: list[int], links: dict[int, dict[int, Polynomial]], ends: Vector, own: list[int]
    ) -> dict[int, Expr]:
        wording, needed = self._wording, set(own)
        for state in order[::-1]:
            needed |= links[state].keys() if state in needed else set()
        sums: dict[int, Expr] = {}
        for state in (state for state in order if state in needed):
            terms = [wording.factored(ends[state])] if state in ends else []
            for other, rate in links[state].items():
                gap = Ratio(self._ring, self._exits[other] - self._exits[own[0]])
                terms.append(times(wording.ratio(gap.inverse() * rate), sums[other]))
            sums[state] = _sum(terms)
        return sums
