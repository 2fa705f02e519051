"""Arrays for the codecs' tests, and the round trip that most of them make."""

import zlib

import numpy as np
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import medcomp
from scripts.plain_reader import Fields
from tests.images import DTYPES, tissue

LOSSLESS = ["tree", "learned", "learned-best"]
GENERAL = ["vq", "fractal", "pso-quadtree", "spiht"]


def sealed(body):
    return bytes(body) + zlib.crc32(body).to_bytes(4, "little")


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


def size_after_round_trip(array, **options):
    stream = medcomp.encode(array, **options)
    decoded = medcomp.decode(stream)
    assert (decoded.dtype, decoded.shape) == (array.dtype, array.shape)
    assert np.array_equal(decoded, array)
    return len(stream)


def psnr(source, decoded):
    peak = 255 if source.itemsize == 1 else int(source.max()) - int(source.min())
    error = np.square(decoded.astype(float) - source).mean()
    return 10 * np.log10(peak**2 / error) if error else np.inf


def coded(array, codec, **options):
    """The stream's size and the PSNR."""
    stream = medcomp.encode(array, codec, **options)
    decoded = medcomp.decode(stream)
    assert (decoded.dtype, decoded.shape) == (array.dtype, array.shape)
    return len(stream), psnr(array, decoded)


def noise(shape, dtype, seed=0):
    limits = np.iinfo(dtype)
    return np.random.default_rng(seed).integers(limits.min, limits.max, shape, dtype, endpoint=True)


@st.composite
def volumes(draw):
    """Tissue with drawn rectangles of constants, extremes and noise, so that every mode meets."""
    dtype, seed = draw(st.sampled_from(DTYPES)), draw(st.integers(0, 999))
    shape = draw(arrays.array_shapes(min_dims=2, max_dims=3, max_side=70))
    volume, limits = tissue(shape, seed, dtype), np.iinfo(dtype)
    extremes = np.where(noise(shape, np.int8, seed) < 0, limits.min, limits.max)
    for _ in range(draw(st.integers(0, 5))):
        region = tuple(draw(st.slices(side)) for side in shape)
        fills = [limits.min, limits.max, 7, extremes[region], noise(shape, dtype, seed)[region]]
        volume[region] = fills[draw(st.integers(0, 4))]
    return volume
