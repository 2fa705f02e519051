"""Small integer tables (filters, class maps, code lengths) under an adaptive binary range coder.

A table is coded row by row. Each entry is modelled on the entries to its left and above it, and
one kernel serves both directions, so that they cannot drift apart.
"""

import numpy as np

from medcomp.coding.kernel import Array, inline, int64, kernel
from medcomp.errors import DamagedError
from medcomp.fields import Buffer

LABEL_BITS = 7
NUMBER_BITS = 17

_PROBABILITY_BITS = 16
_SLOWEST_RATE = 96
_RATES = 65536 // np.arange(2, _SLOWEST_RATE + 3)
_LENGTH_BITS = 5
_WORST_BYTES_PER_ENTRY = 48
_CONDITIONED_BITS = 5  # wider labels are too rare to learn one model for each left neighbour
_CONTEXTS = (1 + (1 << _CONDITIONED_BITS)) << LABEL_BITS
# The coder's registers, as indices into its state array.
_LOW, _HIGH, _CODE, _POSITION, _READING = range(5)


class _Coder:
    def __init__(self, data: Array, *, reading: bool) -> None:
        self._data = data
        self._state = np.array([0, 0xFFFFFFFF, 0, 0, reading], np.int64)

    def _code(self, table: Array, label_count: int | None) -> None:
        model = np.zeros((_CONTEXTS, 2), np.int32)
        label_bits = -1 if label_count is None else (label_count - 1).bit_length()
        _code_table(self._state, self._data, model, table, label_bits)


class TableWriter(_Coder):
    def __init__(self) -> None:
        super().__init__(np.empty(0, np.uint8), reading=False)

    def labels(self, table: Array, count: int) -> None:
        """Add a 2-D table of values below `count` in which neighbours tend to be equal."""
        self._add(table, count)

    def numbers(self, table: Array) -> None:
        """Add a 2-D table of signed values in which neighbours tend to have a like magnitude."""
        self._add(table, None)

    def count(self, count: int) -> None:
        """Add a positive number, such as the length of a table that follows."""
        self._add(np.array([[count]]), None)

    def finish(self) -> bytes:
        """The coded tables. A reader takes bytes past the end as zeros."""
        last = (int(self._state[_LOW]) >> 24) + 1  # the top bytes of low and high differ
        return self._data[: self._state[_POSITION]].tobytes() + bytes([last])

    def _add(self, table: Array, label_count: int | None) -> None:
        used = self._state[_POSITION]
        grown = np.empty(used + table.size * _WORST_BYTES_PER_ENTRY, np.uint8)
        grown[:used] = self._data[:used]
        self._data = grown
        self._code(np.array(table, np.int32, order="C"), label_count)


class TableReader(_Coder):
    """Reads what a `TableWriter` wrote. Damaged input gives wrong values, still in range."""

    def __init__(self, data: Buffer) -> None:
        super().__init__(np.frombuffer(data, np.uint8).copy(), reading=True)
        self._state[_CODE] = int.from_bytes(bytes(data[:4]).ljust(4, b"\0"), "big")
        self._state[_POSITION] = 4

    def labels(self, shape: tuple[int, int], count: int) -> Array:
        table = np.zeros(shape, np.int32)
        self._code(table, count)
        return np.minimum(table, count - 1).astype(np.uint8)

    def numbers(self, shape: tuple[int, int]) -> Array:
        table = np.zeros(shape, np.int32)
        self._code(table, None)
        return table

    def count(self, highest: int) -> int:
        count = int(self.numbers((1, 1))[0, 0])
        if not 0 < count <= highest:
            raise DamagedError("a table's length is out of range")
        return count


@inline
def _code_bit(state: Array, data: Array, model: Array, context: int, bit: int) -> int:
    """Write `bit`, or read and return one. `model` holds a probability's offset and a count."""
    low, high = state[_LOW], state[_HIGH]
    half = 1 << (_PROBABILITY_BITS - 1)
    lean, seen = model[context, 0], model[context, 1]
    middle = low + (((high - low) * (half + lean)) >> _PROBABILITY_BITS)
    if state[_READING]:
        bit = 1 if state[_CODE] <= middle else 0
    high = middle if bit else high
    low = low if bit else middle + 1
    goal = half - 32 if bit else 32 - half
    model[context, 0] = lean + (((goal - lean) * _RATES[seen]) >> 16)
    model[context, 1] = min(seen + 1, _SLOWEST_RATE)
    while (low ^ high) >> 24 == 0:
        position = state[_POSITION]
        if state[_READING]:
            byte = data[position] if position < len(data) else 0
            state[_CODE] = (state[_CODE] << 8 | byte) & 0xFFFFFFFF
        else:
            data[position] = low >> 24
        state[_POSITION] = position + 1
        low, high = (low << 8) & 0xFFFFFFFF, (high << 8 | 0xFF) & 0xFFFFFFFF
    state[_LOW], state[_HIGH] = low, high
    return bit


@inline
def _code_symbol(state: Array, data: Array, model: Array, root: int, bits: int, symbol: int) -> int:
    """Code a symbol from its top bit down, each bit in the context of those before it."""
    node = 1
    for shift in range(bits - 1, -1, -1):
        node = 2 * node + _code_bit(state, data, model, root + node, symbol >> shift & 1)
    return node - (1 << bits)


@inline
def _bit_length(value: int) -> int:
    length = 0
    while value >> length:
        length += 1
    return length


@inline
def _code_label(state: Array, data: Array, model: Array, bits: int, near: tuple[int, ...]) -> int:
    label, left, above = near
    agree = 1 if left == above else 0
    if _code_bit(state, data, model, 2 * min(left, 31) + agree, int(label == left)):
        return left
    if not agree and _code_bit(state, data, model, 64 + min(above, 31), int(label == above)):
        return above
    root = (1 + (left if bits <= _CONDITIONED_BITS else 0)) << LABEL_BITS
    return _code_symbol(state, data, model, root, bits, label)


@inline
def _code_number(state: Array, data: Array, model: Array, near: tuple[int, ...]) -> int:
    value, left, above = near
    context = (_bit_length(abs(left)) + _bit_length(abs(above)) + 3) // 4
    root = (2 + context) << _LENGTH_BITS
    length = _code_symbol(state, data, model, root, _LENGTH_BITS, _bit_length(abs(value)))
    length = min(length, NUMBER_BITS)
    if length == 0:
        return 0
    magnitude = 1
    for shift in range(length - 2, -1, -1):
        bit = _code_bit(state, data, model, min(magnitude, 2) + 1, abs(value) >> shift & 1)
        magnitude = 2 * magnitude + bit
    negative = _code_bit(state, data, model, int(above < 0), int(value < 0))
    return -magnitude if negative else magnitude


@kernel
def _code_table(state: Array, data: Array, model: Array, table: Array, label_bits: int) -> None:
    for row in range(table.shape[0]):
        for column in range(table.shape[1]):
            left = int64(table[row, column - 1]) if column else 0
            above = int64(table[row - 1, column]) if row else left
            near = (int64(table[row, column]), left if column else above, above)
            if label_bits < 0:
                table[row, column] = _code_number(state, data, model, near)
            elif label_bits:
                table[row, column] = _code_label(state, data, model, label_bits, near)
