"""Hierarchical models, in which a measure of one model is a parameter of another."""
