"""What a diagram shows, before it is laid out: states and arrows, or gates, and the ways to simplify them."""
