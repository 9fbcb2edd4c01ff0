"""Rules as programs for a register machine."""
