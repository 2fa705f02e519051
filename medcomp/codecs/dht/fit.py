"""Fits the four classes' filters to a sample of blocks.

Blocks start in a class by their gradients. Then rounds alternate, as in k-means: each class's
filters are fitted to its blocks, and each block moves to the class that predicts it best.
"""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from medcomp.codecs.dht import CLASS_COUNT
from medcomp.codecs.dht.canvas import MARGIN, Source, blocks_in
from medcomp.codecs.dht.filters import OWN_OFFSETS, block_energies, reference_offsets, subtract_taps
from medcomp.codecs.dht.hartley import AREA, SIDE
from medcomp.codecs.dht.predictors import (
    LARGEST_TAP,
    OWN_COUNT,
    OWN_TAPS,
    REFERENCE_COUNT,
    TAP_UNIT,
)
from medcomp.coding.kernel import Array, kernel, unsigned

_HALO = 4  # the reach of both filters together
_PATCH = SIDE + 2 * _HALO
_CORNER = _HALO * _PATCH + _HALO
_REFERENCE_OFFSETS = reference_offsets(np.array([-1, -2]), _PATCH * _PATCH, _PATCH)
_SAMPLES_PER_PATCH = 4096
_FEWEST_PATCHES, _MOST_PATCHES = 128, 1536
_ROUNDS = 6
_DIRECTED = 1.3  # how much stronger one gradient must be than the other
_SMOOTH_SHARE = 0.35
_REFERENCE_RIDGE = 0.05  # decoded references are smoothed, more than they are noisy
_FIRST_TAPS = np.array([0.5 * (tap in ((0, -1), (-1, 0))) for tap in OWN_TAPS])


def sample_patches(source: Source, references: Array, slices: Array) -> Array:
    """Some blocks of `slices` in their surroundings, each followed by the same place in its two
    references: [patch, layer, row, column]."""
    grid = len(slices), blocks_in(source.height), blocks_in(source.width)
    blocks = int(np.prod(grid))
    count = min(max(blocks * AREA // _SAMPLES_PER_PATCH, _FEWEST_PATCHES), _MOST_PATCHES, blocks)
    picks = np.sort(np.random.default_rng(0).choice(blocks, count, replace=False))
    index, row, column = np.unravel_index(picks, grid)
    z, y, x = slices[index], MARGIN - _HALO + row * SIDE, MARGIN - _HALO + column * SIDE
    windows = sliding_window_view(source.samples, (_PATCH, _PATCH), (1, 2))
    return np.ascontiguousarray(
        windows[np.c_[z, z[:, None] - references[z]], y[:, None], x[:, None]]
    )


def fit_filters(patches: Array, noise_for: Callable[[Array], float], *, inter: bool) -> Array:
    """`noise_for` says what quantisation noise to expect if blocks have the given energies."""
    taps = np.zeros((CLASS_COUNT, OWN_COUNT + inter * REFERENCE_COUNT))
    taps[:, :OWN_COUNT] = _FIRST_TAPS
    corners = np.arange(len(patches)) * patches[0].size + _CORNER
    energies = block_energies(patches, corners, _REFERENCE_OFFSETS, taps)[:, 0].copy()
    busy = np.flatnonzero(energies)
    floats = patches[busy, : 3 if inter else 1].astype(np.float32, order="C")
    kinds = _first_classes(floats[:, 0, _HALO:-_HALO, _HALO:-_HALO])
    for _ in range(_ROUNDS):
        noise = noise_for(energies)
        for kind in np.unique(kinds):
            members = np.flatnonzero(kinds == kind)
            _refit(taps[kind], floats[members], 1 / (energies[busy[members]] + noise), noise)
        left = block_energies(patches, corners[busy], _REFERENCE_OFFSETS, taps)
        kinds = np.argmin(left + passed_noise(taps, noise), axis=1)
        energies[busy] = left[np.arange(len(busy)), kinds]
    return np.hstack([_round(taps[:, :OWN_COUNT]), _round(taps[:, OWN_COUNT:])])


def passed_noise(taps: Array, noise: float) -> Array:
    """The energy that each class's filter makes of the quantisation noise."""
    return np.asarray(noise * (1 + np.square(taps[:, :OWN_COUNT]).sum(axis=1)))


def _first_classes(blocks: Array) -> Array:
    across, down = (np.abs(np.diff(blocks, axis=axis)).sum(axis=(1, 2)) for axis in (2, 1))
    smooth = np.argsort(np.argsort(across + down)) < _SMOOTH_SHARE * len(blocks)
    return np.select([smooth, down > _DIRECTED * across, across > _DIRECTED * down], [0, 1, 2], 3)


def _refit(taps: Array, patches: Array, weights: Array, noise: float) -> None:
    """Each filter in turn, with the other held still."""
    own, reference = taps[:OWN_COUNT], taps[OWN_COUNT:]
    if len(reference):
        white = subtract_taps(patches, OWN_OFFSETS, own)
        reference[:] = _solve(white, _REFERENCE_OFFSETS, weights, noise * _REFERENCE_RIDGE)
        patches = subtract_taps(patches, _REFERENCE_OFFSETS, reference)
    own[:] = _solve(patches, OWN_OFFSETS, weights, noise)


def _solve(patches: Array, offsets: Array, weights: Array, noise: float) -> Array:
    """Weighted least squares for blocks' samples on those at `offsets`, which have `noise`."""
    columns = np.empty((len(offsets) + 1, len(weights) * AREA))
    factors = np.sqrt(weights, dtype=np.float64)
    _gather(patches.reshape(len(patches), -1), np.append(offsets, 0), factors, columns)
    gram = columns @ columns.T
    ridge = noise * AREA * weights.sum() + 1e-12 * gram.trace()
    return np.linalg.solve(gram[:-1, :-1] + ridge * np.eye(len(offsets)), gram[:-1, -1])


@kernel
def _gather(patches: Array, offsets: Array, factors: Array, columns: Array) -> None:
    for patch, factor in enumerate(factors):
        for tap, offset in enumerate(offsets):
            for y in range(SIDE):
                for x in range(SIDE):
                    value = patches[patch, unsigned(_CORNER + offset + y * _PATCH + x)]
                    columns[tap, unsigned(patch * AREA + y * SIDE + x)] = value * factor


def _round(taps: Array) -> Array:
    """Rounds running sums, so that a filter's gain on flat areas stays right."""
    sums = np.rint(np.cumsum(taps, axis=1) * TAP_UNIT).astype(np.int64)
    return np.asarray(np.clip(np.diff(sums, axis=1, prepend=0), -LARGEST_TAP, LARGEST_TAP))
