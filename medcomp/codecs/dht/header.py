"""What a stream says before its parts, and how the volume is cut into parts."""

import math
from typing import Any, NamedTuple

import numpy as np

from medcomp import fields
from medcomp.codecs.dht import CLASS_COUNT
from medcomp.codecs.dht.canvas import canvas_shape
from medcomp.codecs.dht.hartley import AREA
from medcomp.codecs.dht.predictors import LARGEST_TAP, OWN_COUNT, REFERENCE_COUNT
from medcomp.codecs.dht.tables import LARGEST_ENTRY
from medcomp.codecs.parts import Shape, even_runs
from medcomp.codecs.values import Values, read_values, write_values
from medcomp.coding.kernel import Array
from medcomp.coding.tables import TableReader, TableWriter
from medcomp.errors import DamagedError

_PART_CELLS = 4_500_000  # samples and margins, unless one slice has more
_MAX_SLICE_CELLS = 70_000_000  # a little over 8192 by 8192
_CELLS_PER_BYTE = 1 << 16


class Header(NamedTuple):
    values: Values
    masks: fields.Buffer  # empty if there are none
    references: Array  # two distances back for each slice; zeros for the first of a part
    filters: list[Array]  # for slices without references, and for any with them
    tables: Array


def parts_of(shape: Shape) -> list[slice]:
    """Runs of slices that are coded independently. They depend on the shape alone."""
    slices, height, width = shape
    return even_runs(slices, _PART_CELLS // math.prod(canvas_shape(height, width)))


def is_too_large(shape: tuple[int, ...]) -> bool:
    """A slice is decoded in one piece, so this bounds a thread's memory."""
    return math.prod(canvas_shape(*shape[1:])) > _MAX_SLICE_CELLS


def least_bytes(shape: Shape) -> int:
    """Streams are filled up to this length, so that a few bytes cannot claim any size."""
    return shape[0] * math.prod(canvas_shape(*shape[1:])) // _CELLS_PER_BYTE


def write_header(header: Header) -> bytes:
    writer = TableWriter()
    writer.numbers(np.diff(header.references, axis=0, prepend=0).T)
    for filters in header.filters:
        writer.numbers(filters)
    writer.numbers(np.diff(header.tables, axis=1, prepend=0))
    return write_values(header.values) + fields.block(header.masks) + fields.block(writer.finish())


def read_header(reader: fields.FieldReader, shape: Shape, dtype: np.dtype[Any]) -> Header:
    values = read_values(reader, dtype)
    masks, numbers = reader.block(), TableReader(reader.block()).numbers
    references = np.cumsum(numbers((2, shape[0])).T, axis=0)
    counts = [OWN_COUNT, OWN_COUNT + REFERENCE_COUNT][: 1 + bool(references.any())]
    filters = [numbers((CLASS_COUNT, count)) for count in counts]
    tables = np.cumsum(numbers((CLASS_COUNT, AREA)), axis=1)
    earlier = np.concatenate([np.arange(part.stop - part.start) for part in parts_of(shape)])
    if (
        ((references < 0) | (references > earlier[:, None])).any()
        or (references.any(axis=1) != references.all(axis=1)).any()
        or max(np.abs(taps).max() for taps in filters) > LARGEST_TAP
        or np.abs(tables).max() > LARGEST_ENTRY
    ):
        raise DamagedError("the stream's header contradicts itself")
    return Header(values, masks, references, filters, tables)
