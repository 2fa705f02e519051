"""The maps that make a picture's ranges from domains, and their coding.

A range is its mean, plus a contrast times a domain that was turned and had its own mean removed.
"""

from typing import NamedTuple

import numpy as np

from medcomp.coding import binary
from medcomp.coding.binary import COUNT_CONTEXTS, Coder, bit_length, code_bit, code_count
from medcomp.coding.blocks import block_counts
from medcomp.coding.kernel import Array, inline, int64, kernel
from medcomp.coding.leaf_levels import code_levels
from medcomp.coding.quadtree import code_trees, starts_leaf

CELL, TOP = 2, 3  # ranges of 2, 4, 8 and 16 samples
RANKS = range(TOP + 1)
CONTRAST_BITS = 12  # below the point of a contrast's step
# The fields of a map. A domain is a cosine's frequencies, or an offset in the half-size picture.
CONTRAST, DOWN, ACROSS, ISOMETRY = range(4)
FLIP_DOWN, FLIP_ACROSS, TRANSPOSE = 1, 2, 4

_SLOPES = 8  # classes of how steep the means are around a range
_BEARINGS = 5  # and of which way they run
_BLOCKS = 4 * _SLOPES + 2 * 5 * _BEARINGS  # of contexts, for each rank
_FLAGS = (TOP + 1) * _BLOCKS * COUNT_CONTEXTS


class Scales(NamedTuple):
    image_domains: bool
    span: int
    mean_steps: Array  # by rank, like the next
    contrast_steps: Array


class Maps(NamedTuple):
    """By slice and cell. A leaf's map is in its first cell."""

    trees: Array
    means: Array
    fields: Array


def blank_maps(shape: tuple[int, ...]) -> Maps:
    cells = tuple(n << TOP * (axis > 0) for axis, n in enumerate(block_counts(shape, CELL << TOP)))
    return Maps(
        np.zeros(cells, np.uint8), np.zeros(cells, np.int32), np.zeros((*cells, 4), np.int32)
    )


def code_maps(coder: Coder, maps: Maps, scales: Scales) -> Maps:
    """Write the maps, or read them into blank ones."""
    trees = code_trees(coder, maps.trees, TOP)
    means = code_levels(coder, trees, maps.means, scales.mean_steps, scales.span)
    maps, model = Maps(trees, means, maps.fields), binary.new_model(_FLAGS + (TOP + 1) * 1024)
    _code_fields(coder, model, maps, scales.mean_steps, scales.image_domains)
    return maps


@inline
def _slopes(means: Array, y: int, x: int, side: int) -> tuple[int, int]:
    """How the means fall through a leaf, downwards and across."""
    below, right = min(y + side, means.shape[0] - 1), min(x + side, means.shape[1] - 1)
    above, left, down, across = max(y - 1, 0), max(x - 1, 0), int64(0), int64(0)
    for k in range(side):
        down += means[above, x + k] - means[below, x + k]
        across += means[y + k, left] - means[y + k, right]
    return down, across


@inline
def _bearing(down: int, across: int) -> int:
    down, across = abs(down), abs(across)
    steep = int(down > 4 * across) + int(2 * down > 3 * across)
    return int64(steep + int(3 * down > 2 * across) + int(4 * down > across))


@inline
def _code_domain(
    coder: Coder, model: Array, fields: Array, rank: int, slopes: tuple[int, int], image: bool
) -> int:
    """Returns the context of the contrast's sign."""
    root = (rank * _BLOCKS + 4 * _SLOPES) * COUNT_CONTEXTS
    bearing, kind = int64(0) if image else _bearing(*slopes), int64(0)
    for axis in (DOWN, ACROSS):
        block = bearing if axis == DOWN else _BEARINGS * (1 + kind) + bearing
        value = code_count(coder, model, root + block * COUNT_CONTEXTS, abs(fields[axis]))
        if image and value and code_bit(coder, model, _FLAGS + axis, int(fields[axis] < 0)):
            value = -value
        fields[axis] = value
        size = min(bit_length(abs(value)) // 2 if image else value, 2)
        kind = 3 * kind + size
    signs = 2 * int(slopes[0] < 0) + int(slopes[1] < 0)
    root = _FLAGS + rank * 1024 + 8 + ((0 if image else signs) * 9 + kind) * 8
    isometry = binary.code_symbol(coder, model, root, 3 if image else 2, fields[ISOMETRY])
    fields[ISOMETRY] = isometry
    if image:
        return 8 * kind + isometry
    return ((kind * 4 + signs) * 4 + isometry) * 3 + (bearing + 1) // 3 + int(bearing > 2)


@kernel
def _code_fields(coder: Coder, model: Array, maps: Maps, steps: Array, image: bool) -> None:
    for z, y, x in np.ndindex(*maps.trees.shape):
        rank = int64(maps.trees[z, y, x])
        if not starts_leaf(rank, y, x):
            continue
        fields, slopes = maps.fields[z, y, x], _slopes(maps.means[z], y, x, 1 << rank)
        steep = (abs(slopes[0]) + abs(slopes[1]) >> rank) // steps[rank]
        block = rank * _BLOCKS + 4 * min(bit_length(steep), _SLOPES - 1)
        if x and maps.trees[z, y, x - 1] <= rank:
            block += int(maps.fields[z, y, x - 1, CONTRAST] != 0)
        if y and maps.trees[z, y - 1, x] <= rank:
            block += int(maps.fields[z, y - 1, x, CONTRAST] != 0)
        size = code_count(coder, model, block * COUNT_CONTEXTS, abs(fields[CONTRAST]))
        if size:
            context = (
                _FLAGS + rank * 1024 + 512 + _code_domain(coder, model, fields, rank, slopes, image)
            )
            negative = code_bit(coder, model, context, int(fields[CONTRAST] < 0))
            fields[CONTRAST] = -size if negative else size
