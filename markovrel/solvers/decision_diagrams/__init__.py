"""Decision diagrams over independent modules, each of which is one variable with several values."""
