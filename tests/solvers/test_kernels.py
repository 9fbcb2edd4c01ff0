"""The solvers on bare arrays, down to the promised 1e-290."""

import math
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import assert_covered, at_least, close, mp, rates, unit_down

import markovrel
from markovrel.expressions.expr import ONE
from markovrel.model.chains.chain import Edges
from markovrel.solvers.steady_state.dissection import order_states
from markovrel.solvers.steady_state.elimination import steady_state_gth
from markovrel.solvers.steady_state.gauss_seidel import GaussSeidel
from markovrel.solvers.steady_state.sparse_elimination import steady_state_sparse
from markovrel.solvers.transient import squaring
from markovrel.solvers.transient.implicit import FactoredSteps, Implicit
from markovrel.solvers.transient.oscillations import Rings
from markovrel.solvers.transient.swept_steps import Sweeps, SweptSteps
from markovrel.solvers.transient.uniformization import Uniformization


def ladder(size, onward, back):
    sources = [*range(size - 1), *range(1, size)]
    targets = [*range(1, size), *range(size - 1)]
    edges = Edges.from_lists(size, sources, targets, [0] * (size - 1) + [1] * (size - 1), (ONE, ONE))
    values = np.array([onward, back])
    return edges.nonzero(values), values


TRANSIENT = {
    "squaring": lambda edges, values, *rest: squaring.transient(edges.dense(values), *rest),
    "uniformization": lambda edges, values, *rest: Uniformization(edges, values).transient(*rest, 1e-10),
    "factors": lambda edges, values, *rest: Implicit(
        partial(FactoredSteps, edges, values, order_states(edges, 10**6)), Rings(edges, values)
    ).transient(*rest, 1e-9, math.inf),
    "sweeps": lambda edges, values, *rest: Implicit(
        partial(SweptSteps, Sweeps(edges, values)), Rings(edges, values)
    ).transient(*rest, 1e-8, math.inf),
}
STEADY = {
    "dense": steady_state_gth,
    "sparse": lambda edges, values: steady_state_sparse(edges, values, order_states(edges, 10**6, last=0)),
    "sweeps": lambda edges, values: GaussSeidel(edges, values).steady_state(1e-10, 1),
}


@pytest.mark.parametrize("method", TRANSIENT)
@pytest.mark.parametrize(("stages", "rate"), [(1, 1e-289), (5, 1e-57), (28, 5e-10), (12, 3.0)])
def test_an_erlang_life_keeps_its_digits(method, stages, rate):
    start, last = np.eye(stages + 1)[0], np.eye(stages + 1)[:, -1:]
    found = TRANSIENT[method](*ladder(stages + 1, rate, 0.0), start, np.array([1.0]), last, True)
    failed = [mp.gammainc(k, 0, rate, regularized=True) for k in (stages, stages + 1)]
    with mp.workdps(700):
        expected = failed[0], failed[0] - stages / mp.mpf(rate) * failed[1]
    assert expected[0] > 1e-290
    for estimate, wanted in zip((found.point, found.integral), expected):
        assert float(estimate.value[0, 0]) == close(wanted, 1e-9)
        assert abs(float(estimate.value[0, 0]) - wanted) <= float(estimate.error[0, 0])


@pytest.mark.parametrize("method", STEADY)
def test_a_geometric_steady_state_keeps_its_digits(method):
    size = 28 if method == "sweeps" else 30
    shares, relative = STEADY[method](*ladder(size, 1e-7, 1e3))
    assert shares.astype(float).tolist() == close([(1 - 1e-10) * 1e-10**k for k in range(size)], relative + 1e-14)
    assert relative < 1e-10


@pytest.mark.parametrize("method", ["sparse", "sweeps"])
def test_two_queues_with_a_drift_have_the_product_form(method):
    """Most shares underflow, the start among them, and the separators of the grid are wide."""
    rows, columns = 60, 12
    grid = np.arange(rows * columns).reshape(rows, columns)
    moves = [(grid[:-1], grid[1:]), (grid[1:], grid[:-1]), (grid[:, :-1], grid[:, 1:]), (grid[:, 1:], grid[:, :-1])]
    sources, targets = (np.concatenate([move[end].ravel() for move in moves]) for end in (0, 1))
    codes = np.repeat(range(4), [own.size for own, _ in moves])
    edges = Edges.from_lists(grid.size, sources, targets, codes, (ONE,) * 4)
    shares, relative = STEADY[method](edges, np.array([10, 1e-9, 1, 2]))
    expected = np.outer([1e-10**k for k in range(rows)][::-1], 0.5 ** np.arange(columns)).ravel()
    expected /= expected.sum()
    matters = expected > 1e-270
    assert relative < 1e-9
    assert shares[matters].astype(float).tolist() == close(expected[matters].tolist(), relative + 1e-14)


@pytest.mark.parametrize("method", ["squaring", "uniformization", "implicit", "elimination", "gauss-seidel", "auto"])
@given(st.data())
@settings(max_examples=3)
def test_random_chains_large_enough_for_each_method(method, data):
    """Independent parts, solved as one chain."""
    count = 8 if method == "squaring" else 11
    pairs = [(data.draw(rates(-12, -1)), data.draw(rates(-2, 0))) for _ in range(count)]
    rules = (
        f"when x[{i}] -> x[{i}] = false : {a}; when not x[{i}] -> x[{i}] = true : {b}"
        for i, (a, b) in enumerate(pairs, 1)
    )
    model = markovrel.parse(
        f"var x[1..{count}]: bool = true; down when count(x) < {count - 3}\n" + "\n".join(rules), reduce=False
    )
    time = None if method in ("elimination", "gauss-seidel") else data.draw(st.integers(1, 50))
    result = model.solve("unavailability", time or "inf", method=method, plan=True)
    assert_covered(result, [at_least(4, [unit_down(a, b, time) for a, b in pairs])], 1e-8)
    assert result.method == result["plan"][-1]["choice"] == ("uniformization" if method == "auto" else method)
