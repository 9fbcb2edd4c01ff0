"""Parsing: from the text of a model to a Spec."""
