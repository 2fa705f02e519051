import os
import subprocess
import sys
import zlib

import numpy as np
import pytest

import medcomp
from medcomp import fields
from tests.images import tissue
from tests.trees import ROOT


def sealed(body):
    return bytes(body) + zlib.crc32(body).to_bytes(4, "little")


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
        (np.zeros((4, 4), np.uint8), {"max_error": 2}, "max_error must be 0"),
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


def decode_mutants():
    """Run by the test below, in a process whose kernels check bounds."""
    random, refused = np.random.default_rng(0), 0
    for shape in [(3, 40, 50), (1, 300), (300, 1), (40, 3, 3), (2, 130, 9)]:
        array = tissue(shape)
        stream = medcomp.encode(array)
        assert np.array_equal(medcomp.decode(stream), array)
        for _ in range(600):
            body = np.frombuffer(stream[:-4], np.uint8).copy()
            places = 8 + (random.random(random.integers(1, 4)) ** 2 * (len(body) - 8)).astype(int)
            body[places] = random.integers(0, 256, len(places))
            try:
                medcomp.decode(sealed(body), jobs=1)
            except medcomp.DamagedError:
                refused += 1
    assert refused > 1000


def test_another_cpu_agrees_and_damage_behind_the_checksum_stays_in_bounds(tmp_path):
    array = tissue((5, 150, 170))
    (tmp_path / "host").write_bytes(medcomp.encode(array))
    script = (
        "import sys, pathlib, medcomp, tests.codecs.test_stream as test\n"
        "folder = pathlib.Path(sys.argv[1])\n"
        "array = medcomp.decode((folder / 'host').read_bytes())\n"
        "(folder / 'generic').write_bytes(medcomp.encode(array))\n"
        "test.decode_mutants()\n"
    )
    settings = {
        "NUMBA_BOUNDSCHECK": "1",
        "NUMBA_CPU_NAME": "generic",
        "MEDCOMP_CACHE_DIR": str(tmp_path),
    }
    subprocess.run(
        [sys.executable, "-c", script, tmp_path], env=os.environ | settings, cwd=ROOT, check=True
    )
    assert np.array_equal(medcomp.decode((tmp_path / "generic").read_bytes()), array)
