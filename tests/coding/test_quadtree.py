import numpy as np
import pytest

from medcomp.coding import binary
from medcomp.coding.blocks import add_quarters, block_counts, cut_blocks, spread
from medcomp.coding.leaf_levels import code_levels
from medcomp.coding.quadtree import at_leaves, cheapest_tree, code_trees


def random_costs(shape, top, seed=0):
    random = np.random.default_rng(seed)
    return [random.random(block_counts(shape, 1 << rank)) * 3**rank for rank in range(top + 1)]


def test_blocks_at_the_edge_repeat_it_but_sum_only_what_is_there():
    values = np.arange(15).reshape(3, 5)
    assert cut_blocks(values, 2)[1, 2].tolist() == [14] * 4
    assert cut_blocks(values, 2)[0, 1].tolist() == [2, 3, 7, 8]
    assert add_quarters(values).tolist() == [[12, 20, 13], [21, 25, 14]]
    assert spread(np.array([[1, 2]]), 2, (1, 3)).tolist() == [[1, 1, 2]]


@pytest.mark.parametrize("shape", [(16, 16), (13, 22), (1, 9)])
def test_the_cheapest_tree_is_that_of_a_plain_recursion(shape):
    costs = random_costs(shape, 3)

    def least(rank, y, x):
        if y >= costs[rank].shape[0] or x >= costs[rank].shape[1]:
            return 0
        quarters = (least(rank - 1, 2 * y + k // 2, 2 * x + k % 2) for k in range(4))
        return min(costs[rank][y, x], sum(quarters) if rank else np.inf)

    chosen = at_leaves(cheapest_tree(costs), [cost * 1e6 for cost in costs])
    best = sum(least(3, *root) for root in np.ndindex(costs[3].shape))
    assert chosen.sum() / 1e6 == pytest.approx(best, abs=1e-3)


def test_trees_and_levels_come_back_on_their_steps():
    trees = np.stack([cheapest_tree(random_costs((21, 30), 3, seed)) for seed in range(3)])
    levels = np.random.default_rng(0).integers(0, 1000, trees.shape, np.int32)
    steps, writer = np.array([10, 5, 2, 1]), binary.writer(100_000)
    written = code_levels(writer, code_trees(writer, trees, 3), levels, steps, 1000)
    reader = binary.reader(binary.written(writer))
    assert np.array_equal(code_trees(reader, np.zeros_like(trees), 3), trees)
    assert np.array_equal(code_levels(reader, trees, np.zeros_like(levels), steps, 1000), written)
    for z, y, x in np.ndindex(trees.shape):
        rank = int(trees[z, y, x])
        wanted = levels[z, y >> rank << rank, x >> rank << rank]
        assert abs(written[z, y, x] - wanted) <= steps[rank] / 2
