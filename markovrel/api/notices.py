"""Diagnostics as Python warnings, so that a script hears of them too."""

import warnings
from collections.abc import Iterable

from markovrel.support.diagnostics import Diagnostic, warning


class ModelWarning(UserWarning):
    """Something in a model looks like a slip."""


class AccuracyWarning(UserWarning):
    """A value misses the accuracy that was asked for, or a double cannot hold it."""


def announce(found: Iterable[Diagnostic | str], *, about_accuracy: bool = False) -> None:
    for item in found:
        text = str(warning(item) if isinstance(item, str) else item)
        warnings.warn(text, AccuracyWarning if about_accuracy else ModelWarning, stacklevel=4)
