"""Square blocks of pictures. The last two axes are rows and columns; others pass through."""

import numpy as np

from medcomp.coding.kernel import Array


def block_counts(shape: tuple[int, ...], side: int) -> tuple[int, ...]:
    """The shape with a block in place of each sample. Blocks at the edge may be partly outside."""
    return *shape[:-2], -(-shape[-2] // side), -(-shape[-1] // side)


def fill_blocks(samples: Array, side: int) -> Array:
    """Repeat the last row and column until the blocks are whole."""
    margins = [(0, 0)] * (samples.ndim - 2) + [(0, -n % side) for n in samples.shape[-2:]]
    return np.pad(samples, margins, "edge") if np.any(margins) else samples


def cut_blocks(samples: Array, side: int) -> Array:
    """[..., block row, block column, sample], as float32."""
    *others, rows, columns = block_counts(samples.shape, side)
    blocks = fill_blocks(samples, side).reshape(*others, rows, side, columns, side).swapaxes(-3, -2)
    return np.array(blocks, np.float32, order="C").reshape(*others, rows, columns, side * side)


def add_quarters(values: Array) -> Array:
    """The sum of each 2x2 block."""
    for _ in range(2):
        sums = values[..., ::2, :].copy()
        sums[..., : values.shape[-2] // 2, :] += values[..., 1::2, :]
        values = sums.swapaxes(-2, -1)
    return values


def spread(values: Array, side: int, shape: tuple[int, ...]) -> Array:
    """Give each block's value to its samples, in a picture of this shape."""
    rows = values.repeat(side, axis=-1)[..., : shape[-1]]
    return np.ascontiguousarray(rows.repeat(side, axis=-2)[..., : shape[-2], :])
