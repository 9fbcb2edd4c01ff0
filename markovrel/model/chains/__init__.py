"""A model's states and edges as arrays, and what their graph alone decides."""
