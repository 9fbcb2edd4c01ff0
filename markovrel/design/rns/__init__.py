"""Residue-number processors."""
