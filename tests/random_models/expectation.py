"""What an oracle says of one question."""

from numbers import Real
from typing import NamedTuple


class Expected(NamedTuple):
    value: Real
    error: Real  # the oracle's own


NO_LIMIT = Expected(float("nan"), 0)
