"""From a System to the Chain that a question requirements."""
