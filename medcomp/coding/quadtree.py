"""Quadtrees over a grid of cells.

A block of *rank* r covers 2**r cells each way. A tree is the map that gives each cell the rank of
its leaf. Lists run from rank 0 to the roots, with an array of blocks for each.
"""

from collections.abc import Sequence

import numpy as np

from medcomp.coding.binary import Coder, code_bit, new_model
from medcomp.coding.blocks import add_quarters, spread
from medcomp.coding.kernel import Array, inline, kernel

_CONTEXTS_PER_RANK = 32


def tree_of(splits: Sequence[Array]) -> Array:
    """`splits` says which blocks are split if the tree reaches them. Rank 0 never is."""
    tree = np.full(splits[-1].shape, len(splits) - 1, np.uint8)
    for rank in range(len(splits) - 1, 0, -1):
        tree -= (tree == rank) & splits[rank]
        tree = spread(tree, 2, splits[rank - 1].shape)
    return tree


def cheapest_tree(costs: Sequence[Array]) -> Array:
    """The tree with the least sum of costs, given what each block would cost as a leaf."""
    best, splits = costs[0], [np.zeros(costs[0].shape, bool)]
    for own in costs[1:]:
        children = add_quarters(best)
        splits.append(children < own)
        best = np.minimum(children, own)
    return tree_of(splits)


def at_leaves(tree: Array, values: Sequence[Array]) -> Array:
    """In the first cell of each leaf, its block's value. Values may have further axes."""
    cells = np.zeros(values[0].shape, np.int32)
    for rank, blocks in enumerate(values):
        corners = np.s_[:: 1 << rank, :: 1 << rank]
        leaves = tree[corners] == rank
        cells[corners][leaves] = blocks[leaves]
    return cells


def code_trees(coder: Coder, trees: Array, top: int) -> Array:
    """Write a tree for each slice, or read as many. `top` is the roots' rank."""
    coded = np.full(trees.shape, top, np.uint8)
    _code_splits(coder, new_model((top + 1) * _CONTEXTS_PER_RANK), trees, coded, top)
    return coded


@inline
def starts_leaf(rank: int, y: int, x: int) -> bool:
    return (y | x) & (1 << rank) - 1 == 0


@inline
def fill_block(cells: Array, y: int, x: int, side: int, value: int) -> None:
    for row in range(y, min(y + side, cells.shape[0])):
        for column in range(x, min(x + side, cells.shape[1])):
            cells[row, column] = value


@kernel
def _code_splits(coder: Coder, model: Array, wanted: Array, trees: Array, top: int) -> None:
    """Rank by rank, so that a block knows whether those to its right and below exist."""
    slices, rows, columns = trees.shape
    for z in range(slices):
        tree = trees[z]
        for rank in range(top, 0, -1):
            side = 1 << rank
            for y in range(0, rows, side):
                for x in range(0, columns, side):
                    if tree[y, x] != rank:
                        continue
                    behind = int(x > 0 and tree[y, x - side] < rank)
                    behind += int(y > 0 and tree[y - side, x] < rank)
                    ahead = int(x + side < columns and tree[y, x + side] <= rank)
                    ahead += int(y + side < rows and tree[y + side, x] <= rank)
                    before = 1 + int(trees[z - 1, y, x] < rank) if z else 0
                    context = rank * _CONTEXTS_PER_RANK + 9 * before + 3 * ahead + behind
                    if code_bit(coder, model, context, int(wanted[z, y, x] < rank)):
                        fill_block(tree, y, x, side, rank - 1)
