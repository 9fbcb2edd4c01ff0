"""From a question to its closed form, checked against the numbers."""
