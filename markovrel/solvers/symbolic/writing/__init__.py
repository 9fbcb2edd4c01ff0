"""The shape in which a formula is printed: its names, its order and its derivation."""
