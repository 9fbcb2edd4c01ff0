"""Expressions as shared graphs, and the arithmetics that evaluate them: exact, ball, float and interval."""
