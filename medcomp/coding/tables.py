"""Small integer tables (filters, class maps, code lengths) under the binary range coder.

A table is coded row by row. Each entry is modelled on the entries to its left and above it.
"""

import numpy as np

from medcomp.coding import binary
from medcomp.coding.binary import Coder, bit_length, code_bit, code_symbol
from medcomp.coding.kernel import Array, inline, int64, kernel
from medcomp.errors import DamagedError
from medcomp.fields import Buffer

LABEL_BITS = 7
NUMBER_BITS = 17

_LENGTH_BITS = 5
_WORST_BYTES_PER_ENTRY = 48
_CONDITIONED_BITS = 5  # wider labels are too rare to learn one model for each left neighbour
_CONTEXTS = (1 + (1 << _CONDITIONED_BITS)) << LABEL_BITS


class TableWriter:
    def __init__(self) -> None:
        self._coder = binary.writer(0)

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
        return binary.written(self._coder)

    def _add(self, table: Array, label_count: int | None) -> None:
        self._coder = binary.with_room(self._coder, table.size * _WORST_BYTES_PER_ENTRY)
        _code(self._coder, np.array(table, np.int32, order="C"), label_count)


class TableReader:
    """Reads what a `TableWriter` wrote. Damaged input gives wrong values, still in range."""

    def __init__(self, data: Buffer) -> None:
        self._coder = binary.reader(data)

    def labels(self, shape: tuple[int, int], count: int) -> Array:
        table = _code(self._coder, np.zeros(shape, np.int32), count)
        return np.minimum(table, count - 1).astype(np.uint8)

    def numbers(self, shape: tuple[int, int]) -> Array:
        return _code(self._coder, np.zeros(shape, np.int32), None)

    def count(self, highest: int) -> int:
        count = int(self.numbers((1, 1))[0, 0])
        if not 0 < count <= highest:
            raise DamagedError("a table's length is out of range")
        return count


def _code(coder: Coder, table: Array, label_count: int | None) -> Array:
    label_bits = -1 if label_count is None else (label_count - 1).bit_length()
    _code_table(coder, binary.new_model(_CONTEXTS), table, label_bits)
    return table


@inline
def _code_label(coder: Coder, model: Array, bits: int, near: tuple[int, ...]) -> int:
    label, left, above = near
    agree = 1 if left == above else 0
    if code_bit(coder, model, 2 * min(left, 31) + agree, int(label == left)):
        return left
    if not agree and code_bit(coder, model, 64 + min(above, 31), int(label == above)):
        return above
    root = (1 + (left if bits <= _CONDITIONED_BITS else 0)) << LABEL_BITS
    return code_symbol(coder, model, root, bits, label)


@inline
def _code_number(coder: Coder, model: Array, near: tuple[int, ...]) -> int:
    value, left, above = near
    context = (bit_length(abs(left)) + bit_length(abs(above)) + 3) // 4
    root = (2 + context) << _LENGTH_BITS
    length = min(code_symbol(coder, model, root, _LENGTH_BITS, bit_length(abs(value))), NUMBER_BITS)
    if length == 0:
        return 0
    magnitude = 1
    for shift in range(length - 2, -1, -1):
        bit = code_bit(coder, model, min(magnitude, 2) + 1, abs(value) >> shift & 1)
        magnitude = 2 * magnitude + bit
    negative = code_bit(coder, model, int(above < 0), int(value < 0))
    return -magnitude if negative else magnitude


@kernel
def _code_table(coder: Coder, model: Array, table: Array, label_bits: int) -> None:
    for row in range(table.shape[0]):
        for column in range(table.shape[1]):
            left = int64(table[row, column - 1]) if column else 0
            above = int64(table[row - 1, column]) if row else left
            near = (int64(table[row, column]), left if column else above, above)
            if label_bits < 0:
                table[row, column] = _code_number(coder, model, near)
            elif label_bits:
                table[row, column] = _code_label(coder, model, label_bits, near)
