"""Five ways to build a processor within one budget of bits, and the search for the best check moduli.

Three designs are binary: one processor, three with a majority voter, and three in parallel. Two use a residue number
system (RNS). The *static* one copies its channels, as redundancy allocation says. The *dynamic* one adds check moduli
as hot spares, and works while the product of its surviving moduli covers the full range.

A channel fails at the rate of one bit times its width, and ``hazard`` is the rate of one bit times the time. Each
unreliability is a closed form or a finite sum of positive terms. The search for check moduli is exhaustive where that
is cheap. Otherwise it is a local search, which may miss the best set.
"""

import bisect
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache

from markovrel.design.allocation import AllocationProblem
from markovrel.design.rns.processor import width
from markovrel.design.stages import Stage
from markovrel.expressions.expr import Number
from markovrel.support import progress
from markovrel.support.limits import MAX_CHANNELS

# The search is exhaustive up to this many outcomes of the spares, summed over the sets that it tries. It is empirical.
_MOST_OUTCOMES = 2_000_000
# The most spares that the local search tries. Each one doubles the work of scoring a set. It is empirical.
_MOST_SOUGHT = 14
# The most channels whose outcomes the search tabulates, which makes about a million rows.
_MOST_TABULATED = 20


@dataclass(frozen=True)
class Design:
    cost: int
    unreliability: list[float]  # at each time
    copies: tuple[int, ...] | None = None
    spares: tuple[int, ...] | None = None
    is_exhaustive: bool | None = None  # None if nothing was sought


def _outcomes(moduli: Sequence[int], hazard: float) -> list[tuple[int, float]]:
    """Return the range that is left, and its probability, for each set of channels that may survive."""
    outcomes = [(1, 1.0)]
    for modulus in moduli:
        works = math.exp(-hazard * width(modulus))
        fails = -math.expm1(-hazard * width(modulus))
        with_channel = [(product * modulus, chance * works) for product, chance in outcomes]
        without_channel = [(product, chance * fails) for product, chance in outcomes]
        outcomes = with_channel + without_channel
    return outcomes


class _Shortfall:
    """The probability that the product of the surviving moduli is below the full range, by meeting in the middle.

    The outcomes of some channels are sorted once, and each outcome of the others is looked up among them.
    """

    def __init__(self, tabulated: Sequence[int], full: int, hazard: float) -> None:
        outcomes = sorted(_outcomes(tabulated, hazard))
        self._ranges = [product for product, _ in outcomes]
        self._below = [0.0, *itertools.accumulate(chance for _, chance in outcomes)]
        self._full = full
        self._hazard = hazard

    def __call__(self, others: Sequence[int]) -> float:
        terms = []
        for product, chance in _outcomes(others, self._hazard):
            needed = -(-self._full // product)  # the quotient, rounded up
            terms.append(chance * self._below[bisect.bisect_left(self._ranges, needed)])
        return math.fsum(terms)


def dynamic_unreliability(moduli: Sequence[int], spares: Sequence[int], hazard: float) -> float:
    channels = [*moduli, *spares]
    return _Shortfall(channels[::2], math.prod(moduli), hazard)(channels[1::2])


class _Search:
    """The search for the check moduli that give the least unreliability, within a number of bits."""

    def __init__(self, moduli: Sequence[int], bits: int, hazard: float) -> None:
        self._full = math.prod(moduli)
        self._bits = bits
        shortfall = _Shortfall(moduli[:_MOST_TABULATED], self._full, hazard)
        self._score = cache(lambda spares: shortfall((*moduli[_MOST_TABULATED:], *spares)))
        self._most = min(_MOST_SOUGHT, MAX_CHANNELS - len(moduli))
        # Of one width the larger modulus is the better, so those below enough primes never count.
        # Nor does a channel much wider than the whole range.
        self._by_width = {size: self._largest(size) for size in range(1, min(bits, width(self._full) + 4) + 1)}

    def _largest(self, size: int) -> list[int]:
        """Return the candidates of one width, largest first, until they hold more primes than the bits can pay for."""
        import flint

        candidates = []
        primes = 0
        for modulus in range(2**size, 2 ** (size - 1), -1):
            if math.gcd(modulus, self._full) == 1:
                candidates.append(modulus)
                primes += bool(flint.fmpz(modulus).is_probable_prime())
            if primes > self._bits // max(size - 1, 1):
                break
        return candidates

    def _sets(self, candidates: Sequence[int], chosen: tuple[int, ...], bits: int) -> Iterator[tuple[int, ...]]:
        """Yield every pairwise coprime extension of the chosen moduli that fits in the bits."""
        yield chosen
        for i, modulus in enumerate(candidates):
            left = bits - width(modulus)
            rest = [other for other in candidates[i + 1 :] if width(other) <= left and math.gcd(other, modulus) == 1]
            yield from self._sets(rest, (*chosen, modulus), left)

    def best(self) -> tuple[tuple[int, ...], bool]:
        """Return the best check moduli, and whether the search was exhaustive."""
        sets = []
        work = 0
        for spares in self._sets(sorted(m for moduli in self._by_width.values() for m in moduli), (), self._bits):
            sets.append(spares)
            work += 2 ** len(spares) + 20
            if work > _MOST_OUTCOMES:
                return self._climb(), False
        return min(sets, key=self._score), True

    def _realised(self, widths: Sequence[int]) -> tuple[int, ...] | None:
        """Return large coprime moduli of these widths, chosen greedily, or None if they do not fit."""
        chosen: list[int] = []
        for size in sorted(widths):
            chosen += itertools.islice(
                (m for m in self._by_width.get(size, ()) if math.gcd(m, math.prod(chosen)) == 1), 1
            )
        return tuple(sorted(chosen)) if len(chosen) == len(widths) <= self._most and sum(widths) <= self._bits else None

    def _climb(self) -> tuple[int, ...]:
        """From the narrowest channels that fit, change one or two widths at a time while that helps."""
        current: tuple[int, ...] = ()
        for size in self._by_width:
            while more := self._realised([*map(width, current), size]):
                current = more
        for turn in itertools.count():
            progress.report("seeking check moduli", turn)
            widths = [*map(width, current), 0]
            changed = {
                tuple(sorted(filter(None, (w + up * (k == i) - down * (k == j) for k, w in enumerate(widths)))))
                for i, j in itertools.permutations(range(len(widths)), 2)
                for down in {0, 1, 2, widths[j]}
                for up in {0, 1, 2, down, self._bits - sum(widths) + down}
            }
            better = min([current, *filter(None, map(self._realised, sorted(changed)))], key=self._score)
            if better == current:
                break
            current = better
        return current


def compare_designs(
    moduli: Sequence[int],
    spares: Sequence[int] | None,
    bits: int,
    bit_rate: Number,
    times: Sequence[Number],
    budget: int,
) -> dict[str, Design]:
    """The static and the dynamic design are chosen for the latest time."""
    hazards = [float(bit_rate * time) for time in times]
    lost = [-math.expm1(-bits * hazard) for hazard in hazards]
    stages = [Stage(str(modulus), width(modulus), width(modulus) * bit_rate) for modulus in moduli]
    static = AllocationProblem(stages, max(times), budget, None).exact()

    def copied(hazard: float) -> float:
        stage_failures = [
            (-math.expm1(-hazard * width(modulus))) ** count for modulus, count in zip(moduli, static.copies)
        ]
        if max(stage_failures) == 1:
            return 1.0
        return -math.expm1(math.fsum(math.log1p(-q) for q in stage_failures)) + 0.0  # the sum turns −0 into 0

    is_exhaustive = None
    if spares is None:
        spares, is_exhaustive = _Search(moduli, budget - sum(map(width, moduli)), max(hazards)).best()
    dynamic = [dynamic_unreliability(moduli, spares, hazard) for hazard in hazards]
    return {
        "simplex": Design(bits, lost),
        "majority": Design(3 * bits, [q * q * (3 - 2 * q) for q in lost]),
        "parallel": Design(3 * bits, [q**3 for q in lost]),
        "static": Design(int(static.cost), list(map(copied, hazards)), copies=static.copies),
        "dynamic": Design(
            sum(map(width, [*moduli, *spares])), dynamic, spares=tuple(spares), is_exhaustive=is_exhaustive
        ),
    }
