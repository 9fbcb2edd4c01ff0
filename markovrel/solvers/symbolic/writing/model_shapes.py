"""Arrangements that keep a shape which the model has: like units as a binomial, and stages as a sum of their times."""

import math
from collections.abc import Iterator, Set
from graphlib import CycleError, TopologicalSorter

from markovrel.expressions.arithmetic import apply, subtract
from markovrel.expressions.expr import AGE, ONE, Expr, number
from markovrel.expressions.shapes import signed_sum, times
from markovrel.solvers.symbolic.algebra.exponentials import ExponentialSum
from markovrel.solvers.symbolic.algebra.ring import Polynomial, Ratio, total
from markovrel.solvers.symbolic.algebra.transform import Transform, Vector

_FEWEST_UNREPAIRED = 4  # units without repair; for fewer, textbooks multiply the powers out


def _levels(transform: Transform, first: int) -> list[int] | None:
    """Return the states in order, if the chain is a birth-death chain that starts at one end."""
    levels = [first]
    while ahead := transform.rates[levels[-1]].keys() - set(levels[-2:]):
        if len(ahead) > 1 or ahead & set(levels):
            return None
        levels += ahead
    return levels


def _units(transform: Transform, levels: list[int]) -> tuple[int, Polynomial, Polynomial] | None:
    """Return the number of units and the failure and repair rate of each, if the levels count independent units."""
    zero = transform.ring.zero
    rates = transform.rates
    births = [rates[state][following] for state, following in zip(levels, levels[1:])]
    deaths = [rates[state].get(previous, zero) for previous, state in zip(levels, levels[1:])]
    if len(births) < 2 or (failure := births[0] - births[1]) == 0:
        return None
    count = births[0].leading_coefficient() / failure.leading_coefficient()
    if count.q != 1 or count < len(births) or (deaths[0] != 0 and count != len(births)):
        return None
    if any(rate != (count - i) * failure or deaths[i] != (i + 1) * deaths[0] for i, rate in enumerate(births)):
        return None
    return int(count), failure, deaths[0]


def like_units(
    transform: Transform, start: Vector, weights: Vector, time: Expr, exponentials: ExponentialSum
) -> Iterator[Expr]:
    """Yield the curve by the binomial law, if the chain counts the failed ones among like and independent units."""
    levels = _levels(transform, next(iter(start))) if len(start) == 1 else None
    if levels is None or (units := _units(transform, levels)) is None:
        return
    ring = transform.ring
    wording = exponentials.wording
    count, failure, repair = units
    working = apply("exp", apply("neg", times(wording.factored(failure + repair), time)))
    failed = times(wording.ratio(Ratio(ring, failure + repair).inverse() * failure), subtract(ONE, working))
    if repair != 0:
        failed = exponentials.glossary.define("q", failed, "(t)" if time is AGE else "")
        working = subtract(ONE, failed)
    elif count < _FEWEST_UNREPAIRED:
        return
    by_count = [weights.get(levels[min(k, len(levels) - 1)], ring.zero) for k in range(count + 1)]
    for base in {
        str(weight_taken_out): weight_taken_out for weight_taken_out in (ring.zero, by_count[0], by_count[-1])
    }.values():
        terms = [
            times(
                wording.factored((weight - base) * math.comb(count, k)),
                apply("pow", failed, number(k)),
                apply("pow", working, number(count - k)),
            )
            for k, weight in enumerate(by_count)
            if weight != base
        ]
        yield signed_sum([wording.factored(base), *terms])


def stay_by_stages(transform: Transform, states: Set[int]) -> list[Ratio]:
    """Return the mean time in each state during one sojourn in a set with one entry and no cycle; else nothing."""
    ring = transform.ring
    rates = transform.rates
    entries = {target for state, row in enumerate(rates) if state not in states for target in row.keys() & states}
    sources = {state: [source for source in sorted(states) if state in rates[source]] for state in sorted(states)}
    try:
        order = list(TopologicalSorter(sources).static_order())
    except CycleError:
        return []
    if len(entries) != 1 or not all(rates[state] for state in states):
        return []
    stays: dict[int, Ratio] = {}
    for state in order:
        inflow = [stays[source] * rates[source][state] for source in sources[state]]
        visits = Ratio(ring, ring.one) if state in entries else total(ring, inflow)
        stays[state] = visits * Ratio(ring, transform.exit_rate(state)).inverse()
    return [stay for stay in stays.values() if not stay.is_zero]
