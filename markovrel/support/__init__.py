"""Diagnostics, files, limits, units and progress: what every layer needs."""
