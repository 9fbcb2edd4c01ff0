"""Diagnostics as Python warnings, so that a script hears of them too."""

import warnings
from collections.abc import Iterable

from markovrel.support.diagnostics import Diagnostic, warning


class ModelWarning(UserWarning):
    """Something in a model looks like a slip, though it has only one meaning.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     _ = markovrel.parse("param unused = 1; down: b; a -> b : 1").check()
    >>> caught[0].category is markovrel.ModelWarning
    True
    """


class AccuracyWarning(UserWarning):
    """A value misses the accuracy that was asked for, or a double cannot hold it.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     _ = markovrel.parse("down: b; a -> b : 1").solve("reliability", t=1000)
    >>> caught[0].category is markovrel.AccuracyWarning
    True
    """


def announce(found: Iterable[Diagnostic | str], *, about_accuracy: bool = False) -> None:
    """Raise each diagnostic as a Python warning."""
    for item in found:
        text = str(warning(item) if isinstance(item, str) else item)
        warnings.warn(text, AccuracyWarning if about_accuracy else ModelWarning, stacklevel=4)
