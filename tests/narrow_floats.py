"""A pytest plugin that makes `long double` no wider than a double, as it is on Windows and on Apple silicon."""

import importlib

import numpy
import pytest


@pytest.hookimpl(tryfirst=True)
def pytest_load_initial_conftests():
    """It acts only with `-p narrow_floats`, and before markovrel is imported."""
    for library in ("scipy.sparse", "scipy.stats", "scipy.linalg", "scipy.integrate", "numba", "sympy"):
        importlib.import_module(library)  # these must see the true type as they load
    numpy.longdouble, numpy.clongdouble = numpy.float64, numpy.complex128
