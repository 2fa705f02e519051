"""The vectors that stand for blocks: their lowest coefficients in an orthonormal basis.

Such a basis keeps all distances. So the pixel domain is all 16 DCT coefficients, in which
codewords are quicker to search and smaller to store.
"""

import math
from typing import NamedTuple

import numpy as np

from medcomp.codecs.vq import AREA, SIDE, VqOptions
from medcomp.coding.blocks import cut_blocks
from medcomp.coding.kernel import Array

_DEFAULT_KEEP = 8
_DOWN, _ACROSS = np.divmod(np.arange(AREA), SIDE)


def _dct_basis() -> Array:
    """In zig-zag order. Square roots give the same bits everywhere, unlike cosines."""
    a, b = (math.sqrt((2 + sign * math.sqrt(2)) / 8) for sign in (1, -1))
    waves = np.array([[0.5] * 4, [a, b, -b, -a], [0.5, -0.5, -0.5, 0.5], [b, -a, a, -b]])
    diagonal = _DOWN + _ACROSS
    order = np.lexsort((np.where(diagonal % 2, _DOWN, _ACROSS), diagonal))
    return np.asarray(np.kron(waves, waves)[order])


def _hartley_basis() -> Array:
    """cas(2 pi (ux + vy) / 4) / 4, by rising frequency."""
    quarter_turns = (np.outer(_DOWN, _DOWN) + np.outer(_ACROSS, _ACROSS)) % SIDE
    frequencies = np.minimum(_DOWN, SIDE - _DOWN) ** 2 + np.minimum(_ACROSS, SIDE - _ACROSS) ** 2
    waves = np.array([1, 1, -1, -1])[quarter_turns] / SIDE
    return np.asarray(waves[np.argsort(frequencies, kind="stable")])


class Space(NamedTuple):
    hartley: bool
    subband: bool  # the first coefficient is sent apart
    keep: int

    @property
    def basis(self) -> Array:
        """[coefficient, sample]"""
        return (_hartley_basis() if self.hartley else _dct_basis())[int(self.subband) : self.keep]

    def vectors(self, samples: Array) -> Array:
        """[..., block row, block column, coefficient]"""
        return np.asarray(cut_blocks(samples, SIDE) @ self.basis.T.astype(np.float32))


def space_for(options: VqOptions) -> Space:
    keep = options.keep or (AREA if options.domain == "pixel" else _DEFAULT_KEEP)
    return Space(options.domain == "hartley", bool(options.subband), int(keep))
