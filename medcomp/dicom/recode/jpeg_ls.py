"""The coded data of JPEG-LS (ITU-T T.87 annexes A and B), in every interleave mode.

One kernel both reads and writes, so the two cannot drift apart. It is medcomp's own because a
restore must not depend on how a library's encoder behaves in years to come.

    T.87:  A          B     C           N      Nn         RUNindex, J         RANGE, qbpp
    here:  magnitude  bias  correction  count  negatives  run index, _ORDER   range, range_bits
"""

from typing import NamedTuple

import numpy as np

from medcomp.coding.kernel import Array, inline, int64, kernel
from medcomp.dicom.recode.jpeg_ls_bits import FAILED, code_bits, code_golomb, finish, new_bits
from medcomp.dicom.recode.markers import Parameters
from medcomp.errors import DamagedError

_ORDER = np.array([0] * 4 + [1] * 4 + [2] * 4 + [3] * 4 + [4, 4, 5, 5, 6, 6, 7, 7, *range(8, 16)])
_REGULAR_CONTEXTS = 365  # two for run interruption follow them
_MAGNITUDE, _BIAS, _CORRECTION, _COUNT = range(4)
_NEGATIVES = _BIAS


class _Rules(NamedTuple):
    highest: int
    near: int
    range: int
    range_bits: int
    limit: int
    reset: int
    group: int  # components that are coded together, pixel by pixel


class _State(NamedTuple):
    rules: _Rules
    reading: bool
    bits: Array
    data: Array
    regions: Array  # a gradient's region from -4 to 4, at index gradient + 65536
    contexts: Array
    lines: Array  # [the row's parity, component, column + 1], with a margin on both sides


class Coder:
    """Codes one restart interval of a scan. Planes are uint16, as [component, row, column]."""

    def __init__(self, scan: Parameters) -> None:
        highest, near = scan.presets[0] or (1 << scan.precision) - 1, scan.selector
        span, depth = (highest + 2 * near) // (2 * near + 1) + 1, max(2, highest.bit_length())
        group = len(scan.planes) if scan.interleave == 2 else 1
        limit, reset = 2 * (depth + max(8, depth)), scan.presets[4] or 64
        self._rules = _Rules(highest, near, span, (span - 1).bit_length(), limit, reset, group)
        defaults = default_thresholds(highest, near)
        given = (preset or usual for preset, usual in zip(scan.presets[1:4], defaults, strict=True))
        edges = np.maximum.accumulate([0, near + 1, *given, 1 << 16])
        upper = np.repeat(np.arange(5, dtype=np.int8), np.diff(edges))
        self._regions = np.concatenate([-upper[-1:], -upper[:0:-1], upper])

    def decode(self, data: bytes, planes: Array) -> int:
        """Fill `planes`, and return how many bytes `encode` should give for them."""
        size = self._code(np.frombuffer(data, np.uint8).copy(), planes, reading=True)
        if not 0 <= size <= len(data):
            raise DamagedError("the JPEG-LS coded data is invalid")
        return size

    def encode(self, planes: Array) -> bytes:
        output = np.empty(11 * planes.size + 16, np.uint8)  # 64 bits a sample, run bits, stuffing
        size = self._code(output, np.minimum(planes, self._rules.highest), reading=False)
        return output[: max(size, 0)].tobytes()

    def _code(self, data: Array, planes: Array, *, reading: bool) -> int:
        contexts = np.zeros((_REGULAR_CONTEXTS + 2, 4), np.int64)
        contexts[:, _MAGNITUDE], contexts[:, _COUNT] = max(2, (self._rules.range + 32) // 64), 1
        lines = np.zeros((2, len(planes), planes.shape[2] + 2), np.int32)
        state = _State(self._rules, reading, new_bits(), data, self._regions, contexts, lines)
        return _code_planes(state, planes, np.zeros(len(planes), np.int64))


def default_thresholds(highest: int, near: int) -> list[int]:
    """C.2.4.1.1.1."""
    thresholds, lowest = [], near + 1
    for basic, least, slope in ((3, 2, 3), (7, 3, 5), (21, 4, 7)):
        if highest >= 128:
            value = (min(highest, 4095) + 128) // 256 * (basic - least) + least + slope * near
        else:
            value = max(least, basic // (256 // (highest + 1)) + slope * near)
        lowest = value if lowest <= value <= highest else lowest
        thresholds.append(lowest)
    return thresholds


@inline
def _error_of(rules: _Rules, difference: int) -> int:
    """Quantised, and reduced modulo the range (A.4.4, A.4.5)."""
    error = difference
    if rules.near:
        error = (abs(difference) + rules.near) // (2 * rules.near + 1)
        error = error if difference > 0 else -error
    error += rules.range if error < 0 else 0
    return error - rules.range if error >= (rules.range + 1) // 2 else error


@inline
def _reconstruct(rules: _Rules, prediction: int, error: int) -> int:
    step = 2 * rules.near + 1
    value = prediction + error * step
    if value < -rules.near:
        value += rules.range * step
    elif value > rules.highest + rules.near:
        value -= rules.range * step
    return min(max(value, 0), rules.highest)


@inline
def _golomb_order(count: int, magnitude: int) -> int:
    order = 0
    while count << order < magnitude and order < 24:
        order += 1
    return order


@inline
def _code_regular(state: _State, context: int, prediction: int, sample: int) -> int:
    """A.4 to A.6. A negative context stands for its mirror image. Returns the sample."""
    rules, counters, sign = state.rules, state.contexts[abs(context)], -1 if context < 0 else 1
    magnitude, bias, count = counters[_MAGNITUDE], counters[_BIAS], counters[_COUNT]
    prediction = min(max(prediction + sign * counters[_CORRECTION], 0), rules.highest)
    order = _golomb_order(count, magnitude)
    mirror = -1 if order == 0 and rules.near == 0 and 2 * bias <= -count else 0
    error = _error_of(rules, sign * (sample - prediction)) ^ mirror
    mapped = code_golomb(state, (error << 1) ^ (error >> 63), order, rules.limit)
    error = (mapped >> 1) ^ -(mapped & 1) ^ mirror

    magnitude, bias = magnitude + abs(error), bias + error * (2 * rules.near + 1)
    if count == rules.reset:
        magnitude, bias, count = magnitude >> 1, bias >> 1, count >> 1
    count += 1
    if bias <= -count:
        bias, counters[_CORRECTION] = (
            max(bias + count, 1 - count),
            max(counters[_CORRECTION] - 1, -128),
        )
    elif bias > 0:
        bias, counters[_CORRECTION] = min(bias - count, 0), min(counters[_CORRECTION] + 1, 127)
    counters[_MAGNITUDE], counters[_BIAS], counters[_COUNT] = magnitude, bias, count
    return _reconstruct(rules, prediction, sign * error)


@inline
def _code_interruption(state: _State, a: int, b: int, sample: int, run_index: int) -> int:
    """The sample that ends a run (A.7.2)."""
    rules = state.rules
    level = 1 if abs(a - b) <= rules.near and rules.group == 1 else 0
    counters = state.contexts[_REGULAR_CONTEXTS + level]
    prediction, sign = a if level else b, -1 if a > b and not level else 1
    order = _golomb_order(counters[_COUNT], counters[_MAGNITUDE] + level * (counters[_COUNT] >> 1))
    positive_first = order == 0 and 2 * counters[_NEGATIVES] < counters[_COUNT]
    error = _error_of(rules, sign * (sample - prediction))
    earlier = 1 if error and (error > 0) == positive_first else 0
    mapped = max(2 * abs(error) - level - earlier, 0)
    mapped = code_golomb(state, mapped, order, rules.limit - _ORDER[run_index] - 1)
    earlier = (mapped + level) & 1
    error = (mapped + level + earlier) >> 1
    error = error if (earlier == 1) == positive_first else -error

    counters[_NEGATIVES] += error < 0
    counters[_MAGNITUDE] += (mapped + 1 - level) >> 1
    if counters[_COUNT] == rules.reset:
        for counter in range(4):
            counters[counter] >>= 1
    counters[_COUNT] += 1
    return _reconstruct(rules, prediction, sign * error)


@inline
def _run_length(line: Array, x: int) -> int:
    """How many pixels from `x` on repeat the one before it.

    Exactly, even in near-lossless coding, since these samples are what a decoder gave.
    """
    for end in range(x, line.shape[1] - 1):
        for component in range(len(line)):
            if line[component, end] != line[component, x - 1]:
                return end - x
    return int64(line.shape[1] - 1 - x)


@inline
def _code_run(state: _State, line: Array, above: Array, x: int, index: int) -> tuple[int, int]:
    """A run and what interrupts it (A.7.1). Returns the next column and run index."""
    room, done = line.shape[1] - 1 - x, 0
    length = 0 if state.reading else _run_length(line, x)
    while done < room:
        stride = 1 << _ORDER[index]
        if not code_bits(state, int(length - done >= stride or length == room), 1):
            done = min(done + code_bits(state, length - done, _ORDER[index]), room - 1)
            break
        index += done + stride <= room and index < 31
        done = min(done + stride, room)
    for component in range(len(line)):
        a = int64(line[component, x - 1])
        for column in range(x, x + done):
            line[component, column] = a
        if done < room:
            b, sample = int64(above[component, x + done]), int64(line[component, x + done])
            line[component, x + done] = _code_interruption(state, a, b, sample, index)
    return x + done + 1, max(index - 1, 0) if done < room else index


@inline
def _context(state: _State, line: Array, above: Array, component: int, x: int) -> tuple[int, int]:
    """The signed context (A.3), and the edge-detecting prediction."""
    a, b = int64(line[component, x - 1]), int64(above[component, x])
    c, d = int64(above[component, x - 1]), int64(above[component, x + 1])
    regions = state.regions
    context = 81 * regions[d - b + 65536] + 9 * regions[b - c + 65536] + regions[c - a + 65536]
    return context, max(min(a, b), min(max(a, b), a + b - c))


@inline
def _code_line(state: _State, line: Array, above: Array, run_index: int) -> int:
    x = 1
    while x < line.shape[1] - 1:
        busy = False
        for component in range(len(line)):
            busy |= _context(state, line, above, component, x)[0] != 0
        if busy:
            for component in range(len(line)):
                context, prediction = _context(state, line, above, component, x)
                line[component, x] = _code_regular(
                    state, context, prediction, int64(line[component, x])
                )
            x += 1
        else:
            x, run_index = _code_run(state, line, above, x, run_index)
    return run_index


@kernel
def _code_planes(state: _State, planes: Array, run_indices: Array) -> int:
    """The number of bytes read or written, or -1 if the data is invalid."""
    width, group = planes.shape[2], state.rules.group
    for y in range(planes.shape[1]):
        line, above = state.lines[y & 1], state.lines[1 - (y & 1)]
        for component in range(len(planes)):
            line[component, 0], above[component, width + 1] = (
                above[component, 1],
                above[component, width],
            )
            for x in range(width):
                line[component, x + 1] = planes[component, y, x]
        for first in range(0, len(planes), group):
            together = slice(first, first + group)
            run_indices[first] = _code_line(
                state, line[together], above[together], run_indices[first]
            )
        for component in range(len(planes)):
            for x in range(width):
                planes[component, y, x] = line[component, x + 1]
        if state.bits[FAILED]:
            return -1
    return finish(state)
