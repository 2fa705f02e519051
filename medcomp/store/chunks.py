"""Compresses and expands one chunk: plain bytes with Zstandard, or a slab with an array codec."""

import math
import zlib
from typing import Any

import zstandard

from medcomp.codecs.contract import Codec
from medcomp.codecs.registry import codec_stored_as
from medcomp.errors import DamagedError, NewerFormatError
from medcomp.fields import Buffer
from medcomp.store.index import Chunk, Slab
from medcomp.workers import Workers

_STORED, _ZSTANDARD = (0, 1), (1, 1)  # codec id and version
_SLAB_DTYPES = ("|u1", "|i1", "<u2", "<i2", ">u2", ">i2")
_LEVEL = 12


def compress(data: Buffer) -> bytes:
    return zstandard.ZstdCompressor(level=_LEVEL).compress(data)


def expand(data: Buffer, limit: int) -> bytes:
    try:
        if not 0 <= zstandard.frame_content_size(data) <= limit:
            raise DamagedError("it declares an impossible size")
        return zstandard.ZstdDecompressor().decompress(data, allow_extra_data=False)
    except zstandard.ZstdError:
        raise DamagedError("its compressed bytes are invalid") from None


def encode_bytes(data: Buffer) -> tuple[Chunk, bytes]:
    packed = compress(data)
    coder, stored = (_ZSTANDARD, packed) if len(packed) < len(data) else (_STORED, bytes(data))
    return Chunk(*coder, len(data), len(stored), zlib.crc32(stored)), stored


def encode_slab(
    data: Buffer, slab: Slab, codec: Codec, options: Any, workers: Workers
) -> tuple[Chunk, bytes]:
    import numpy as np

    volume = np.frombuffer(data, slab.dtype).reshape(slab.shape)
    stored = codec.load().encode(volume.astype(slab.dtype[1:], copy=False), options, workers)
    return Chunk(codec.id, codec.version, len(data), len(stored), zlib.crc32(stored), slab), stored


def require_known(chunk: Chunk) -> None:
    """Raise `NewerFormatError` unless this release can decode the chunk."""
    if chunk.slab is None:
        if (chunk.codec, chunk.codec_version) not in (_STORED, _ZSTANDARD):
            raise NewerFormatError(f"codec {chunk.codec}, version {chunk.codec_version}")
    else:
        codec_stored_as(chunk.codec, chunk.codec_version)
        if chunk.slab.dtype not in _SLAB_DTYPES:
            raise NewerFormatError("an unknown sample type")


def decode_chunk(chunk: Chunk, stored: bytes, workers: Workers) -> memoryview:
    require_known(chunk)
    if chunk.slab is not None:
        return _decode_slab(chunk, chunk.slab, stored, workers)
    data = stored if (chunk.codec, chunk.codec_version) == _STORED else expand(stored, chunk.size)
    if len(data) != chunk.size:
        raise DamagedError("its size is not the declared one")
    return memoryview(data)


def _decode_slab(chunk: Chunk, slab: Slab, stored: bytes, workers: Workers) -> memoryview:
    import numpy as np

    dtype = np.dtype(slab.dtype[1:])
    if math.prod(slab.shape) * dtype.itemsize != chunk.size:
        raise DamagedError("its shape is not the declared size")
    codec = codec_stored_as(chunk.codec, chunk.codec_version)
    volume = codec.load().decode(stored, slab.shape, dtype, workers)
    return volume.astype(slab.dtype, copy=False).reshape(-1).view(np.uint8).data
