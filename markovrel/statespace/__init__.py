"""State-space generation: from a System to the Chain that a question needs."""
