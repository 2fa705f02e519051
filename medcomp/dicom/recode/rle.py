"""DICOM's RLE (PS3.5 annex G), whose encoders are free to cut packets where they like.

A recipe names the greedy rule that is closest to the encoder's, and lists the packets that differ.
"""

import itertools
import struct
from typing import Annotated

import msgspec
import numpy as np

from medcomp.coding.kernel import Array, inline, int64, kernel
from medcomp.dicom.encapsulated import MAX_FRAME_BYTES
from medcomp.dicom.frames import BITS, FrameFormat, UnsuitableError
from medcomp.errors import DamagedError

_HEADER_BYTES = 64
_LONGEST = 128
_NO_OPERATION = 128
# The run that starts a replicate packet, the run that ends a literal one, and whether rows matter.
_RULES = [(start, stop, rows) for rows in (1, 0) for start, stop in ((3, 3), (2, 2), (2, 3))]


class _Segment(msgspec.Struct, array_like=True):
    rule: Annotated[int, msgspec.Meta(ge=0, lt=len(_RULES))]
    exceptions: bytes  # pairs of bytes: packets that follow the rule, then the next one's header
    padding: bytes


class Recipe(msgspec.Struct, array_like=True, tag=2):
    header: bytes
    width: Annotated[int, msgspec.Meta(ge=1, le=MAX_FRAME_BYTES)]
    words: bool  # two segments, high byte first, make one 16-bit plane
    segments: Annotated[list[_Segment], msgspec.Meta(min_length=1, max_length=15)]


def take_apart(codestream: bytes, declared: FrameFormat) -> tuple[Recipe, Array]:
    """The recipe, and the samples as [plane, row, column]."""
    count, *offsets = struct.unpack_from(
        "<16I", codestream.ljust(_HEADER_BYTES, b"\0")[:_HEADER_BYTES]
    )
    bounds = [*offsets[:count], len(codestream)]
    height, width = declared.height, declared.width
    if not 1 <= count <= 15 or bounds != sorted(bounds):
        raise DamagedError("the RLE header is invalid")
    if count * height * width > MAX_FRAME_BYTES:
        raise UnsuitableError("a frame is too large to recode")
    data = np.frombuffer(codestream, np.uint8)
    coded = [data[start:end] for start, end in itertools.pairwise(bounds)]
    planes = np.empty((count, height, width), np.uint8)
    if declared.dtype == BITS and _unpack(coded[0], planes[0].ravel()) < 0:  # eight to a byte
        shape = (height, width // 8) if width % 8 == 0 else (1, -(-height * width // 8))
        planes = np.empty((count, *shape), np.uint8)
    segments = [_take_segment(*pair) for pair in zip(coded, planes, strict=True)]
    words = count % 2 == 0 and declared.dtype[-1] == "2"
    recipe = Recipe(codestream[: bounds[0]], planes.shape[2], words, segments)
    return recipe, planes[::2].astype(np.uint16) << 8 | planes[1::2] if words else planes


def put_together(recipe: Recipe, samples: bytes) -> bytes:
    count, data = len(recipe.segments), np.frombuffer(samples, np.uint8)
    if (
        len(data) % count
        or (recipe.words and count % 2)
        or any(len(s.exceptions) % 2 for s in recipe.segments)
    ):
        raise DamagedError("a recipe does not fit its samples")
    if recipe.words:
        data = data.reshape(count // 2, -1, 2)[:, :, ::-1].transpose(0, 2, 1)
    parts = [recipe.header]
    for segment, plane in zip(recipe.segments, data.reshape(count, -1).copy(), strict=True):
        exceptions = np.frombuffer(segment.exceptions, np.uint8)
        output = np.empty(2 * len(plane) + len(exceptions), np.uint8)
        size = _pack(plane, (*_RULES[segment.rule], recipe.width), exceptions, output)
        parts += output[:size].tobytes(), segment.padding
    return b"".join(parts)


def _take_segment(coded: Array, plane: Array) -> _Segment:
    used = _unpack(coded, plane.ravel())
    if used < 0:
        raise DamagedError("an RLE segment has the wrong length")
    exceptions, best = np.empty(2 * used, np.uint8), _Segment(0, b"", coded[used:].tobytes())
    room = len(exceptions)
    for number, rule in enumerate(_RULES):
        size = _compare(coded[:used], plane.ravel(), (*rule, plane.shape[1]), exceptions[:room])
        if size >= 0:
            best.rule, best.exceptions, room = number, exceptions[:size].tobytes(), size - 2
        if room < 0:
            break
    return best


@inline
def _extent(header: int) -> tuple[int, int]:
    """How many bytes a packet stands for, and how many follow its header."""
    if header == _NO_OPERATION:
        return 0, 0
    return (header + 1, header + 1) if header < _NO_OPERATION else (257 - header, 1)


@kernel
def _unpack(coded: Array, plane: Array) -> int:
    """The number of coded bytes that fill `plane` exactly, or -1."""
    position = filled = 0
    while filled < len(plane):
        if position >= len(coded):
            return -1
        length, follows = _extent(int64(coded[position]))
        if filled + length > len(plane) or position + follows >= len(coded):
            return -1
        for index in range(length):
            plane[filled + index] = coded[position + 1 + min(index, follows - 1)]
        position, filled = position + 1 + follows, filled + length
    return position


@inline
def _run(plane: Array, start: int, end: int) -> int:
    length = 1
    while start + length < end and plane[start + length] == plane[start]:
        length += 1
    return length


@inline
def _expected_header(plane: Array, start: int, rule: tuple[int, int, int, int]) -> int:
    shortest_run, interrupting_run, by_rows, width = rule
    end = min(len(plane), (start // width + 1) * width) if by_rows else len(plane)
    run = _run(plane, start, min(end, start + _LONGEST))
    continued = start % width > 0 and plane[start - 1] == plane[start]  # what a long run left
    if run >= shortest_run or continued:
        return (257 - run) & 0xFF
    stop = start + 1
    while stop < min(end, start + _LONGEST):
        if _run(plane, stop, min(end, stop + interrupting_run)) == interrupting_run:
            break
        stop += 1
    return stop - start - 1


@kernel
def _compare(coded: Array, plane: Array, rule: tuple[int, int, int, int], exceptions: Array) -> int:
    """List the packets that break the rule. Returns the list's size, or -1 if it has no room."""
    position = filled = size = regular = 0
    while filled < len(plane):
        header = int64(coded[position])
        if header == _expected_header(plane, filled, rule) and regular < 255:
            regular += 1
        elif size < len(exceptions):
            exceptions[size], exceptions[size + 1] = regular, header
            size, regular = size + 2, 0
        else:
            return -1
        length, follows = _extent(header)
        position, filled = position + 1 + follows, filled + length
    return size


@kernel
def _pack(plane: Array, rule: tuple[int, int, int, int], exceptions: Array, output: Array) -> int:
    size = filled = taken = regular = 0
    while filled < len(plane):
        if taken < len(exceptions) and regular == exceptions[taken]:
            header, taken, regular = int64(exceptions[taken + 1]), taken + 2, 0
        else:
            header, regular = _expected_header(plane, filled, rule), regular + 1
        length, follows = _extent(header)
        if filled + length > len(plane):
            break  # only a damaged recipe leads here, and the file's hash then tells
        output[size] = header
        for index in range(follows):
            output[size + 1 + index] = plane[filled + index]
        size, filled = size + 1 + follows, filled + length
    return size
