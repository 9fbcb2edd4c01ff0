"""Estimates from field data: laws from lifetimes, and a model's parameters from a log of its states."""
