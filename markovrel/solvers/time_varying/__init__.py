"""Solvers for time-inhomogeneous chains: those with mission phases, periodic events or rates that depend on age.

A *regime* is a span of time with one set of transitions, such as a phase. A *schedule* lays time out as a *plan* of
steps: a ``Flow`` (a stretch of continuous time), a ``Jump`` (a periodic event), an ``Enter`` (the start of a regime) or
a repeated ``Series`` of these. A *propagator* carries the distribution through a plan. A *column* is one reward vector
of the task.
"""
