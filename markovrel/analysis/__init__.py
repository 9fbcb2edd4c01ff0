"""The planner that chooses a method for each question, and the back ends that carry the methods out."""
