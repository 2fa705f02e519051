import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import medcomp
from medcomp import fields
from medcomp.codecs import parts, stream
from medcomp.codecs.registry import codec_named
from tests.codecs.volumes import sealed
from tests.images import tissue


@pytest.mark.parametrize(
    "view",
    [
        np.asfortranarray,
        np.transpose,
        lambda a: a[::-1, ::2],
        lambda a: a.astype(">u2"),
        lambda a: a.astype(">i2"),
    ],
)
def test_any_memory_layout_round_trips_and_is_left_alone(view):
    array = view(tissue((4, 40, 50)))
    before = array.copy()
    decoded = medcomp.decode(bytearray(medcomp.encode(array)))
    assert decoded.dtype == array.dtype
    assert np.array_equal(decoded, before)
    assert np.array_equal(array, before)
    assert array.flags.writeable
    assert decoded.flags.writeable


def test_a_plain_array_stays_writeable():
    array = tissue((4, 40, 50))
    medcomp.encode(array, max_error=0)
    assert array.flags.writeable


@pytest.mark.parametrize(
    ("array", "options", "message"),
    [
        (np.zeros((4, 4), np.float32), {}, "not float32"),
        (np.zeros((4, 4), np.int32), {}, "not int32"),
        (np.zeros(4, np.uint8), {}, "not 1-D"),
        (np.zeros((4, 4), np.uint8), {"codec": "zip"}, "no codec 'zip'"),
        (np.zeros((4, 4), np.uint8), {"predictor": "mean"}, "'fitted' or 'med'"),
        (np.zeros((4, 4), np.uint8), {"psnr": 40}, "no option 'psnr'"),
        (np.zeros((4, 4), np.uint8), {"max_error": -1}, "max_error must be a whole number"),
        (np.zeros((4, 4), np.uint8), {"codec": "learned", "max_error": 1.5}, "whole number"),
        (np.zeros((4, 4), np.uint8), {"jobs": 0}, "at least 1"),
    ],
)
def test_wrong_requests_name_the_cause(array, options, message):
    with pytest.raises(medcomp.UsageError, match=message):
        medcomp.encode(array, **options)


def test_every_flipped_byte_and_truncation_is_noticed():
    sound = medcomp.encode(tissue((20, 20)))
    for at in range(len(sound)):
        for damaged in (sound[:at], sound[:at] + bytes([sound[at] ^ 1]) + sound[at + 1 :]):
            with pytest.raises(medcomp.DamagedError):
                medcomp.decode(damaged)


@pytest.mark.parametrize("field", range(4, 8))
def test_unknown_version_codec_or_type_asks_for_a_newer_medcomp(field):
    body = bytearray(medcomp.encode(tissue((8, 8)))[:-4])
    body[field] = 99
    with pytest.raises(medcomp.NewerFormatError, match="written by a newer medcomp"):
        medcomp.decode(sealed(body))


@pytest.mark.parametrize("part", [(1, 1, 1), (9999, 9999, 9999)])
@pytest.mark.parametrize("side", [10**5, 10**15])
def test_a_huge_declared_shape_is_refused_before_allocating(side, part):
    body = b"\x89MCS" + fields.numbers(1, 16, 1, 2, 3, side, side, side, 0, *part, 1, 0)
    with pytest.raises(medcomp.DamagedError, match="impossible"):
        medcomp.decode(sealed(body))


def head(codec, shape):
    return b"\x89MCS" + fields.numbers(1, codec_named(codec).id, 1, 2, 3, *shape, 0)


def test_a_small_stream_cannot_claim_gigabytes_with_sound_parts():
    shape = 1, 256, 1024
    part = medcomp.encode(np.zeros(shape, np.uint16))[len(head("tree", shape)) + 6 : -4]

    def repeated(count):
        sizes = fields.numbers(*shape, *[len(part)] * count)
        return sealed(head("tree", (count, *shape[1:])) + sizes + part * count)

    assert not medcomp.decode(repeated(3)).any()
    with pytest.raises(medcomp.DamagedError, match="impossible"):
        medcomp.decode(repeated(4096))


@pytest.mark.parametrize("codec", ["tree", "spiht"])
def test_a_very_large_constant_volume_pays_for_its_size_and_decodes(monkeypatch, codec):
    volume = np.full((8, 256, 256), 7, np.uint8)
    usual = medcomp.encode(volume, codec)
    monkeypatch.setattr(stream, "_FREE_SAMPLES", volume.size // 2)
    paid = medcomp.encode(volume, codec)
    assert len(paid) - len(usual) == volume.size // 2 // 4096
    assert np.array_equal(medcomp.decode(paid), volume)


def test_a_volume_is_not_decoded_in_crumbs():
    crumbs = fields.numbers(1, 1, 1, *[2] * 1000) + bytes(2000)
    with pytest.raises(medcomp.DamagedError, match="impossible"):
        medcomp.decode(sealed(head("tree", (10, 10, 10)) + crumbs))


@given(st.tuples(*[st.integers(0, 22).flatmap(lambda bits: st.integers(1, 1 << bits))] * 3))
def test_the_encoder_never_plans_crumbs(shape):
    part = parts._plan(shape, 1)
    count = math.prod(-(-length // step) for length, step in zip(shape, part, strict=True))
    assert count <= 2 or math.prod(part) >= parts._FEWEST_SAMPLES


@pytest.mark.parametrize(("codec", "shape"), [("vq", (1, 6000, 6000)), ("dht", (1, 1, 1 << 23))])
def test_a_slice_that_would_take_gigabytes_is_neither_written_nor_read(codec, shape):
    with pytest.raises(medcomp.UsageError, match="too large"):
        medcomp.encode(np.zeros(shape, np.uint8), codec, psnr=40)
    with pytest.raises(medcomp.DamagedError, match="impossible"):
        medcomp.decode(sealed(head(codec, shape) + bytes(1 << 14)))
