"""Chains with delays, solved at the instants at which all running clocks are new."""
