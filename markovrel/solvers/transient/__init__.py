"""The distribution at a time, for rates that never change."""
