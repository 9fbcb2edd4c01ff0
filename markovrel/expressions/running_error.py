"""Evaluates rates on arrays of wide floats, with a running error analysis.

Each operation returns its values with a bound on their absolute error. The caller recomputes exactly any value that
``is_surely_positive`` does not accept.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from markovrel.expressions.expr import Expr

_ROUNDING = np.finfo(np.longdouble).eps
RATE_ERROR = 8 * float(np.finfo(float).eps)  # the greatest relative error of a value that is used
RunningError = tuple[Any, Any]  # values, and bounds on their absolute errors


def widen(values: Sequence[Any]) -> np.ndarray:
    """Convert exact numbers to wide floats. A float stands for its shortest decimal."""
    above = [repr(value) if isinstance(value, float) else str(value.numerator) for value in values]
    below = [getattr(value, "denominator", 1) for value in values]
    return np.array(above, dtype=np.longdouble) / np.array(below, dtype=np.longdouble)


def rounded(value: Any, error: Any = 0) -> RunningError:
    """Return a value with one more rounding added to its error."""
    return value, error + np.abs(value) * _ROUNDING


def _power(base: RunningError, exponent: RunningError) -> RunningError:
    value = base[0] ** exponent[0]
    return rounded(
        value, np.abs(value) * (np.abs(exponent[0] / base[0]) * base[1] + np.abs(np.log(np.abs(base[0]))) * exponent[1])
    )


WITH_RUNNING_ERROR: dict[str, Any] = {
    "let": lambda a: a,
    "neg": lambda a: (-a[0], a[1]),
    "add": lambda *args: reduce(lambda a, b: rounded(a[0] + b[0], a[1] + b[1]), args),
    "mul": lambda *args: reduce(
        lambda a, b: rounded(a[0] * b[0], np.abs(a[0]) * b[1] + np.abs(b[0]) * a[1] + a[1] * b[1]), args
    ),
    "inv": lambda a: rounded(1 / a[0], 2 * a[1] / a[0] ** 2),
    "min": lambda *args: (reduce(np.minimum, [a[0] for a in args]), reduce(np.maximum, [a[1] for a in args])),
    "max": lambda *args: (reduce(np.maximum, [a[0] for a in args]), reduce(np.maximum, [a[1] for a in args])),
    "pow": _power,
    "sqrt": lambda a: _power(a, (np.longdouble(0.5), 0)),
    "exp": lambda a: rounded(np.exp(a[0]), 2 * np.exp(a[0]) * a[1]),
    "log": lambda a: rounded(np.log(a[0]), 2 * a[1] / a[0]),
}


def is_supported(expr: Expr) -> bool:
    return expr.op in WITH_RUNNING_ERROR and (expr.op != "log" or len(expr.args) == 1)


def converted(values: Any) -> RunningError:
    """Attach the error bound to values that took up to two roundings to become wide floats."""
    return rounded(values, np.abs(values) * _ROUNDING)


def is_surely_positive(bounded: RunningError) -> np.ndarray:
    """Mark the values that are positive, far from overflow and underflow, and accurate to ``RATE_ERROR``."""
    value, error = bounded
    return (value > 1e-100) & (value < 1e100) & (error <= RATE_ERROR * value)
