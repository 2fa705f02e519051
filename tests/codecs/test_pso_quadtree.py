import numpy as np
import pytest

import medcomp
from tests.codecs.volumes import coded, noise
from tests.images import tissue

PICTURE = tissue((100, 70), dtype=np.uint8) + noise((100, 70), np.uint8) // 16


@pytest.mark.parametrize(("threshold", "mask"), [(100, 4), (30, 1), (400, 8)])
def test_leaf_means_are_those_of_the_papers_recursion(threshold, mask):
    expected = np.empty_like(PICTURE)

    def visit(y, x, side):
        block = PICTURE[y : y + side, x : x + side]
        if block.size and side > mask and block.var() > threshold:
            for k in range(4):
                visit(y + k // 2 * side // 2, x + k % 2 * side // 2, side // 2)
        elif block.size:
            expected[y : y + side, x : x + side] = np.rint(block.mean())

    visit(0, 0, 128)
    stream = medcomp.encode(PICTURE, "pso-quadtree", threshold=threshold, mask=mask, levels="mean")
    assert np.array_equal(medcomp.decode(stream), expected)


def test_the_swarm_settles_on_the_mean_only_if_it_moves():
    best = coded(PICTURE, "pso-quadtree", levels="mean")[1]
    assert best - 0.01 < coded(PICTURE, "pso-quadtree")[1] <= best
    assert coded(PICTURE, "pso-quadtree", c1=0, c2=0)[1] < best - 0.3


def test_a_swarm_that_flies_apart_keeps_its_best_level():
    assert coded(PICTURE, "pso-quadtree", c1=1e200, c2=1e200, tau=1e200)[1] > 25
