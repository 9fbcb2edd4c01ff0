"""Random numbers, and the laws of delays: their draws, their cumulative hazards, and the inverses of those.

The generator is SplitMix64, whose whole state is one word, so every run has a stream of its own. A row of ``laws``
holds the code of a law and its arguments, here called a and b:

- fixed: the delay;
- uniform: the least and the greatest delay;
- triangular: the least delay and the mode, and then the greatest;
- Weibull and gamma: the shape and the scale;
- lognormal: the median and the error factor;
- ageing: the first column of its table, and the one after its last.
"""

import math
from typing import Any

import numpy as np
from numba.extending import register_jitable

from markovrel.analysis.simulation import codes as c
from markovrel.model.laws import Z95

Array = Any
_BISECTIONS = 32  # they narrow the bracket of an age to 2.3e-10 of its width
_helper = register_jitable(_nrt=False, no_cfunc_wrapper=True, error_model="numpy")


@_helper
def mixed(z: Any) -> Any:
    """The output function of SplitMix64, which scrambles a word."""
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@_helper
def uniform(stream: Array) -> float:
    """A uniform random number, strictly between 0 and 1."""
    stream[0] += np.uint64(0x9E3779B97F4A7C15)
    return (np.int64(mixed(stream[0]) >> np.uint64(12)) + 0.5) * 2.0**-52


@_helper
def _normal(stream: Array) -> float:
    """A standard normal random number, by the Box-Muller transform."""
    return math.sqrt(-2 * math.log(uniform(stream))) * math.cos(2 * math.pi * uniform(stream))


@_helper
def _gamma_hazard(shape: float, x: float) -> float:
    """The cumulative hazard of a gamma law with the scale 1.

    It uses the series of the lower incomplete gamma function, or Legendre's continued fraction of the upper one.
    """
    front = shape * math.log(x) - x - math.lgamma(shape)
    if x < shape + 1:
        term = total = 1 / shape
        while term > 1e-14 * total:
            shape += 1
            term *= x / shape
            total += term
        return -math.log1p(-total * math.exp(front))
    tail = 0.0
    for k in range(20 + int(60 / x + 4 * math.sqrt(shape)), 0, -1):
        tail = k * (k - shape) / (x + 2 * k + 1 - shape - tail)
    return math.log(x + 1 - shape - tail) - front


@_helper
def _interpolated(tables: Array, given: int, first: int, end: int, x: float) -> float:
    """The value of one row of an ageing table where the ``given`` row is x. It is infinite past the table's end."""
    low, high = first, end - 1
    if x > tables[given, high]:
        return math.inf
    while high - low > 1:
        middle = (low + high) >> 1
        if tables[given, middle] < x:
            low = middle
        else:
            high = middle
    share = (x - tables[given, low]) / max(tables[given, high] - tables[given, low], 1e-305)
    return tables[1 - given, low] + share * (tables[1 - given, high] - tables[1 - given, low])


@_helper
def cumulative_hazard(laws: Array, row: int, tables: Array, x: float) -> float:
    """The cumulative hazard at the age x."""
    law, a, b = laws[row, 0], laws[row, 1], laws[row, 2]
    if x <= 0:
        return 0.0
    if law == c.AGEING:
        return _interpolated(tables, 0, int(a), int(b), min(x, tables[0, int(b) - 1]))
    if x == math.inf:
        return x
    if law == c.WEIBULL:
        return (x / b) ** a
    if law == c.GAMMA:
        return _gamma_hazard(a, x / b)
    if law == c.LOGNORMAL:
        z = math.log(x / a) * Z95 / math.log(b) / math.sqrt(2.0)
        return -math.log1p(-0.5 * math.erfc(-z)) if z < 0 else -math.log(0.5 * math.erfc(z))
    if x <= a:
        return 0.0
    if law == c.UNIFORM:
        return -math.log1p(-min(1.0, (x - a) / (b - a)))
    high = laws[row, 3]  # the law is triangular
    if x < b:
        return -math.log1p(-(x - a) * (x - a) / ((high - a) * (b - a)))
    return -math.log((high - x) * (high - x) / ((high - a) * (high - b))) if x < high else math.inf


@_helper
def age_at(laws: Array, row: int, tables: Array, hazard: float, low: float, high: float) -> float:
    """The age at which the cumulative hazard has this value. It lies between ``low`` and ``high``."""
    law, a, b = laws[row, 0], laws[row, 1], laws[row, 2]
    if law == c.AGEING:
        return max(low, _interpolated(tables, 1, int(a), int(b), hazard))
    if law == c.WEIBULL:
        return max(low, b * hazard ** (1 / a))
    if law == c.GAMMA:
        typical_age = a * b
    elif law == c.LOGNORMAL:
        typical_age = a
    else:
        typical_age = max(b, laws[row, 3])
    far = low + typical_age
    while far < high and cumulative_hazard(laws, row, tables, far) < hazard:
        far *= 2
    high = min(high, far)
    for _ in range(_BISECTIONS):
        if cumulative_hazard(laws, row, tables, (low + high) / 2) < hazard:
            low = (low + high) / 2
        else:
            high = (low + high) / 2
    return (low + high) / 2


@_helper
def draw_delay(laws: Array, row: int, stream: Array) -> float:
    law, a, b = laws[row, 0], laws[row, 1], laws[row, 2]
    if law == c.FIXED_TIME:
        return a
    if law == c.LOGNORMAL:
        return a * math.exp(_normal(stream) * math.log(b) / Z95)
    u = uniform(stream)
    if law == c.WEIBULL:
        return b * (-math.log(u)) ** (1 / a)
    if law == c.UNIFORM:
        return a + u * (b - a)
    if law == c.TRIANGULAR:
        high = laws[row, 3]
        if u * (high - a) < b - a:
            return a + math.sqrt(u * (high - a) * (b - a))
        return high - math.sqrt((1 - u) * (high - a) * (high - b))
    # The gamma law, by the rejection method of Marsaglia and Tsang. A shape below 1 is drawn as one more, and scaled.
    d = (a + 1 if a < 1 else a) - 1 / 3
    while True:
        z = _normal(stream)
        v = 1 + z / math.sqrt(9 * d)
        v *= v * v
        if v > 0 and math.log(uniform(stream)) < z * z / 2 + d * (1 - v + math.log(v)):
            return d * v * b * (u ** (1 / a) if a < 1 else 1.0)
