"""Opens `.mcs` streams for the slow decoders, whose first stage is the plain reader's."""

import zlib

from scripts.plain_reader import (
    AROUND,
    OWN,
    Fields,
    Tables,
    around,
    class_at,
    filtered,
    read_first_stage,
)

__all__ = ["AROUND", "OWN", "Tables", "around", "class_at", "filtered", "read_first_stage"]


def split_stream(stream, codec):
    """The codec's bytes, and the shape that it is told."""
    assert stream[:4] == b"\x89MCS"
    assert zlib.crc32(stream[:-4]).to_bytes(4, "little") == stream[-4:]
    data = Fields(stream[4:-4])
    assert [data.number() for _ in range(4)][:3] == [1, codec, 1]
    shape = [1, *(data.number() for _ in range(data.number()))][-3:]
    data.take(data.number())
    return data, shape


def open_stream(stream, codec):
    """The only part of a stream, and its shape."""
    data, shape = split_stream(stream, codec)
    assert [data.number() for _ in range(4)] == [*shape, len(data.data)]
    return data, shape
