import numpy as np
import pytest

import medcomp
from medcomp import fields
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
    stream = medcomp.encode(tissue((20, 20)))
    for at in range(len(stream)):
        for damaged in (stream[:at], stream[:at] + bytes([stream[at] ^ 1]) + stream[at + 1 :]):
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
