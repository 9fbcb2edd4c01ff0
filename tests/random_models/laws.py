"""Rates that change with time, and the laws of delays. Each knows its text and its mathematics."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from scipy import special


class Profile:
    """A factor on a rate. `at` gives its value, `integral` its integral from 0, and `inverse` inverts that."""

    def breakpoints(self, end):
        return []

    def is_constant_around(self, time):
        return True


@dataclass(frozen=True)
class Wear(Profile):
    """The hazard of a Weibull life with a scale of two ticks."""

    shape: float

    def text(self, tick):
        return f"{self.shape / 2} * (t / (2 {tick}))^({self.shape - 1})"

    def is_constant_around(self, time):
        return False

    def at(self, time):
        return self.shape / 2 * (time / 2) ** (self.shape - 1)

    def integral(self, times):
        return (times / 2) ** self.shape

    def inverse(self, areas):
        return 2 * areas ** (1 / self.shape)


@dataclass(frozen=True)
class Window(Profile):
    """A box with an area of 1."""

    start: Fraction
    width: Fraction

    def text(self, tick):
        return f"({1 / self.width} if {float(self.start)} {tick} < t < {float(self.start + self.width)} {tick} else 0)"

    def breakpoints(self, end):
        return [self.start, self.start + self.width]

    def at(self, time):
        return 1 / self.width if self.start < time < self.start + self.width else 0

    def integral(self, times):
        return np.clip((times - float(self.start)) / float(self.width), 0, 1)

    def inverse(self, areas):
        return np.where(areas < 1, float(self.start) + areas * float(self.width), np.inf)


@dataclass(frozen=True)
class Peak(Profile):
    """A bell with an area of √π. Ten widths from its centre it is below 1e-43 of its height, and counts as 0."""

    centre: Fraction
    width: Fraction

    def text(self, tick):
        return f"{1 / self.width} * exp(-((t - {float(self.centre)} {tick}) / ({float(self.width)} {tick}))^2)"

    def breakpoints(self, end):
        return [self.centre + widths * self.width for widths in (-10, -3, 0, 3, 10)]

    def is_constant_around(self, time):
        return abs(time - self.centre) > 10 * self.width

    def at(self, time):
        widths = float((time - self.centre) / self.width)
        return math.exp(-(widths**2)) / float(self.width) if abs(widths) <= 10 else 0

    def integral(self, times):
        return math.sqrt(math.pi) / 2 * special.erfc((float(self.centre) - times) / float(self.width))

    def inverse(self, areas):
        shares = np.minimum(2 * areas / math.sqrt(math.pi), 2)
        return float(self.centre) - float(self.width) * special.erfcinv(shares)


@dataclass(frozen=True)
class Shift(Profile):
    """It is 1 for the first share of each tick, and 0 for the rest."""

    share: Fraction

    def text(self, tick):
        return f"(1 if mod(t, 1 {tick}) < {float(self.share)} {tick} else 0)"

    def breakpoints(self, end):
        return [whole + offset for whole in range(math.ceil(end)) for offset in (Fraction(0), self.share)]

    def at(self, time):
        return int(time % 1 < self.share)

    def integral(self, times):
        return np.floor(times) * float(self.share) + np.minimum(times % 1, float(self.share))

    def inverse(self, areas):
        whole_ticks, rest = np.divmod(areas, float(self.share))
        return whole_ticks + rest


# Each law's text and its sampler, for a scale of 1.
LAWS = {
    "fixed": ("{0}", lambda random, count: np.ones(count)),
    "two stages": ("gamma(2, {0})", lambda random, count: random.gamma(2, size=count)),
    "gamma": ("gamma(0.7, {0})", lambda random, count: random.gamma(0.7, size=count)),
    "weibull": ("weibull(2.5, {0})", lambda random, count: random.weibull(2.5, count)),
    "wear": ("wear(1.5, {0})", lambda random, count: random.weibull(1.5, count)),
    "lognormal": ("lognormal({0}, 3)", lambda random, count: 3 ** (random.normal(size=count) / special.ndtri(0.95))),
    "uniform": ("uniform({0}, 2 * {0})", lambda random, count: random.uniform(1, 2, count)),
    "triangular": ("triangular(0, {0}, 3 * {0})", lambda random, count: random.triangular(0, 1, 3, count)),
}


@dataclass(frozen=True)
class Delay:
    law: str
    scale: Fraction

    def text(self, tick):
        return LAWS[self.law][0].format(f"{float(self.scale)} {tick}")

    def sample(self, random, count):
        return float(self.scale) * LAWS[self.law][1](random, count)
