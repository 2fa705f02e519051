"""JPEG-LS's bit stream, in which the byte after 0xFF carries only seven bits (T.87 A.1).

Each function writes its value or reads one, as `state.reading` says, and returns it.
"""

from typing import Any

import numpy as np

from medcomp.coding.kernel import Array, inline, int64

# Bits in waiting, their number, the next byte's index, its number of bits, and an error flag.
_WINDOW, _HELD, _POSITION, _ROOM, FAILED = range(5)


def new_bits() -> Array:
    return np.array([0, 0, 0, 8, 0], np.int64)


@inline
def code_bits(state: Any, value: int, count: int) -> int:
    """Up to 48 bits. Reading fetches no byte before it is needed."""
    bits, data = state.bits, state.data
    window, held, position, room = bits[_WINDOW], bits[_HELD], bits[_POSITION], bits[_ROOM]
    if state.reading:
        while held < count:
            byte = int64(data[position]) if position < len(data) else 0
            window, held, position = window << room | byte, held + room, position + 1
            room = 7 if byte == 0xFF else 8
        held -= count
        value = window >> held & (1 << count) - 1
    else:
        window, held = window << count | value, held + count
        while held >= room:
            held -= room
            data[position] = byte = window >> held & (1 << room) - 1
            position, room = position + 1, 7 if byte == 0xFF else 8
    bits[_WINDOW], bits[_HELD], bits[_POSITION], bits[_ROOM] = window, held, position, room
    return value


@inline
def code_golomb(state: Any, value: int, order: int, limit: int) -> int:
    """The Golomb code of limited length (A.5.3)."""
    longest = limit - state.rules.range_bits - 1
    zeros = 0
    if state.reading:
        while zeros <= longest and not code_bits(state, 0, 1):
            zeros += 1
        state.bits[FAILED] |= zeros > longest
    else:
        zeros = min(value >> order, longest)
        code_bits(state, 1, zeros + 1)
    if zeros < longest:
        return zeros << order | code_bits(state, value & (1 << order) - 1, order)
    return code_bits(state, value - 1, state.rules.range_bits) + 1


@inline
def finish(state: Any) -> int:
    """Pad the last byte, and return the number of bytes that hold coded bits."""
    if state.bits[_HELD] and not state.reading:
        code_bits(state, 0, state.bits[_ROOM] - state.bits[_HELD])
    return int64(state.bits[_POSITION])
