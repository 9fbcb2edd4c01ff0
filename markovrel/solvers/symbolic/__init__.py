"""Closed-form solutions of Markov chains, by Laplace transform on exact polynomials.

``derive`` is the entry. It writes a measure as arithmetic on a few curves (``curves``), whose transforms are solved
and inverted in ``algebra``. ``arranger`` picks an arrangement of the result, and ``writing`` sets it in the user's
names. ``special`` holds the classes of model that have a method of their own.
"""
