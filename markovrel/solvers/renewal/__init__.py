"""Solvers for chains with non-exponential delays, as Markov regenerative processes.

``periods`` splits the process at its regeneration points into subordinated chains, and ``kernel`` integrates each of
those. ``limit`` solves the long run. ``transform`` solves the Markov renewal equations in the Laplace domain, and
``transient`` inverts that solution.
"""
