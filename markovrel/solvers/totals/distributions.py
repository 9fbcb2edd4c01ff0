"""The two kinds of total, with their tails and quantiles. What the graph or the range of a total settles is exact."""

import math
from collections.abc import Callable
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.special import expit

from markovrel.model.questions.estimate import EPS, Estimate
from markovrel.solvers.totals.inversion import distribution_at
from markovrel.solvers.totals.passage import Earning, Resolvent, TimeLost, TimeToCount
from markovrel.support.diagnostics import Declined

if TYPE_CHECKING:
    from markovrel.solvers.totals.occupation import Occupation

INVERSION = "inversion"
_SAME = 16 * EPS  # rewards or totals that are so close differ only by rounding
# These are empirical.
_SMALL = 100  # states
_FEW_TERMS = 200  # of an inversion, where uniformization can take over
_TERMS_TIMES_STATES = 300_000
_MOST_TERMS = 4000
_MOST_SOLVES_TIMES_STATES = 3e6
_MOST_COUNTED = 1e12
_FARTHEST = 80  # the logit of the least share of a total's range at which a quantile is sought


class Tails(NamedTuple):
    """The chances that a total is above an amount, and that it is not."""

    above: Estimate
    within: Estimate
    method: str = INVERSION

    @classmethod
    def of(cls, above: Estimate) -> "Tails":
        return cls(above, Estimate(1 - above.value, above.error and above.error + EPS))

    @classmethod
    def certain(cls, is_above: bool) -> "Tails":
        return cls.of(Estimate(float(is_above), 0.0))

    def swapped(self) -> "Tails":
        return Tails(self.within, self.above, self.method)

    def improved_by(self, other: "Tails") -> "Tails":
        above, within = (min(pair, key=lambda side: side.error) for pair in zip(self[:2], other[:2]))
        return Tails(above, within, self.method if above is self.above else other.method)

    def meets(self, rtol: float) -> bool:
        return all(side.error <= rtol * side.value for side in (self.above, self.within))

    def excess(self, level: Any) -> Estimate:
        """Return how far the chance of staying within the amount falls short of a level, read on the smaller side."""
        if level >= 0.5:
            return Estimate(self.above.value - float(1 - level), self.above.error)
        return Estimate(float(level) - self.within.value, self.within.error)


def _aim(rtol: float, size: int) -> float:
    """Return the tolerance of an inversion. On a small chain, further digits cost next to nothing."""
    return rtol if size > _SMALL else rtol / 1000


def _most_terms(size: int) -> int:
    return min(_MOST_TERMS, max(_FEW_TERMS, _TERMS_TIMES_STATES // size))


class CountedMoves:
    """The number of moves into a set of states from outside it. ``rates`` is sparse, and has no loops."""

    def __init__(self, rates: Any, start: np.ndarray, inside: np.ndarray, rtol: float) -> None:
        self._counted = csr_array(diags_array(1.0 * ~inside) @ rates @ diags_array(1.0 * inside))
        self._others = csr_array(rates - self._counted)
        self._counted.eliminate_zeros()
        self._others.eliminate_zeros()
        self._resolvent = Resolvent(self._others, rates.sum(axis=1))
        self._start = start
        self._rtol = rtol

    @cached_property
    def _most(self) -> float:
        """The greatest count that any path has."""
        classes = connected_components(self._counted + self._others, connection="strong")[1]
        sources, targets = self._counted.nonzero()
        if (classes[sources] == classes[targets]).any():
            return math.inf
        arrivals = np.flatnonzero(self._start)
        count = -1
        while len(arrivals):
            count += 1
            is_reached = np.isfinite(dijkstra(self._others, indices=arrivals, min_only=True, unweighted=True))
            arrivals = np.unique(targets[is_reached[sources]])
        return count

    def tails(self, time: float, amount: Any) -> Tails:
        if amount < 0 or not time or amount >= self._most:
            return Tails.certain(amount < 0)
        transform = TimeToCount(self._resolvent, self._counted, self._start, math.floor(amount) + 1)
        size = self._resolvent.size
        if transform.solves * size > _MOST_SOLVES_TIMES_STATES:
            raise Declined(f"counting to {transform.count:,} on a chain of {size:,} states takes too long")
        return Tails.of(distribution_at(transform, time, _aim(self._rtol, size), _most_terms(size)))

    def quantile(self, time: float, level: Any) -> tuple[Estimate, str]:
        @cache
        def excess(count: int) -> Estimate:
            return self.tails(time, count).excess(level)

        def least(margin: int) -> int:
            """Return the least count that is enough, if each chance is moved by so many times its error."""
            low = -1
            high = 0
            while excess(high).value + margin * excess(high).error > 0:
                if high > _MOST_COUNTED:
                    raise Declined("the tail is not known closely enough for this quantile")
                low = high
                high = 2 * high + 1
            while high - low > 1:
                middle = (low + high) // 2
                if excess(middle).value + margin * excess(middle).error > 0:
                    low = middle
                else:
                    high = middle
            return high

        count = least(0)
        return Estimate(float(count), float(max(least(1) - count, count - least(-1)))), INVERSION


class StateRewards:
    """The integral of a reward on states. ``rates`` is sparse, has no loops, and reaches every state from ``start``.

    A tail is inverted from the side on which it is small. Where it has a kink or a jump, which happens at a reward rate
    times t, the inversion converges slowly, and uniformization takes over if the chain is not too stiff.
    """

    def __init__(self, rates: Any, start: np.ndarray, rewards: np.ndarray, rtol: float) -> None:
        distinct, places = np.unique(rewards, return_inverse=True)
        is_new = np.append(True, np.diff(distinct) > _SAME * np.abs(distinct[1:]))
        self._levels = distinct[is_new]
        self._level_of = (np.cumsum(is_new) - 1)[places]
        self._rates = rates
        self._start = start
        self._rtol = rtol
        self._has_kinks_in_the_way = False
        rewards = self._levels[self._level_of]
        self._span = self._levels[-1] - self._levels[0] or 1.0
        resolvent = Resolvent(rates, rates.sum(axis=1))
        # Side 0 earns what lies above the least rate, and side 1 what is lacking of the greatest.
        self._shares = (rewards - self._levels[0]) / self._span, (self._levels[-1] - rewards) / self._span
        self._sides = [Earning(resolvent, start, shares) for shares in self._shares]
        self._likely_side = int(start @ self._shares[0] > 0.5)

    @cached_property
    def _occupation(self) -> "Occupation":
        from markovrel.solvers.totals.occupation import Occupation

        return Occupation(self._rates, self._start, self._levels, self._level_of)

    def _ever_earns(self, side: int, time: float) -> Tails:
        """Return the chances that a side's total is above 0, and that it is 0."""
        earns = self._shares[side] > 0
        if not self._start[~earns].any():
            return Tails.certain(True)
        first = CountedMoves(self._rates, self._start * ~earns, earns, self._rtol).tails(time, 0).above
        at_once = self._start[earns].sum()
        return Tails.of(Estimate(first.value + at_once, first.error + EPS * at_once))

    def _starts_within(self, level: Any) -> bool:
        """Whether the start alone keeps the total at its least with this chance. A tie to within rounding counts."""
        earns = self._shares[0] > 0
        if self._rates[~earns][:, earns].count_nonzero():
            return False
        if level >= 0.5:
            return bool(self._start[earns].sum() <= float(1 - level) * (1 + _SAME))
        return bool(self._start[~earns].sum() >= float(level) * (1 - _SAME))

    def _parts(self, time: float, amount: float) -> tuple[float, float]:
        """Return the amount that each side must earn, which is also the time that the other side may lose."""
        return (amount - self._levels[0] * time) / self._span, (self._levels[-1] * time - amount) / self._span

    def _inverted(self, time: float, amount: float, most_terms: int) -> Tails:
        parts = self._parts(time, amount)
        best = None
        for side in (self._likely_side, 1 - self._likely_side):
            transform = TimeLost(self._sides[side], parts[side])
            tail = distribution_at(transform, parts[1 - side], _aim(self._rtol, len(self._start)), most_terms)
            cancellation = 8 * EPS * abs(amount) / (self._span * min(parts))
            tails = Tails.of(Estimate(tail.value, tail.error + cancellation * tail.value))
            tails = tails.swapped() if side else tails
            best = best.improved_by(tails) if best else tails
            if best.meets(max(self._rtol, 1e-7)) or tail.value + tail.error < 0.5:
                break
        assert best is not None
        return best

    def tails(self, time: float, amount: Any) -> Tails:
        amount = float(amount)
        ends = self._levels * time
        nearest = ends[np.argmin(np.abs(ends - amount))]
        if abs(nearest - amount) <= _SAME * abs(amount):
            amount = nearest
        if not ends[0] <= amount < ends[-1]:
            return Tails.certain(amount < ends[0])
        if amount == ends[0]:
            return self._ever_earns(0, time)
        most_terms = _most_terms(len(self._start))
        if len(ends) == 2:
            return self._inverted(time, amount, most_terms)
        best = None
        if not self._has_kinks_in_the_way:
            best = self._inverted(time, amount, _FEW_TERMS)
            if best.meets(self._rtol):
                return best
        if not self._occupation.is_affordable(time):
            return self._inverted(time, amount, most_terms)
        self._has_kinks_in_the_way = True
        stepped = Tails(*self._occupation.tails(time, amount), "uniformization")
        if stepped.meets(self._rtol):
            return stepped
        return stepped.improved_by(best or self._inverted(time, amount, _FEW_TERMS))

    def quantile(self, time: float, level: Any) -> tuple[Estimate, str]:
        """Return the least amount that the total stays within with the chance ``level``, and the method.

        Its error reaches to amounts on both sides at which the tail differs from the level by more than its own error.
        """
        ends = self._levels * time
        low, high = ends[0], ends[-1]
        tails = cache(lambda amount: self.tails(time, amount))
        at_low = tails(low).excess(level)
        if at_low.value + at_low.error <= 0 or self._starts_within(level):
            return Estimate(low, EPS * abs(low)), INVERSION
        below_high = self._ever_earns(1, time).swapped().excess(level)
        if below_high.value - below_high.error > 0:
            return Estimate(high, EPS * abs(high)), INVERSION

        def amount_at(logit: float) -> float:
            return low + (high - low) * expit(logit) if logit < 0 else high - (high - low) * expit(-logit)

        def gap(chances: Tails) -> float:
            """Return the logarithm of a chance over its level, which is nearly linear in the amount."""
            if level >= 0.5:
                return math.log(max(chances.above.value, 1e-300) / float(1 - level))
            return -math.log(max(chances.within.value, 1e-300) / float(level))

        guess = _root(lambda logit: gap(self._roughly(time, amount_at(logit))), 0, 2, 0.1)
        if abs(guess) >= _FARTHEST:  # the rough tails never reach the level
            guess = 0
        amount = amount_at(_root(lambda logit: gap(tails(amount_at(logit))), guess, 0.2, self._rtol / 100))
        reach = max(self._rtol / 10 * min(amount - low, high - amount), 4 * _SAME * abs(amount), 1e-300)
        nearest = ends[np.argmin(np.abs(ends - amount))]
        if abs(nearest - amount) <= reach:
            amount = nearest  # the distribution jumps over the level there
        reach = min(reach, self._rtol / 2 * abs(amount)) or reach
        while reach < high - low:
            before, after = (tails(amount + sign * reach).excess(level) for sign in (-1, 1))
            if before.value > before.error and after.value <= -after.error:
                break
            reach *= 8
        return Estimate(amount, min(reach, high - low)), tails(amount).method

    def _roughly(self, time: float, amount: float) -> Tails:
        """Return the tails as they would be if the time were exponential, which takes a single factorisation."""
        side = self._likely_side
        parts = self._parts(time, amount)
        if min(parts) <= 0:
            return Tails.certain(parts[0] <= 0)
        with np.errstate(all="ignore"):
            chance = TimeLost(self._sides[side], parts[side])(1 / parts[1 - side], 0)[0].real
        tails = Tails.of(Estimate(float(np.clip(np.nan_to_num(chance), 0, 1)), 1.0))
        return tails.swapped() if side else tails


def _root(falling: Callable[[float], float], guess: float, stride: float, tolerance: float) -> float:
    """Return where a falling function passes 0, or the end of the search if it does not."""
    from scipy.optimize import brentq

    falling = cache(falling)
    direction = 1 if falling(guess) > 0 else -1
    while abs(guess) < _FARTHEST:
        beyond = guess + direction * stride
        if (falling(beyond) > 0) != (direction > 0):
            return brentq(falling, guess, beyond, xtol=tolerance, disp=False)
        guess = beyond
        stride *= 1.5
    return guess
