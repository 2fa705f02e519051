"""The coded data of JPEG Lossless with Huffman codes (ITU-T T.81 annex H)."""

import numpy as np

from medcomp.coding.kernel import Array, inline, int64, kernel
from medcomp.dicom.recode.markers import Parameters
from medcomp.errors import DamagedError

_CATEGORIES = 17  # the bit lengths of a difference; 16 means 32768, and has no further bits


class Coder:
    """Codes one restart interval of a scan. Planes are uint16, as [component, row, column]."""

    def __init__(self, scan: Parameters) -> None:
        if not 1 <= scan.selector <= 7 or scan.point_transform >= scan.precision:
            raise DamagedError("the JPEG scan header is invalid")
        self._predictor = scan.selector, 1 << (scan.precision - scan.point_transform - 1)
        self._codes = np.array([_codes_of(scan.huffman.get(table, b"")) for table in scan.tables])
        self._lookup: Array | None = None

    def decode(self, data: bytes, planes: Array) -> int:
        """Fill `planes`, and return how many bytes `encode` should give for them."""
        if planes.size > 8 * len(data):  # a sample takes a bit at least
            raise DamagedError("the JPEG's coded data is cut short")
        if self._lookup is None:
            self._lookup = np.zeros((len(self._codes), 1 << 16), np.uint8)
            for lookup, codes in zip(self._lookup, self._codes.tolist(), strict=True):
                for category, (code, length) in enumerate(codes):
                    lookup[code << 16 - length : (code + bool(length)) << 16 - length] = (
                        category + 1
                    )
        plain = data.replace(b"\xff\0", b"\xff")
        size = _decode(
            np.frombuffer(plain, np.uint8), self._codes, self._lookup, self._predictor, planes
        )
        if not 0 <= size <= len(plain):
            raise DamagedError("the JPEG's coded data is invalid")
        return size + plain.count(b"\xff", 0, size - 1)

    def encode(self, planes: Array) -> bytes:
        """The coded data. Its last byte is never stuffed, since only the recipe knows that byte."""
        output = np.empty(4 * planes.size + 8, np.uint8)
        size = _encode(planes, self._codes, self._predictor, output)
        return output[: size - 1].tobytes().replace(b"\xff", b"\xff\0") + b"\0"


def _codes_of(table: bytes) -> list[tuple[int, int]]:
    """Each category's code and its length (T.81 annex C); zero for one that the table lacks."""
    codes, code, symbols = [(0, 0)] * _CATEGORIES, 0, iter(table[16:])
    for length, count in enumerate(table[:16], 1):
        for _, symbol in zip(range(count), symbols, strict=False):
            if symbol < _CATEGORIES and not codes[symbol][1] and code < 1 << length:
                codes[symbol] = code, length
            code += 1
        code *= 2
    return codes


@inline
def _predict(plane: Array, y: int, x: int, predictor: tuple[int, int]) -> int:
    """Table H.1, and the rules for the first row and column."""
    selector, first = predictor
    if x == 0:
        return int64(plane[y - 1, 0]) if y else first
    a = int64(plane[y, x - 1])
    if y == 0 or selector == 1:
        return a
    b, c = int64(plane[y - 1, x]), int64(plane[y - 1, x - 1])
    return (b, c, a + b - c, a + ((b - c) >> 1), b + ((a - c) >> 1), (a + b) >> 1)[selector - 2]


@kernel
def _decode(
    data: Array, codes: Array, lookup: Array, predictor: tuple[int, int], planes: Array
) -> int:
    """The number of bytes used, or -1 at a code that the table lacks."""
    window = held = position = 0
    for y in range(planes.shape[1]):
        for x in range(planes.shape[2]):
            for component in range(len(planes)):
                while held < 32:
                    window = window << 8 | (data[position] if position < len(data) else 0)
                    held, position = held + 8, position + 1
                category = int64(lookup[component, window >> (held - 16) & 0xFFFF]) - 1
                if category < 0:
                    return -1
                held -= codes[component, category, 1] + (category & 15)
                difference = 32768 if category == 16 else window >> held & (1 << category) - 1
                if 2 * difference < 1 << category:
                    difference -= (1 << category) - 1
                plane = planes[component]
                plane[y, x] = (_predict(plane, y, x, predictor) + difference) & 0xFFFF
    return position - (held >> 3)


_CATEGORY_OF = np.repeat(np.arange(_CATEGORIES, dtype=np.uint8), [1, *(1 << np.arange(15)), 1])


@kernel
def _encode(planes: Array, codes: Array, predictor: tuple[int, int], output: Array) -> int:
    window = held = size = 0
    for y in range(planes.shape[1]):
        for x in range(planes.shape[2]):
            for component in range(len(planes)):
                plane = planes[component]
                difference = (
                    plane[y, x] - _predict(plane, y, x, predictor) + 32768 & 0xFFFF
                ) - 32768
                category = int64(_CATEGORY_OF[abs(difference)])
                extra, length = category & 15, codes[component, category, 1]
                bits = (difference + (difference >> 63)) & (1 << extra) - 1
                window = (window << length | codes[component, category, 0]) << extra | bits
                held += length + extra
                if held >= 32:
                    held -= 32
                    for byte in range(4):
                        output[size + byte] = window >> (held + 24 - 8 * byte) & 0xFF
                    size += 4
    while held > 0:
        held, output[size] = held - 8, window << 8 >> held & 0xFF
        size += 1
    return max(size, 1)
