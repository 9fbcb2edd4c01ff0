"""Answers from independent modules: each is solved apart, and a decision diagram joins them."""
