import heapq

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from medcomp.coding.prefix import MAX_CODE_BITS, assign_codes, build_lengths


def lengths_for(counts):
    lengths = np.zeros(len(counts), np.int64)
    build_lengths(np.array(counts), lengths, np.zeros((3, 2 * len(counts)), np.int64))
    return lengths


@given(st.lists(st.integers(10, 99), min_size=2, max_size=70))
def test_shallow_trees_are_as_short_as_huffmans(counts):
    heap, best = sorted(counts), 0
    while len(heap) > 1:
        joined = heapq.heappop(heap) + heapq.heappop(heap)
        heapq.heappush(heap, joined)
        best += joined
    assert lengths_for(counts) @ counts == best


def test_deep_trees_are_limited_and_stay_prefix_free():
    lengths = lengths_for([0, *(2**i for i in range(30))])
    codes = np.zeros_like(lengths)
    assert (lengths[0], lengths[-1], lengths.max()) == (0, 1, MAX_CODE_BITS)
    assert assign_codes(lengths, codes)
    words = [
        f"{code:0{length}b}"[::-1] for code, length in zip(codes[1:], lengths[1:], strict=True)
    ]
    assert sum(a.startswith(b) for a in words for b in words) == len(words)


def test_lengths_that_do_not_fill_a_tree_are_refused():
    for lengths in ([1, 2], [1, 1, 1], [0, 0]):
        assert not assign_codes(np.array(lengths), np.zeros(3, np.int64))
