"""Expr, and its arithmetics."""
