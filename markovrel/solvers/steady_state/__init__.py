"""The steady state, absorption, and mean times, for rates that never change."""
