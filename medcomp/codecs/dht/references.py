"""Finds the two earlier slices of its part that each slice resembles most.

In a plain stack these are the two before it. In a time series they are often the same position in
earlier volumes.
"""

import numpy as np

from medcomp.coding.kernel import Array

_PROBES = 2048
_REACH = 256
_DETOUR = 1.2  # how much closer than the two slices before it another must be


def choose_references(part: Array) -> Array:
    """Two distances back for each slice. Both are zero for the first."""
    slices, height, width = part.shape
    places = (min(_PROBES, height * width), 2)
    y, x = np.random.default_rng(0).integers((height, width), size=places).T
    probes = part[:, y, x].astype(np.float64)
    energy = np.square(probes).sum(axis=1)
    references = np.zeros((slices, 2), np.int64)
    for z in range(1, slices):
        earlier = slice(max(0, z - _REACH), z)
        distances = (energy[z] + energy[earlier] - 2 * (probes[earlier] @ probes[z]))[::-1]
        distances[2:] *= _DETOUR
        references[z] = np.argsort(distances, kind="stable")[[0, min(1, z - 1)]] + 1
    return references
