"""Chains with phases, periodic events or ageing."""
