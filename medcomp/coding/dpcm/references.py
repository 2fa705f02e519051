"""Finds the earlier slices that each slice resembles most.

In a plain stack these are the two before it. In fMRI, diffusion and cine series the same position
one volume earlier is often closer, and this finds it without any header.
"""

import numpy as np

from medcomp.coding.dpcm.sheet import Layout, cell_of
from medcomp.coding.kernel import Array, kernel
from medcomp.coding.simd import BLOCK_LANES, absolute, load_wide, total, zeros

_PROBES = 8 * BLOCK_LANES
_REACH = 256
_DETOUR = 1.15  # how much closer than the next-door slice another must be


def choose_references(layout: Layout, values: Array) -> Array:
    """Two distances back for each slice. Both are zero for the first, which has no reference."""
    references = np.zeros((layout.slices, 2), np.int64)
    _choose(layout, values, np.empty(layout.slices * _PROBES, np.uint16), references)
    return references


@kernel
def _choose(layout: Layout, values: Array, probes: Array, references: Array) -> None:
    for z in range(layout.slices):
        for probe in range(_PROBES):
            y, x = probe * layout.height // _PROBES, probe * 317 % _PROBES * layout.width // _PROBES
            probes[z * _PROBES + probe] = values[cell_of(layout, z, y, x)]
        best, closest = 0, np.inf
        for back in range(1, min(z, _REACH) + 1):
            differences = zeros(load_wide(probes, 0))
            for at in range(z * _PROBES, (z + 1) * _PROBES, BLOCK_LANES):
                differences += absolute(
                    load_wide(probes, at) - load_wide(probes, at - back * _PROBES)
                )
            distance = total(differences) * (1.0 if back == 1 else _DETOUR)
            if distance < closest:
                best, closest = back, distance
        references[z, 0] = best
        references[z, 1] = min(z, 2) if best == 1 else min(z, 1)
