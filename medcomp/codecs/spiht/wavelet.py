"""The 9/7 wavelet of Cohen, Daubechies and Feauveau, by lifting, scaled to be nearly orthonormal.

It uses only float32 additions and multiplications in a fixed order, so every CPU gives the same.
Low halves come first along an axis, and take the odd sample out.
"""

import numpy as np

from medcomp.coding.kernel import Array

_LIFTS = np.array([-1.586134342, -0.05298011854, 0.8829110762, 0.4435068522], np.float32)
_LOW_GAIN, _HIGH_GAIN = np.float32(1.149604398), np.float32(1 / 1.149604398)

ACROSS_SLICES, WITHIN_SLICES = (0,), (1, 2)


def analyse(values: Array, axes: tuple[int, ...], levels: int) -> None:
    for level in range(levels):
        for axis in axes:
            lines = _low_band(values, axes, level).swapaxes(0, axis)
            if len(lines) > 1:
                low, high = lines[::2].copy("K"), lines[1::2].copy("K")
                for index, factor in enumerate(_LIFTS):
                    _lift(low, high, index, factor)
                lines[: len(low)], lines[len(low) :] = low * _LOW_GAIN, high * _HIGH_GAIN


def synthesise(values: Array, axes: tuple[int, ...], levels: int) -> None:
    for level in reversed(range(levels)):
        for axis in reversed(axes):
            lines = _low_band(values, axes, level).swapaxes(0, axis)
            if len(lines) > 1:
                half = -(-len(lines) // 2)
                low, high = lines[:half] * _HIGH_GAIN, lines[half:] * _LOW_GAIN
                for index in reversed(range(len(_LIFTS))):
                    _lift(low, high, index, -_LIFTS[index])
                lines[::2], lines[1::2] = low, high


def _low_band(values: Array, axes: tuple[int, ...], level: int) -> Array:
    ends = (-(-n >> level) if axis in axes else n for axis, n in enumerate(values.shape))
    return values[tuple(map(slice, ends))]


def _lift(low: Array, high: Array, index: int, factor: np.float32) -> None:
    """Add to each sample of one half its two neighbours in the other, mirrored at the ends."""
    inner = len(low) - 1
    if index % 2:
        low[0] += factor * (high[0] + high[0])
        low[1 : len(high)] += factor * (high[:-1] + high[1:])
        low[len(high) :] += factor * (high[-1:] + high[-1:])
    else:
        high[:inner] += factor * (low[:-1] + low[1:])
        high[inner:] += factor * (low[-1:] + low[-1:])
