"""What a state diagram shows: its states, its arrows, and the ways to simplify it."""
