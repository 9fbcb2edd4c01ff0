"""Answers from one chain, whole or truncated, and the choice of its solver."""
