"""The self-describing stream that `medcomp.encode` gives, around any codec's bytes."""

import math
import sys
from typing import Any, NamedTuple

import numpy as np
from imagecodecs import zlibng_crc32 as crc32  # zlib's own would hold up the other cores

from medcomp import fields
from medcomp.codecs.contract import Terms
from medcomp.codecs.registry import DEFAULT_CODEC, codec_named, codec_stored_as
from medcomp.coding.kernel import Array
from medcomp.errors import DamagedError, NewerFormatError, UsageError
from medcomp.workers import Workers

MAGIC = b"\x89MCS"
_VERSION = 1
_DTYPES = ("|u1", "|i1", "<u2", "<i2", ">u2", ">i2")
_CRC_BYTES = 4


class Decoded(NamedTuple):
    array: Array
    attachment: bytes


def encode(
    array: Array, codec: str = DEFAULT_CODEC, jobs: int | None = None, **options: Any
) -> bytes:
    """Compress a 2-D or 3-D (slices first) array of 8- or 16-bit integers, on `jobs` cores."""
    return write_stream(np.asarray(array), b"", codec, jobs, options)


def decode(data: fields.Buffer, jobs: int | None = None) -> Array:
    """The array that `encode` was given, or what a lossy codec kept: same shape, same dtype."""
    return read_stream(data, jobs).array


def write_stream(
    array: Array,
    attachment: bytes,
    codec_name: str,
    jobs: int | None,
    options: dict[str, Any],
    padding: int | None = None,
) -> bytes:
    """`attachment` travels with the array, and means nothing here. `padding` is as in `Terms`."""
    codec = codec_named(codec_name)
    settings = codec.parse_options(options)
    if array.ndim not in (2, 3):
        raise UsageError(f"the array must be 2-D or 3-D, not {array.ndim}-D")
    if array.dtype.str not in _DTYPES:
        raise UsageError(f"the array must hold 8- or 16-bit integers, not {array.dtype}")
    volume = array.astype(array.dtype.newbyteorder("="), copy=False)
    head = MAGIC + fields.numbers(_VERSION, codec.id, codec.version, _DTYPES.index(array.dtype.str))
    head += fields.numbers(array.ndim, *array.shape) + fields.block(attachment)
    terms = Terms(padding=padding, overhead=len(head) + _CRC_BYTES)
    with Workers(jobs) as workers:
        volume = volume[None] if volume.ndim == 2 else volume
        coded = codec.load().encode(volume, settings, workers, terms) if array.size else b""
    checksum = crc32(coded, crc32(head))
    return b"".join([head, coded, checksum.to_bytes(_CRC_BYTES, "little")])


def read_stream(data: fields.Buffer, jobs: int | None) -> Decoded:
    whole = memoryview(data).cast("B")
    if whole[: len(MAGIC)] != MAGIC:
        raise DamagedError("this is not a medcomp stream")
    if crc32(whole[:-_CRC_BYTES]) != int.from_bytes(whole[-_CRC_BYTES:], "little"):
        raise DamagedError("the stream fails its checksum: it is damaged or truncated")
    reader = fields.FieldReader(whole[len(MAGIC) : -_CRC_BYTES])
    if (version := reader.number()) != _VERSION:
        raise NewerFormatError(f"stream version {version}")
    codec = codec_stored_as(reader.number(), reader.number())
    if (kind := reader.number()) >= len(_DTYPES):
        raise NewerFormatError(f"sample type {kind}")
    dtype, shape = np.dtype(_DTYPES[kind]), [reader.number() for _ in range(reader.number(2, 3))]
    if math.prod(filter(None, shape)) > sys.maxsize // 2:
        raise DamagedError("the declared size is impossible")
    attachment = bytes(reader.block())
    if 0 in shape:
        return Decoded(np.empty(shape, dtype), attachment)
    slices, height, width = [1, *shape][-3:]
    with Workers(jobs) as workers:
        volume = codec.load().decode(
            reader.rest(), (slices, height, width), dtype.newbyteorder("="), workers
        )
    return Decoded(volume.reshape(shape).astype(dtype, copy=False), attachment)
