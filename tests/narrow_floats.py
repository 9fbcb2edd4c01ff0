"""A pytest plugin that makes `long double` no wider than a double, as it is on Windows and on Apple silicon."""

import importlib

import numpy

# These libraries must see the true type as they load.
for library in ("scipy.sparse", "scipy.stats", "scipy.linalg", "scipy.integrate", "numba", "sympy"):
    importlib.import_module(library)
numpy.longdouble, numpy.clongdouble = numpy.float64, numpy.complex128
