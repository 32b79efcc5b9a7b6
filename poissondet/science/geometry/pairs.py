"""Pairs of places that lie near each other, where each has a reach of its own."""

import numpy as np
from scipy.spatial import cKDTree

from poissondet.common.typing import Doubles, Integers

_MOST_PAIRS_TRIED = 50_000
"""To try so many takes about as long as to make a tree."""


def pairs_within(centres: Doubles, radii: Doubles, places: Doubles) -> tuple[Integers, Integers]:
    """Every (i, j) where place j lies within the radius of centre i. Both are (n, 2) arrays.

    The centres are searched an octave of radii at a time, so that a few wide ones cost little.
    """
    if len(centres) * len(places) <= _MOST_PAIRS_TRIED:
        across, down = (centres[:, None, axis] - places[:, axis] for axis in (0, 1))
        one, other = np.nonzero(np.sqrt(across**2 + down**2) <= radii[:, None])
        return one, other
    everywhere, octaves = _quick_tree(places), np.ceil(np.log2(radii.clip(1)))
    pairs = [np.zeros((2, 0), int)]
    for octave in np.unique(octaves):
        alike = np.flatnonzero(octaves == octave)
        tree = _quick_tree(centres[alike])
        found = tree.sparse_distance_matrix(everywhere, radii[alike].max(), output_type="ndarray")
        found = found[found["v"] <= radii[alike[found["i"]]]]
        pairs.append(np.array([alike[found["i"]], found["j"]]))
    one, other = np.concatenate(pairs, axis=1)
    return one, other


def _quick_tree(places: Doubles) -> cKDTree:
    """It is searched only once, so a balanced one would not pay."""
    return cKDTree(places, balanced_tree=False, compact_nodes=False)
