"""Gives a lossless codec a `max_error`, by moving each sample to a grid before it is coded.

The palette then closes the gaps between the grid's values. So the stream, its decoder and their
speed are those of the lossless codec, and coding a result again changes nothing more.
"""

import numpy as np

from medcomp.codecs.quality import value_range
from medcomp.coding.kernel import Array


def coarsen(volume: Array, max_error: int, padding: int | None) -> Array:
    """Values stay within the volume's range, and exactly the padding has the padding's value.

    The grid starts at the lowest value, which keeps a clipped or masked background exact.
    """
    if not max_error:
        return volume
    lowest, highest = value_range(volume, padding)
    words = np.dtype(f"u{volume.itemsize}")
    values = np.arange(np.iinfo(words).max + 1, dtype=words).view(volume.dtype).astype(np.int64)
    step = 2 * int(max_error) + 1
    moved = np.minimum(lowest + (values - lowest + step // 2) // step * step, highest)
    if padding is not None:
        beside = padding + np.sign(values - padding)
        moved = np.where((moved == padding) | (values == padding), beside, moved)
    return np.asarray(moved.astype(volume.dtype)[volume.view(words)])
