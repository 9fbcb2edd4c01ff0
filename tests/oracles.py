"""Expected values that owe nothing to markovrel: plain matrix algebra in mpmath, and random chains to try it on."""

import itertools
from fractions import Fraction

import mpmath
import pytest
from hypothesis import strategies as st

mp = mpmath.mp.clone()
mp.dps = 120


def exact(value):
    value = Fraction(value)
    return mp.mpf(value.numerator) / value.denominator


def close(expected, rel=1e-10):
    """The default absolute tolerance would accept 0 in place of 1e-24."""
    return pytest.approx(
        [float(x) for x in expected] if isinstance(expected, list) else float(expected), rel=rel, abs=0
    )


def assert_covered(result, expected, rel=1e-10):
    """Each value has the accuracy, and its error estimate covers its true error."""
    for value, error, wanted in zip(result.values.tolist(), result.error.tolist(), expected, strict=True):
        if abs(wanted) > 1e-100:  # the oracle's own noise lies below
            assert abs(value - wanted) <= error + abs(wanted) * 1e-60
            assert error <= rel * abs(wanted) * 1.001
        else:
            assert abs(value) < 1e-99


def generator(size, edges, stopped=()):
    matrix = mp.zeros(size)
    for source, target, rate in edges:
        if source not in stopped:
            matrix[source, target] += exact(rate)
            matrix[source, source] -= exact(rate)
    return matrix


def transient(matrix, time, weights):
    """From state 0: the expected weight at a time, and its integral until then."""
    size = matrix.rows
    wide = mp.zeros(size + 1)
    wide[:size, :size], wide[:size, size] = matrix, mp.matrix(weights)
    row = mp.expm(wide * exact(time))[0, :]
    return sum(row[i] * weights[i] for i in range(size)), row[size]


def discounted(matrix, weights, rate):
    return mp.lu_solve(mp.eye(matrix.rows) * rate - matrix, mp.matrix(weights))[0]


def chain_text(size, edges, down):
    lines = [f"state S{i}" for i in range(size)] + [f"S{a} -> S{b} : {rate}" for a, b, rate in edges]
    return "\n".join([*lines, "initial: S0", f"down: {', '.join(f'S{i}' for i in down)}"])


def rates(least=-9, most=3):
    return st.builds("{}e{}".format, st.integers(1, 9), st.integers(least, most))


@st.composite
def chains(draw, most_states=6, rate=None):
    """A size, edges and a down set. Many are reducible."""
    size = draw(st.integers(2, most_states))
    pairs = draw(
        st.sets(st.sampled_from(list(itertools.permutations(range(size), 2))), min_size=size - 1, max_size=3 * size)
    )
    edges = [(a, b, draw(rates() if rate is None else rate)) for a, b in sorted(pairs | {(0, 1)})]
    return size, edges, draw(st.sets(st.integers(1, size - 1), min_size=1, max_size=2))


def at_least(count, chances):
    """The chance that at least ``count`` of some independent events happen."""
    shares = [mp.mpf(1)]
    for chance in chances:
        shares = [a * (1 - chance) + b * chance for a, b in zip([*shares, 0], [0, *shares])]
    return sum(shares[count:])


def unit_down(failure, repair, time=None):
    failure, repair = exact(failure), exact(repair)
    return failure / (failure + repair) * (1 if time is None else -mp.expm1(-(failure + repair) * time))


def seeds(quick, deep, first=0, without=()):
    """The seeds of a random test: so many for the usual run, and so many more for the deep run."""
    deep_seeds = [seed for seed in range(first + quick, first + quick + deep) if seed not in without]
    return [*range(first, first + quick), *(pytest.param(seed, marks=pytest.mark.deep) for seed in deep_seeds)]
