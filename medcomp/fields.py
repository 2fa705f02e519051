"""Varints and length-prefixed byte strings: the fields of streams and packs."""

from typing import TypeAlias

from medcomp.errors import DamagedError

Buffer: TypeAlias = bytes | bytearray | memoryview


def numbers(*values: int) -> bytes:
    """Unsigned LEB128: seven bits a byte, low bits first, the top bit set on all but the last."""
    encoded = bytearray()
    for value in values:
        rest = value
        while rest >= 0x80:
            encoded.append(rest & 0x7F | 0x80)
            rest >>= 7
        encoded.append(rest)
    return bytes(encoded)


def block(content: Buffer) -> bytes:
    return numbers(len(content)) + content


class FieldReader:
    """Reads fields from untrusted bytes. Whatever is short or out of range is a `DamagedError`."""

    def __init__(self, data: Buffer) -> None:
        self._data = memoryview(data)
        self._position = 0

    def number(self, lowest: int = 0, highest: int = (1 << 63) - 1) -> int:
        value = 0
        for shift in range(0, 70, 7):
            (byte,) = self.take(1)
            value |= (byte & 0x7F) << shift
            if byte < 0x80:
                if lowest <= value <= highest:
                    return value
                break
        raise DamagedError("a field is out of range")

    def take(self, count: int) -> memoryview:
        if count > self.remaining:
            raise DamagedError("the data ends early")
        self._position += count
        return self._data[self._position - count : self._position]

    def block(self) -> memoryview:
        return self.take(self.number())

    def rest(self) -> memoryview:
        return self.take(self.remaining)

    @property
    def remaining(self) -> int:
        return len(self._data) - self._position
