"""Makes a slice from its maps, in integers. Cosine domains take one pass; others iterate."""

import numpy as np

from medcomp.codecs.fractal.cosines import FRACTION_BITS, atlas
from medcomp.codecs.fractal.maps import (
    ACROSS,
    CELL,
    CONTRAST,
    CONTRAST_BITS,
    DOWN,
    FLIP_ACROSS,
    FLIP_DOWN,
    ISOMETRY,
    TRANSPOSE,
    Maps,
    Scales,
)
from medcomp.coding.blocks import add_quarters
from medcomp.coding.kernel import Array, inline, int64, kernel
from medcomp.coding.quadtree import starts_leaf

_PASSES = 8


def paint(maps: Maps, z: int, scales: Scales) -> Array:
    """The samples have `FRACTION_BITS` more bits."""
    canvas = np.zeros([CELL * n for n in maps.trees.shape[1:]], np.int32)
    for _ in range(_PASSES if scales.image_domains else 1):
        sources = (add_quarters(canvas) + 2 >> 2)[None] if scales.image_domains else atlas()
        _paint_leaves(maps, z, scales, np.ascontiguousarray(sources), canvas)
    return canvas


@inline
def turned(isometry: int, side: int, y: int, x: int) -> tuple[int, int]:
    """The place in a domain that a range's sample comes from."""
    if isometry & TRANSPOSE:
        y, x = x, y
    return (
        side - 1 - y if isometry & FLIP_DOWN else y,
        side - 1 - x if isometry & FLIP_ACROSS else x,
    )


@inline
def home_of(start: int, side: int, length: int) -> int:
    """Along one axis of the half-size picture, where the domain around a range starts."""
    return max(min(start // 2 - side // 4, length - side), 0)


@inline
def _start(field: int, start: int, side: int, length: int, image: bool) -> int:
    """Along one axis of the source, where a domain starts. A damaged place is moved inside."""
    place = home_of(start, side, length) + field if image else field * side
    return max(min(place, length - side), 0)


@kernel
def _paint_leaves(maps: Maps, z: int, scales: Scales, sources: Array, canvas: Array) -> None:
    image = scales.image_domains
    for row, column in np.ndindex(*maps.trees.shape[1:]):
        rank = int64(maps.trees[z, row, column])
        if not starts_leaf(rank, row, column):
            continue
        side, top, left, fields = (
            CELL << rank,
            CELL * row,
            CELL * column,
            maps.fields[z, row, column],
        )
        down = _start(fields[DOWN], top, side, sources.shape[1], image)
        across = _start(fields[ACROSS], left, side, sources.shape[2], image)
        domain = sources[0 if image else rank, down : down + side, across : across + side]
        contrast = (
            fields[CONTRAST] * scales.contrast_steps[rank] if domain.size == side * side else 0
        )
        average, mean = int64(0), int64(maps.means[z, row, column]) << FRACTION_BITS
        if contrast:
            for y, x in np.ndindex(side, side):
                average += int64(domain[y, x])
            average = average + side * side // 2 >> 2 * (rank + 1)
        for y, x in np.ndindex(side, side):
            value = mean
            if contrast:
                detail = contrast * (domain[turned(fields[ISOMETRY], side, y, x)] - average)
                value += detail + (1 << CONTRAST_BITS - 1) >> CONTRAST_BITS
            canvas[top + y, left + x] = min(max(value, 0), scales.span << FRACTION_BITS)
