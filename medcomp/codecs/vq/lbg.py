"""The algorithm of Linde, Buzo and Gray: split codewords, and move them to their centroids."""

import numpy as np

from medcomp.codecs.vq.nearest import Cells, partition
from medcomp.coding.kernel import Array

_GROWTH = 1.3
_MOST_STEPS = 60


def train_lbg(vectors: Array, size: int, random: np.random.Generator) -> Array:
    """Only the cells with the most error are split in each round, which suits any size."""
    cells = partition(vectors, vectors.mean(axis=0, keepdims=True))
    while len(cells.words) < size:
        added = min(int(len(cells.words) * (_GROWTH - 1)) + 1, size - len(cells.words))
        worst, words = np.argsort(-cells.errors)[:added], cells.centroids
        words[worst], new = split(vectors, cells, worst, random)
        cells = settle(vectors, np.concatenate([words, new]), 0.01)
    return settle(vectors, cells.centroids).centroids


def settle(vectors: Array, words: Array, least_gain: float = 2e-4) -> Cells:
    """Lloyd's steps, until one lowers the error by less than this share."""
    cells = partition(vectors, words)
    for _ in range(_MOST_STEPS):
        before, cells = cells.error, partition(vectors, cells.centroids)
        if cells.error >= before * (1 - least_gain):
            break
    return cells


def split(vectors: Array, cells: Cells, chosen: Array, random: np.random.Generator) -> Array:
    """Two codewords for each chosen one, either side of it on the line to one of its vectors."""
    members = np.zeros(len(cells.words), np.int64)
    shuffled = np.roll(np.arange(len(vectors)), random.integers(len(vectors)))
    members[cells.nearest[shuffled]] = shuffled
    centres = cells.centroids[chosen]
    offsets = (vectors[members[chosen]] - centres) / 4
    return np.array([centres - offsets, centres + offsets])
