"""Plane geometry on arrays whose last axis is (x, y)."""

import numpy as np


def turn(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    """Return the cross product (b − a) × (c − a), which is positive if c lies left of the line from a to b."""
    return (b[..., 0] - a[..., 0]) * (c[..., 1] - a[..., 1]) - (b[..., 1] - a[..., 1]) * (c[..., 0] - a[..., 0])


def segments_cross(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> np.ndarray:
    """Tell whether the segments ab and cd cross. Segments that only touch do not."""
    return (turn(a, b, c) * turn(a, b, d) < -1e-12) & (turn(c, d, a) * turn(c, d, b) < -1e-12)


def length(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(vectors[..., 0] ** 2 + vectors[..., 1] ** 2)


def distance_to_segment(point: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    along = b - a
    offset = point - a
    dot = offset[..., 0] * along[..., 0] + offset[..., 1] * along[..., 1]
    share = np.clip(dot / (along[..., 0] ** 2 + along[..., 1] ** 2 + 1e-12), 0, 1)
    return length(offset - share[..., None] * along)


def distance_to_box(point: np.ndarray, centre: np.ndarray, half: np.ndarray) -> np.ndarray:
    """Return the distance to an upright box whose half width and half height are ``half``; inside it, 0."""
    return length(np.maximum(np.abs(point - centre) - half, 0))
