"""The gaps between inspections, condensed to a few lengths with weights.

The logarithm of a transition probability is a smooth function of the gap. So its sum over many gaps of similar length
is a weighted sum of its values at the Chebyshev points of their range, and the weights do not depend on the rates.
After this one pass, a likelihood costs the same for any number of rows. The caller checks it against a finer grid.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

_NODES = 12  # in each band of lengths


class Grid(NamedTuple):
    lengths: np.ndarray
    counts: np.ndarray  # by length, state at one visit and state at the next; fractional where gaps were condensed
    is_exact: bool  # whether every gap kept its own length


def condensed(gaps: Mapping[tuple[int, int], np.ndarray], size: int, bands_per_octave: int) -> Grid:
    """Return the grid for the positive gaps between each pair of states, of which there are ``size``."""
    lengths = np.concatenate(list(gaps.values()))
    pairs = np.repeat([source * size + target for source, target in gaps], [len(own) for own in gaps.values()])
    bands = np.floor(np.log2(lengths) * bands_per_octave)
    chebyshev_points = chebyshev.chebpts1(_NODES)
    to_weights = np.linalg.inv(chebyshev.chebvander(chebyshev_points, _NODES - 1))
    grid_lengths = []
    grid_counts = []
    is_exact = True
    for band in np.unique(bands):
        in_band = bands == band
        nodes, which = np.unique(lengths[in_band], return_inverse=True)
        if len(nodes) <= _NODES:
            weights = np.eye(len(nodes))
        else:
            is_exact = False
            half_width = (nodes[-1] - nodes[0]) / 2
            weights = chebyshev.chebvander((nodes - nodes[0]) / half_width - 1, _NODES - 1) @ to_weights
            nodes = nodes[0] + half_width * (chebyshev_points + 1)
        grid_lengths.append(nodes)
        grid_counts += [np.bincount(pairs[in_band], column[which], size * size) for column in weights.T]
    return Grid(np.concatenate(grid_lengths), np.reshape(grid_counts, (-1, size, size)), is_exact)
