"""Exact reductions of a state space: independent modules, lumping by symmetry, and don't-care propagation."""
