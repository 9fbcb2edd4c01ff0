"""The inner loop of simulation, which numba compiles. Its entry point is ``walk.advance``."""
