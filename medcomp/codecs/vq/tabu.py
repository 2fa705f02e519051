"""Tabu search for a codebook.

Each round tries a few moves, follows each with a step to the centroids, and takes the best even if
it is worse. Codewords that a move touched are tabu for a while, unless touching them again beats
the best codebook so far (aspiration). After long without a new best, the search escapes: it goes
back to the best, and replaces ever more of its codewords with random blocks.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from medcomp.codecs.vq import AREA, SIDE
from medcomp.codecs.vq.lbg import settle, split
from medcomp.codecs.vq.nearest import Cells, partition
from medcomp.codecs.vq.transfers import transfer
from medcomp.coding.kernel import Array

_LAST_SWEEPS = 8
_AT_ONCE = 4  # codewords in a move
_TENURE = 4  # rounds
_PATIENCE = 12  # rounds without a new best
_FEWEST_ROUNDS, _MOST_ROUNDS = 20, 64
_EFFORT = 1 << 27  # rounds times vectors times codewords
_DOWN, _ACROSS = np.divmod(np.arange(AREA), SIDE)
_HALVES = np.array([_DOWN < 2, _DOWN >= 2, _ACROSS < 2, _ACROSS >= 2])
_AROUND = np.array([(y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x])


class Blocks(NamedTuple):
    """Training vectors, in rows as they lie in the pictures."""

    vectors: Array
    columns: int
    basis: Array


class _Move(NamedTuple):
    touched: Array
    words: Array


def train_tabu(blocks: Blocks, size: int, random: np.random.Generator) -> Array:
    vectors = blocks.vectors
    best = cells = settle(vectors, vectors[random.choice(len(vectors), size, replace=False)], 0.01)
    rounds = min(max(_EFFORT // (len(vectors) * size), _FEWEST_ROUNDS), _MOST_ROUNDS)
    tabu, stale, escapes = deque[Array](maxlen=_TENURE), 0, 0
    for turn in range(rounds if size > 1 else 0):
        many = min(max(size >> 2 + turn // 2, _AT_ONCE), size // 2)
        moves = [_swap_halves(blocks, cells, random)]
        moves += [_relocate(vectors, cells, count, random) for count in (many, 1)]
        tried = [(move, transfer(vectors, move.words)) for move in moves]
        for move, result in sorted(tried, key=lambda pair: pair[1].error):
            if result.error < best.error or not any(np.isin(move.touched, t).any() for t in tabu):
                cells = result
                tabu.append(move.touched)
                break
        best, stale = (cells, 0) if cells.error < best.error else (best, stale + 1)
        if stale >= _PATIENCE:
            stale, escapes, words = 0, escapes + 1, best.centroids
            replaced = random.choice(size, min(escapes * _AT_ONCE, size // 2), replace=False)
            words[replaced] = vectors[random.choice(len(vectors), len(replaced))]
            cells = settle(vectors, words, 0.01)
    for _ in range(_LAST_SWEEPS):
        best = transfer(vectors, best.centroids)
    return best.centroids


def _swap_halves(blocks: Blocks, cells: Cells, random: np.random.Generator) -> _Move:
    """The paper's move: a codeword takes half of a block that lies beside one of its own."""
    places, words = random.choice(len(blocks.vectors), _AT_ONCE), cells.centroids
    for place in places:
        beside = (place + random.choice(_AROUND) @ (blocks.columns, 1)) % len(blocks.vectors)
        word = words[cells.nearest[place]]
        change = (blocks.vectors[beside] - word) @ blocks.basis
        word += (change * random.choice(_HALVES)) @ blocks.basis.T
    return _Move(cells.nearest[places], words)


def _relocate(vectors: Array, cells: Cells, count: int, random: np.random.Generator) -> _Move:
    """A stronger move: codewords that are little missed leave to share cells with much error."""
    words, everyone = cells.centroids, np.arange(len(cells.words))
    twins = np.empty(len(words), np.int64)
    for own, others in ((everyone[::2], everyone[1::2]), (everyone[1::2], everyone[::2])):
        twins[own] = others[partition(words[own].astype(np.float32), words[others]).nearest]
    weights = cells.counts * cells.counts[twins] / (cells.counts + cells.counts[twins]).clip(1)
    losses = weights * np.square(words - words[twins]).sum(axis=1)
    leaving = np.argsort(losses * random.lognormal(0, 0.3, len(words)))[:count]
    needs = cells.errors * random.lognormal(0, 0.3, len(words))
    needs[leaving] = -1
    crowded = np.argsort(-needs)[:count]
    words[crowded], words[leaving] = split(vectors, cells, crowded, random)
    return _Move(np.concatenate([leaving, crowded]), words)
