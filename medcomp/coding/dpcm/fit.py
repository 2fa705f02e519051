"""Fits a bank of filters to a part, and gives each block the cheapest one.

Like k-means, it alternates between sorting blocks into classes and refitting each class's filter.
Each round draws a fresh sample of blocks. The fit is reweighted least squares, since plain least
squares is ruled by edges and costs several per cent.
"""

import math
from typing import NamedTuple

import numpy as np

from medcomp.coding.dpcm.least_squares import (
    Workspace,
    add_products,
    combine,
    drain_products,
    draw_sample,
    filtered_lanes,
    locate_block,
    new_workspace,
    solve,
)
from medcomp.coding.dpcm.predict import WEIGHT_BITS, is_flat, median_edge
from medcomp.coding.dpcm.sheet import Layout
from medcomp.coding.dpcm.taps import FIRST_REFERENCE, TAPS
from medcomp.coding.kernel import Array, inline, int64, kernel
from medcomp.coding.scratch import aligned
from medcomp.coding.simd import (
    BLOCK_LANES,
    Vector,
    absolute,
    all_lanes,
    load,
    load_wide,
    maximum,
    multiply_pairs,
    select,
    store,
    to_float,
    total,
    zeros,
)

MAX_CLASSES = 32

_ROUNDS = 8
_SAMPLED_SHARE = 0.012  # of the blocks, in each round
_FEWEST_SAMPLED, _MOST_SAMPLED = 60, 300
_MEMORY = 0.35  # what a round keeps of the sums before it
_NEAR_BONUS = 2.5  # what taking a neighbour's class saves, in nats
_ERROR_BITS = 4  # fractional bits of the errors that are compared


class _Bank(NamedTuple):
    """The filters for a range of slices, while they are being fitted."""

    layout: Layout
    values: Array
    offsets: Array  # [slice, tap], the bank's taps only
    neighbours: Array  # offsets of the sample's own slice
    classes: Array  # [slice, block row, block column]
    filters: Array  # [class, tap]
    filter_pairs: Array  # the same memory, two taps to an int32
    tap_pairs: Array  # [pair, sample] of one block, flattened


def fit_filters(
    layout: Layout, values: Array, offsets: Array, first_tap: int, most_classes: int
) -> tuple[Array, Array]:
    """Integer filters as [class, tap], and each block's class. Taps before `first_tap` stay zero.

    Slices without a reference come first and get a bank of their own, also of `most_classes`.
    """
    classes = np.zeros(layout.blocks, np.uint8)
    alone = int(np.count_nonzero(offsets[:, FIRST_REFERENCE] == 0))
    filters = np.zeros((MAX_CLASSES, TAPS), np.int32)
    used = 0
    for slices, last_tap in ((range(alone), FIRST_REFERENCE), (range(alone, layout.slices), TAPS)):
        if slices:
            taps = slice(first_tap, last_tap)
            fitted = _fit_bank(layout, values, offsets, taps, classes, slices, most_classes)
            classes[slices.start : slices.stop] += used
            filters[used : used + len(fitted), taps] = fitted
            used += len(fitted)
    return filters[:used], classes


def _fit_bank(
    layout: Layout,
    values: Array,
    offsets: Array,
    taps: slice,
    classes: Array,
    slices: range,
    most_classes: int,
) -> Array:
    tap_count, blocks = taps.stop - taps.start, len(slices) * classes[0].size
    if not tap_count:
        return np.zeros((1, 0), np.int16)
    class_count = min(max(1, 2 * math.isqrt(blocks // 300)), most_classes)
    filters = np.zeros((class_count, tap_count), np.int16)
    tap_pairs = aligned(np.zeros(tap_count // 2 * BLOCK_LANES), np.int32)
    bank = _Bank(
        layout,
        values,
        offsets[:, taps].copy(),
        offsets[0],
        classes,
        filters,
        filters.view(np.int32),
        tap_pairs,
    )
    drawn = min(max(int(_SAMPLED_SHARE * blocks), _FEWEST_SAMPLED), _MOST_SAMPLED, blocks)
    scratch = np.empty(drawn, np.int64), np.empty(drawn), np.zeros((2, tap_count), np.float32)
    span, rounds = (slices.start * classes[0].size, blocks), min(_ROUNDS, 5 + class_count)
    _fit(bank, span, rounds, new_workspace(class_count, tap_count + 1), scratch)
    if class_count > 1:
        _classify(bank, slices.start, slices.stop)
    return filters


@kernel
def _fit(
    bank: _Bank,
    span: tuple[int, int],
    rounds: int,
    work: Workspace,
    scratch: tuple[Array, Array, Array],
) -> None:
    """Fit the bank to samples from `span`: its first block and its number of blocks."""
    sample, costs, floats = scratch
    weights, prior = floats[0], floats[1]
    classes, class_count = bank.classes.reshape(-1), len(bank.filters)
    for round_ in range(rounds):
        draw_sample(*span, round_, sample)
        for index, block in enumerate(sample):
            classes[block], costs[index] = _cheapest(
                bank, block, class_count if round_ else 1, (-1, -1)
            )
        if round_ == 0:
            _split_by_cost(sample, costs, class_count, classes)
        for chosen in range(class_count):
            for tap in range(len(weights)):
                weights[tap] = bank.filters[chosen, tap] / (1 << WEIGHT_BITS)
            for index, block in enumerate(sample):
                if classes[block] == chosen and costs[index] < np.inf:
                    _measure(bank, block, weights, work)
            drain_products(work.sums, work.moments[chosen], _MEMORY)
            solve(work.moments[chosen], prior, 1.0, work.factor, weights)
            _quantise(weights, bank.filters[chosen])


@kernel
def _classify(bank: _Bank, start: int, stop: int) -> None:
    """Give every block of these slices its class, in the order in which the sheet holds them."""
    _, down, across = bank.classes.shape
    for z in range(start, stop):
        classes = bank.classes[z]
        for step in range(down + across - 1):
            for row in range(max(0, step - across + 1), min(down, step + 1)):
                column = step - row
                above = int64(classes[row - 1, column]) if row else 0
                left = int64(classes[row, column - 1]) if column else above
                block = (z * down + row) * across + column
                classes[row, column] = _cheapest(bank, block, len(bank.filters), (left, above))[0]


@inline
def _split_by_cost(sample: Array, costs: Array, class_count: int, classes: Array) -> None:
    """The first classes: equal shares of the blocks that are not flat, from smooth to busy."""
    for index, block in enumerate(sample):
        cheaper = busy = 0
        for cost in costs:
            cheaper += cost < costs[index]
            busy += cost < np.inf
        classes[block] = cheaper * class_count // (busy + 1)


@inline
def _quantise(weights: Array, integers: Array) -> None:
    """Round a filter, unless its weights or their sum would overflow 16 bits."""
    limit, whole = (1 << 15 - WEIGHT_BITS) - 2, 0.0
    for weight in weights:
        whole += weight if abs(weight) < limit else np.inf
    for tap in range(len(weights) if abs(whole) < limit else 0):
        integers[tap] = round(weights[tap] * (1 << WEIGHT_BITS))


@inline
def _open_block(bank: _Bank, block: int) -> tuple[Array, tuple[int, int], Vector, Vector]:
    """A block's tap offsets, its cursor, its medians, and 1 in the lanes that a filter predicts."""
    z, row, column, at = locate_block(bank.layout, bank.classes, block)
    median = median_edge(bank.values, at, bank.neighbours)
    inside = select(filtered_lanes(bank.layout, row, column, median), 1, 0)
    return bank.offsets[z], at, median, select(is_flat(bank.values, at, bank.neighbours), 0, inside)


@inline
def _cheapest(
    bank: _Bank, block: int, class_count: int, near: tuple[int, int]
) -> tuple[int, float]:
    """A block's best class, and its mean error: infinite if the block is flat.

    The `near` classes are preferred, because they are cheaper to signal.
    """
    offsets, at, median, live = _open_block(bank, block)
    best, cheapest = max(near[0], 0), np.inf
    if all_lanes(live == 0):
        return best, cheapest
    pairs, samples = len(offsets) // 2, total(live)
    for pair in range(pairs):
        low = load(bank.values, at, offsets[2 * pair]) - median
        high = load(bank.values, at, offsets[2 * pair + 1]) - median
        store(bank.tap_pairs, pair * BLOCK_LANES, low & 0xFFFF | high << 16)
    target, lowest = (load(bank.values, at, 0) - median) << WEIGHT_BITS, (0 - median) << WEIGHT_BITS
    for even in range(0, class_count, 2):
        odd = min(even + 1, class_count - 1)
        first = second = zeros(median)  # two filters at once halve the loads
        for pair in range(pairs):
            taps = load_wide(bank.tap_pairs, pair * BLOCK_LANES)
            first += multiply_pairs(taps, bank.filter_pairs[even, pair])
            second += multiply_pairs(taps, bank.filter_pairs[odd, pair])
        for candidate, output in ((even, first), (odd, second)):
            errors = absolute(target - maximum(output, lowest)) >> (WEIGHT_BITS - _ERROR_BITS)
            rounding = samples << (_ERROR_BITS - 1)
            bonus = _NEAR_BONUS * ((candidate == near[0]) + (candidate == near[1]))
            # A block costs samples * log(its mean error), so a bonus scales the error.
            cost = (total(select(live == 0, 0, errors)) + rounding) * max(samples - bonus, 1.0)
            if cost < cheapest:
                best, cheapest = candidate, cost
    return best, cheapest / samples**2


@inline
def _measure(bank: _Bank, block: int, weights: Array, work: Workspace) -> None:
    """Add a block's products to the sums, each sample weighted by about 1 / its variance."""
    offsets, at, median, live = _open_block(bank, block)
    for tap in range(len(offsets)):
        store(work.terms, tap * BLOCK_LANES, to_float(load(bank.values, at, offsets[tap]) - median))
    target, lowest = to_float(load(bank.values, at, 0) - median), to_float(0 - median)
    store(work.terms, len(offsets) * BLOCK_LANES, target)
    output = combine(work.terms, weights)
    error = select(live == 0, 0, absolute(target - maximum(output, lowest)))
    typical = total(error) / total(live) + 0.2
    importance = to_float(live) / ((error + 1.5 * typical) * typical)
    # A sample clipped to the floor says little about how far below it the signal was.
    clipped = (target == lowest) & (output < lowest)
    add_products(work.terms, len(offsets) + 1, select(clipped, 0, importance), work.sums)
