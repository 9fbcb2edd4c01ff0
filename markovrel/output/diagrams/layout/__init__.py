"""Where the states, the arrows and the labels of a state diagram go."""
