"""A run of slices that is coded on its own, and the state that both sides keep for it."""

import numpy as np

from medcomp import fields
from medcomp.codecs.dht.blocks import Slice, new_learned, new_work
from medcomp.codecs.dht.canvas import blocks_in, canvas_shape, repeat_edges
from medcomp.codecs.dht.filters import reference_offsets
from medcomp.codecs.dht.hartley import AREA, SIDE
from medcomp.codecs.dht.header import Header
from medcomp.codecs.dht.tables import COARSEST, steps_of
from medcomp.codecs.parts import Shape
from medcomp.coding.kernel import Array
from medcomp.coding.scratch import Scratch
from medcomp.errors import DamagedError


class Part:
    def __init__(self, shape: Shape, header: Header, scratch: Scratch) -> None:
        slices, height, width = shape
        self._rows, self._columns, self._values = blocks_in(height), blocks_in(width), header.values
        self._tables = header.tables
        self._blocks = (self._rows + 2) * (self._columns + 2)
        cells = slices * self._blocks * AREA
        self.canvas = scratch.empty(cells, np.uint16).reshape(slices, *canvas_shape(height, width))
        self._classes = np.zeros((slices, self._rows + 2, self._columns + 2), np.uint8)
        self.learned, self.work = new_learned(), new_work()
        self._activity = scratch.zeros(cells, np.uint8)

    def slice(self, z: int, references: Array, coarseness: int) -> Slice:
        return Slice(
            canvas=self.canvas.ravel(),
            classes=self._classes.ravel(),
            activity=self._activity,
            steps=steps_of(self._tables, coarseness),
            tap_offsets=reference_offsets(references, self._blocks * AREA, self.canvas.shape[2]),
            rows=self._rows,
            columns=self._columns,
            first_block=z * self._blocks,
            behind=-int(references[0]) * self._blocks,
            highest=self._values.span,
            avoided=self._values.avoided,
        )

    def finish_slice(self, z: int) -> None:
        repeat_edges(self.canvas[z], self._rows * SIDE, self._columns * SIDE)


def write_coarseness(coarseness: list[int]) -> bytes:
    """Each slice's change from the one before, folded to 0, -1, 1, -2, ..."""
    changes = np.diff(coarseness, prepend=0).tolist()
    return fields.numbers(*(2 * abs(change) - (change < 0) for change in changes))


def read_coarseness(reader: fields.FieldReader, count: int) -> list[int]:
    folded = np.array([reader.number(0, 2 * COARSEST) for _ in range(count)])
    coarseness = np.cumsum(folded >> 1 ^ -(folded & 1))
    if not 0 <= coarseness.min() <= coarseness.max() <= COARSEST:
        raise DamagedError("a slice's step is out of range")
    return list(map(int, coarseness))
