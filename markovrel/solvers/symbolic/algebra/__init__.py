"""Exact algebra on Laplace transforms: elimination, inversion, series and derivatives."""
