"""Conditions on parts, seen as the gates of a fault tree."""
