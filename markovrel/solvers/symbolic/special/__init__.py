"""Formulas for the classes of model that have a method of their own."""
