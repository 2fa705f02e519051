"""A picture or volume with what its file said about it, and its form inside a stream."""

import math
from dataclasses import dataclass, field

import msgspec
import numpy as np

from medcomp.coding.kernel import Array
from medcomp.errors import DamagedError, UsageError
from medcomp.store.chunks import compress, expand

_MAX_ATTACHMENT_BYTES = 1 << 30


class Geometry(msgspec.Struct, frozen=True):
    """As SimpleITK has it: x first, millimetres, and the direction matrix row by row."""

    spacing: tuple[float, ...]
    origin: tuple[float, ...]
    direction: tuple[float, ...]


class Skeleton(msgspec.Struct, frozen=True):
    """A DICOM file without its frames, which are slices of the picture."""

    name: bytes
    before: bytes
    after: bytes
    slices: list[int]
    big_endian: bool


class Facts(msgspec.Struct, frozen=True, omit_defaults=True):
    colour: bool = False  # the last axis holds channels
    geometry: Geometry | None = None
    volumes: int = 1  # the slices are this many whole volumes, one after the other
    rescale: list[tuple[float, float]] = []  # slope and intercept of each slice
    skeletons: list[Skeleton] = []


class _Attachment(msgspec.Struct, frozen=True, array_like=True):
    shape: tuple[int, ...]
    dtype: str
    facts: Facts


@dataclass(frozen=True)
class Picture:
    array: Array
    facts: Facts = field(default_factory=Facts)
    padding: int | None = None  # the value outside the field of view


def to_samples(picture: Picture, name: str) -> tuple[Array, bytes]:
    """A 2-D or 3-D array that codecs take, and the attachment that turns it back."""
    array = picture.array
    if array.ndim < 2:
        raise UsageError(
            f"{name}: a picture has at least two dimensions, and this has {array.ndim}"
        )
    samples = _narrow(array, name)
    if picture.facts.colour:
        samples = np.moveaxis(samples, -1, -3)
    if samples.ndim > 3:
        samples = samples.reshape(math.prod(samples.shape[:-2]), *samples.shape[-2:])
    if (samples.shape, samples.dtype, picture.facts) == (array.shape, array.dtype, Facts()):
        return samples, b""
    packed = msgspec.msgpack.encode(_Attachment(array.shape, array.dtype.str, picture.facts))
    if len(packed) > _MAX_ATTACHMENT_BYTES:
        raise UsageError(f"{name}: its headers are too large for one stream; use `medcomp archive`")
    return samples, compress(packed)


def from_samples(samples: Array, attachment: bytes) -> Picture:
    if not attachment:
        return Picture(samples)
    try:
        found = msgspec.msgpack.decode(expand(attachment, _MAX_ATTACHMENT_BYTES), type=_Attachment)
        shape, dtype = found.shape, np.dtype(found.dtype)
        if dtype.kind not in "biuf" or len(shape) < 2:
            raise ValueError
        if found.facts.colour:
            array = np.moveaxis(samples.reshape(*shape[:-3], shape[-1], *shape[-3:-1]), -3, -1)
        else:
            array = samples.reshape(shape)
    except (msgspec.DecodeError, RecursionError, TypeError, ValueError):
        raise DamagedError("the stream's description of its picture is invalid") from None
    return Picture(np.ascontiguousarray(array, dtype), found.facts)


def _narrow(array: Array, name: str) -> Array:
    """The same values in 8 or 16 bits. Volume files often hold CT numbers as int32 or float."""
    if array.dtype.kind in "iu" and array.itemsize <= 2:
        return array
    for dtype in (np.uint8, np.int16, np.uint16) if array.dtype.kind in "biuf" else ():
        with np.errstate(invalid="ignore"):
            narrow = array.astype(dtype)
        if narrow.astype(array.dtype).tobytes() == array.tobytes():
            return narrow
    raise UsageError(
        f"{name}: its {array.dtype} values are not whole numbers that fit in 16 bits, so no codec "
        "takes them; `medcomp archive` stores any file"
    )
