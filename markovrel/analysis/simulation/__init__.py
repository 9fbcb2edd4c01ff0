"""Simulation: the answers of any model, as confidence intervals."""
