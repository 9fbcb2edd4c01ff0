"""From the readings of observables to the values of measures, written once for every back end.

An *observable* is a function of the state or of the moves, such as being down. A *reading* is its expected value at a
time, its integral or its mean. *Balls* are the midpoint-radius intervals of python-flint, and *wide floats* are NumPy's
long doubles.
"""
