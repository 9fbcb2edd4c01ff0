"""Modular decomposition: independent modules are solved apart and joined by a binary decision diagram (BDD).

A *module* is a set of variables that shares no rule with the rest, so it is a Markov chain of its own. An *atom* is a
largest subexpression of a question that reads one module only. The states of a module in which all its atoms have the
same values form a *class*. The diagram has one *layer* for each module and one branch for each class, so in general it
is multi-valued. Modules with the same rules share one *template*, and each is a *member* of it.

Start with ``analysis``, then read ``combination`` and ``readings``.
"""
