"""A processor in a residue number system (RNS), written as the text of a model.

Each modulus is a channel. The processor's *range* is the product of the moduli of its working channels, and it is down
when that is too small. The check moduli are spares. Cold ones connect in their order, until the range is restored.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

from markovrel.expressions.arithmetic import show
from markovrel.expressions.expr import Number
from markovrel.expressions.notation import Notation
from markovrel.support.diagnostics import InputError
from markovrel.support.limits import MAX_CHANNELS
from markovrel.support.options import flag

_PRIMES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47, 53, 59, 61, 67)
# The information and check moduli of Koshman, Krasnobayev and Mavrina, by the bytes in a word.
PAPER_MODULI = {
    1: ((3, 4, 5, 7), (11, 13, 17)),
    2: ((2, 5, 7, 9, 11, 13), (17, 19, 23, 29, 31)),
    3: ((3, 4, 5, 7, 11, 13, 17, 19), _PRIMES[8:16]),
    4: (_PRIMES[:10], _PRIMES[10:]),
}


def width(modulus: int) -> int:
    """Return the number of bits in a channel, which is also its cost."""
    return (modulus - 1).bit_length()


def check_moduli(moduli: Sequence[int], spares: Sequence[int]) -> None:
    everything = [*moduli, *spares]
    if not moduli or min(everything) < 2:
        raise InputError("the moduli must be whole numbers from 2 up")
    if len(everything) > MAX_CHANNELS:
        raise InputError(f"this passes the limit of {MAX_CHANNELS} channels")
    for a, b in itertools.combinations(everything, 2):
        if math.gcd(a, b) > 1:
            raise InputError(
                f"the moduli {a} and {b} share the factor {math.gcd(a, b)}", hint="all must be pairwise coprime"
            )


@dataclass(frozen=True)
class Processor:
    """The description of an RNS processor. Either ``rates`` or ``bit_rate`` gives its failure rates."""

    moduli: tuple[int, ...]
    spares: tuple[int, ...]
    rates: tuple[Number, ...] | None
    bit_rate: Number | None
    is_cold: bool
    least_range: int | None  # the range down to which it may degrade, if that is not the full one
    switch: Number | None  # the probability that a cold spare connects

    def __post_init__(self) -> None:
        check_moduli(self.moduli, self.spares)
        if (self.rates is None) == (self.bit_rate is None):
            raise InputError(
                "give the failure rates in one way",
                hint=f"as {flag('--bit-rate', '1e-4')}, or as {flag('--rates')} with one for each channel",
            )
        if self.rates is not None and len(self.rates) != len(self.channels):
            raise InputError(f"there are {len(self.channels)} channels, spares included, and {len(self.rates)} rates")
        if min(self.rates or [self.bit_rate or 0]) < 0:
            raise InputError("a failure rate is negative")
        if self.least_range is not None and not 2 <= self.least_range <= self.full_range:
            raise InputError(
                f"the range must lie from 2 to the full range, {self.full_range}, and {self.least_range} does not"
            )
        if self.switch is not None and not 0 <= self.switch <= 1:
            raise InputError(f"the switch takes a probability, and {show(self.switch)} is none")
        if self.switch is not None and not self.is_cold:
            raise InputError("hot spares are always connected, so they have no switch")

    @property
    def channels(self) -> tuple[int, ...]:
        return self.moduli + self.spares

    @property
    def full_range(self) -> int:
        return math.prod(self.moduli)

    def heading(self) -> list[str]:
        """Return the lines of the model's title and parameters."""
        write = Notation().number
        spares = ""
        if self.spares:
            standby = "cold" if self.is_cold else "hot"
            noun = "spares" if len(self.spares) > 1 else "spare"
            spares = f"; {standby} {noun} {_listed(self.spares)}"
        degrades = self.least_range not in (None, self.full_range)
        span = f"degradation to a range of {self.least_range}" if degrades else f"range {self.full_range}"
        lines = [f'title "Residue processor {_listed(self.moduli)}{spares}; {span}"', ""]
        if self.bit_rate is not None:
            lines.append(f'param λ = {write(self.bit_rate)[0]}  "failure rate of one bit"')
        for i, modulus in enumerate(self.channels, 1):
            if self.rates:
                value = write(self.rates[i - 1])[0]
            elif width(modulus) == 1:
                value = "λ"
            else:
                value = f"{width(modulus)}λ"
            lines.append(f'param λ{i} = {value}  "channel modulo {modulus}"')
        if self.switch is not None and self.spares:
            lines.append(f'param p = {write(self.switch)[0]}  "the chance that a spare connects"')
        return [*lines, ""]

    def rules(self) -> str:
        """Return the text of the model, as variables and rules."""
        count = len(self.channels)
        is_cold = self.is_cold and bool(self.spares)
        first = "[" + ", ".join(["true"] * len(self.moduli) + ["false"] * len(self.spares)) + "]" if is_cold else "true"
        lines = [
            *self.heading(),
            f"const n = {count}",
            f"const m = [{_listed(self.channels)}]",
            f"const full = {self.full_range}",
            f"const least = {self.least_range or 'full'}",
            f"let rate = [{', '.join(f'λ{i + 1}' for i in range(count))}]",
            "",
            f"var on[1..n]: bool = {first}  # connected and working",
        ]
        if is_cold:
            information = len(self.moduli)
            lines.append(f"var tried: {information}..n = {information}  # the last channel that has been called on")
        lines += ["let range = prod(m[c] for c in 1..n if on[c])", "down when range < least"]
        if self.least_range is not None:
            lines.append("label degraded when range >= least and range < full")
        lines += [
            "",
            "for i in 1..n {",
            "  let fails = on[i] and range >= least",
            *(self._replacements() if is_cold else ["  when fails -> on[i] = false : rate[i]"]),
            "}",
        ]
        return "\n".join(lines) + "\n"

    def _deepest(self) -> int:
        """Return the most spares that one failure can call for."""

        def needed(index: int) -> int:
            later = sorted(self.channels[max(index + 1, len(self.moduli)) :])
            return next((k for k in range(len(later)) if math.prod(later[:k]) >= self.channels[index]), len(later))

        return max(map(needed, range(len(self.channels))))

    def _replacements(self) -> list[str]:
        """Return a rule for each set of spares that connect, up to the one that restores the range or the last one."""
        lines = [
            "  let rest = prod(m[c] for c in 1..n if on[c] and c != i)",
            "  when fails and (rest >= full or tried == n) -> on[i] = false : rate[i]",
        ]
        if self.switch is not None:
            lines.append(
                "  when fails and rest < full and tried < n -> on[i] = false, tried = n : rate[i] * (1 - p)^(n - tried)"
            )
        indices = [f"j{depth + 1}" for depth in range(self._deepest())]
        for depth, last in enumerate(indices, 1):
            indent = "  " * depth
            chosen = indices[:depth]
            low = f"max(i, {len(self.moduli)}) + 1" if depth == 1 else f"{chosen[-2]} + 1"
            high = "n" if self.switch is not None or depth == 1 else f"min({low}, n)"
            before, after = ("".join(f" * m[{j}]" for j in some) for some in (chosen[:-1], chosen))
            is_next = "tried == j1 - 1" if self.switch is None else "tried < j1"
            connected = "".join(f"on[{j}] = true, " for j in chosen)
            guard = f"fails and {is_next} and rest{before} < full and rest{after}"
            lines.append(f"{indent}for {last} in {low}..{high} {{")
            falls_short = f"< full and {last} == n" if self.switch is None else "< full"
            for outcome, end in ((">= full", last), (falls_short, "n")):
                chance = f" * p^{depth} * (1 - p)^({end} - tried - {depth})" if self.switch is not None else ""
                lines.append(f"{indent}  when {guard} {outcome} ->")
                lines.append(f"{indent}    on[i] = false, {connected}tried = {end} : rate[i]{chance}")
        return lines + ["  " * depth + "}" for depth in range(len(indices), 0, -1)]


def _listed(moduli: Sequence[int]) -> str:
    return ", ".join(map(str, moduli))
