"""Working memory that is used again, because threads queue up for fresh pages."""

import contextlib
from collections.abc import Iterator

import numpy as np
from numpy.typing import DTypeLike

from medcomp.coding.kernel import Array

_LINE = 64
_idle: list[Array] = []  # at most one buffer for each thread that has worked at the same time


class Scratch:
    def __init__(self, memory: Array) -> None:
        self.memory = memory
        self.used = -memory.ctypes.data % _LINE

    def empty(self, count: int, dtype: DTypeLike) -> Array:
        start, size = self.used, count * np.dtype(dtype).itemsize
        self.used += -(-size // _LINE) * _LINE
        if self.used > len(self.memory):
            return np.empty(count, dtype)
        return self.memory[start : start + size].view(dtype)

    def zeros(self, count: int, dtype: DTypeLike) -> Array:
        array = self.empty(count, dtype)
        array.view(np.uint8).fill(0)
        return array


@contextlib.contextmanager
def borrow_scratch() -> Iterator[Scratch]:
    """Arrays from the scratch must not outlive the `with` block."""
    try:
        scratch = Scratch(_idle.pop())
    except IndexError:
        scratch = Scratch(np.empty(0, np.uint8))
    yield scratch
    fits = scratch.used <= len(scratch.memory)
    _idle.append(scratch.memory if fits else np.empty(scratch.used * 5 // 4, np.uint8))
