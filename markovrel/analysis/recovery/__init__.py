"""Proofs that a repaired system always recovers."""
