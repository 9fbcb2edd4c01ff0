"""The share of units that has failed by each age, with no law assumed: the points of a probability plot.

This is Turnbull's estimate, found by expectation and maximisation. Each failure in an interval is shared among the
places where it may lie, and the product-limit formula, with late entries out of the risk set until they enter, gives
the next shares. Without intervals, the first round gives the Kaplan–Meier estimate. The accuracy is that of a picture.
"""

from collections.abc import Callable

import numpy as np

from markovrel.formats.tables.lifetimes import Lifetimes

_MOST_ROUNDS = 2000
_TOLERANCE = 1e-6  # of the change in one round, as a part of the share that has failed
# With intervals in more rows than this, ages are rounded to so many of their quantiles.
_MOST_ROWS = 2000
_ROUNDED_AGES = 100
_LEAST_FAILURES = 0.01  # a place that is left with fewer expected failures gets no point


def _rounded(lives: Lifetimes) -> Lifetimes:
    ages = np.stack([lives.times, lives.earliest, lives.entries])
    marks = np.union1d(0, np.quantile(ages[ages > 0], np.linspace(0, 1, _ROUNDED_AGES)))
    times, earliest, entries = marks[np.searchsorted((marks[1:] + marks[:-1]) / 2, ages)]
    return Lifetimes.merged(times, lives.failed, lives.counts, earliest, entries)


def _turnbull(
    lefts: np.ndarray, rights: np.ndarray, entries: np.ndarray, counts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the right end of each place of failure, the survival after it, and the failures expected in it.

    A row's failure lies in (left, right]. A place reaches from a left end to the next end, if that is a right end or
    an entry.
    """
    closings = np.union1d(rights, entries)
    ends = np.union1d(lefts, closings)
    places = ends[1:][np.isin(ends[:-1], lefts) & np.isin(ends[1:], closings)]
    first, beyond, entered = (np.searchsorted(places, ages, "right") for ages in (lefts, rights, entries))
    size = len(places) + 1
    not_yet_entered = counts.sum() - np.cumsum(np.bincount(entered, counts, size))[:-1]
    survival = np.linspace(1, 0, size)
    is_exact = ((beyond - first == 1) | np.isinf(rights)).all()
    if is_exact:
        has_failed = np.isfinite(rights)
        failures: np.ndarray = np.bincount(first[has_failed], counts[has_failed], size)[:-1]
        gone = np.cumsum(np.bincount(first + has_failed, counts, size))[:-1]
        at_risk = counts.sum() - gone - not_yet_entered
        return places, np.cumprod(1 - failures / np.maximum(at_risk, 1)), failures
    for _ in range(_MOST_ROUNDS):
        weights = counts / np.maximum(survival[first] - survival[beyond], 1e-12)
        claims = np.cumsum(np.bincount(first, weights, size) - np.bincount(beyond, weights, size))[:-1]
        failures = -np.diff(survival) * claims
        at_risk = np.cumsum(failures[::-1])[::-1] - not_yet_entered
        previous = survival
        survival = np.append(1, np.cumprod(1 - np.clip(failures / np.maximum(at_risk, 1e-12), 0, 1)))
        if (np.abs(survival - previous) <= _TOLERANCE * (1 - survival)).all():
            break
    return places, survival[1:], failures


def plotting_positions(
    lives: Lifetimes, failed_by: Callable[[np.ndarray], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Return ages, and the share that has failed by each.

    A failure at a known age stands in the middle of its step, and one in an interval at the interval's end. The data
    say nothing of an age at which no unit was watched, so after such a gap the estimate starts from ``failed_by``.
    """
    if lives.is_interval.any() and len(lives.times) > _MOST_ROWS:
        lives = _rounded(lives)
    is_exact = lives.failed & ~lives.is_interval
    lefts = np.where(is_exact, np.nextafter(lives.times, -1), lives.earliest)
    rights = np.where(lives.failed, lives.times, np.inf)
    entries = np.minimum(lives.entries, lefts)
    order = np.argsort(entries)
    watched_until = np.maximum.accumulate(lives.times[order])
    gaps = np.flatnonzero(entries[order][1:] >= watched_until[:-1]) + 1
    ages = []
    shares = []
    for rows in np.split(order, gaps):
        places, after, failures = _turnbull(lefts[rows], rights[rows], entries[rows], lives.counts[rows])
        middles = (after + np.append(1, after[:-1])) / 2
        survival = np.where(np.isin(places, rights[rows][is_exact[rows]]), middles, after)
        start = entries[rows[:1]]
        if start[0] > 0:
            survival = survival * (1 - failed_by(start))
        is_shown = (failures > _LEAST_FAILURES) & (places > 0) & np.isfinite(places)
        is_shown &= (survival > 1e-9) & (survival < 1)
        ages.append(places[is_shown])
        shares.append(1 - survival[is_shown])
    return np.concatenate(ages), np.concatenate(shares)
