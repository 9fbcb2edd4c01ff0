"""The distribution of a total on a chain with constant rates: of a reward on states, or of counted moves."""
