"""A systematic Reed-Solomon erasure code over GF(256), with a Cauchy matrix.

A *shard* is a row of bytes. Parity shard `r` is the sum over the data shards `j` of
`shard[j] / ((255 - r) xor j)`, modulo the polynomial 0x11D. Every square part of such a matrix can
be inverted, so any `n` parity shards bring back any `n` data shards.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Bytes: TypeAlias = NDArray[np.uint8]

_POLYNOMIAL = 0x11D
_LANES = 8  # products that one table look-up gives


def parity_of(shards: Iterable[Bytes], count: int, rows: Sequence[int], width: int) -> Bytes:
    """The parity shards numbered `rows`, of `count` data shards. There are 256 shards at most."""
    return _multiply(_cauchy(rows, range(count)), shards, width)


def recover(shards: Bytes, lost: Sequence[int], parity: Bytes, rows: Sequence[int]) -> Bytes:
    """The `lost` data shards, whatever `shards` holds for them, from as many parity shards."""
    count, width = shards.shape
    errors = parity ^ parity_of(shards, count, rows, width)
    return shards[list(lost)] ^ _multiply(_invert(_cauchy(rows, lost)), errors, width)


def _multiply(matrix: Bytes, shards: Iterable[Bytes], width: int) -> Bytes:
    products, _ = _tables()
    words = -(-len(matrix) // _LANES)
    padded = np.zeros((words * _LANES, matrix.shape[1]), np.uint8)
    padded[: len(matrix)] = matrix
    sums, term = np.zeros((width, words), np.uint64), np.empty((width, words), np.uint64)
    for factors, shard in zip(padded.T, shards, strict=True):
        table = np.ascontiguousarray(products[factors].T).view(np.uint64)
        sums ^= table.take(shard, axis=0, out=term, mode="wrap")  # "raise" would buffer `out`
    return np.ascontiguousarray(sums.view(np.uint8).T[: len(matrix)])


def _cauchy(rows: Sequence[int], columns: Sequence[int]) -> Bytes:
    _, inverses = _tables()
    matrix: Bytes = inverses[np.bitwise_xor.outer(255 - np.array(rows), np.array(columns))]
    return matrix


def _invert(matrix: Bytes) -> Bytes:
    """Gauss-Jordan elimination. No pivot of a Cauchy matrix is zero."""
    products, inverses = _tables()
    size = len(matrix)
    both = np.hstack([matrix, np.eye(size, dtype=np.uint8)])
    for step in range(size):
        pivot_row = products[inverses[both[step, step]], both[step]]
        both ^= products[both[:, step, None], pivot_row]
        both[step] = pivot_row
    return both[:, size:]


@functools.cache
def _tables() -> tuple[Bytes, Bytes]:
    """The field's products and inverses."""
    products, multiples = np.zeros((256, 256), np.uint8), np.arange(256)
    for bit in range(8):
        products[np.arange(256) >> bit & 1 == 1] ^= multiples.astype(np.uint8)
        multiples = multiples << 1 ^ (multiples >> 7) * _POLYNOMIAL
    return products, (products == 1).argmax(axis=1).astype(np.uint8)
