"""Kohonen's self-organising map on a 2-D grid, in its batch form."""

import math

import numpy as np

from medcomp.codecs.vq.lbg import settle, split
from medcomp.codecs.vq.nearest import partition
from medcomp.coding.kernel import Array

_EPOCHS = 40
_LAST_RADIUS = 0.25
_IDLE = 0.35  # of the mean cell's error
_REVIVALS = 6


def train_som(vectors: Array, size: int, random: np.random.Generator) -> Array:
    """Each neuron moves to the mean of the vectors that it and its neighbours won.

    The neighbourhood shrinks to nothing. A map crowds its neurons where vectors are many, such as
    in a flat background, so those with little error then move to the cells with the most.
    """
    side = math.isqrt(size - 1) + 1
    gaps = np.subtract.outer(np.arange(side), np.arange(side))
    words = vectors[random.choice(len(vectors), size, replace=False)]
    for radius in np.geomspace(max(side / 2, 1), _LAST_RADIUS, _EPOCHS):
        cells, bell = partition(vectors, words), np.exp(-(gaps**2) / (2 * radius**2))
        grid = np.zeros((side * side, vectors.shape[1] + 1))
        grid[:size] = np.column_stack([cells.sums, cells.counts])
        near = (bell @ grid.T.reshape(-1, side, side) @ bell).reshape(-1, side * side).T[:size]
        words = np.where(near[:, -1:] > 0, near[:, :-1] / near[:, -1:].clip(1e-300), words)
    for _ in range(_REVIVALS):
        cells = settle(vectors, words, 0.01)
        order, words = np.argsort(cells.errors), cells.centroids
        count = min(np.count_nonzero(cells.errors < _IDLE * cells.errors.mean()), size // 8)
        worst = order[::-1][:count]
        words[worst], words[order[:count]] = split(vectors, cells, worst, random)
    return settle(vectors, words).centroids
