import collections

import imagecodecs
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import medcomp
from benchmarks.series import load_volumes
from tests.codecs import reference
from tests.images import DTYPES, tissue

OPTIONS = [
    {},
    {"predictor": "med"},
    {"inter_slice": False},
    {"predictor": "med", "inter_slice": False},
]
SHAPES = [
    (1, 1),
    (1, 700),
    (700, 1),
    (2, 3),
    (1, 1, 1),
    (300, 1, 1),
    (5, 1, 90),
    (5, 90, 1),
    (3, 17, 63),
    (2, 130, 5),
    (1, 40000),
    (40000, 1),
]


def size_after_round_trip(array, **options):
    stream = medcomp.encode(array, **options)
    decoded = medcomp.decode(stream)
    assert (decoded.dtype, decoded.shape) == (array.dtype, array.shape)
    assert np.array_equal(decoded, array)
    return len(stream)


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


@settings(max_examples=400)
@given(volumes(), st.sampled_from(OPTIONS))
def test_any_volume_round_trips(volume, options):
    assert size_after_round_trip(volume, **options) < volume.nbytes + 40


@given(
    arrays.arrays(
        st.sampled_from(DTYPES),
        arrays.array_shapes(min_dims=2, max_dims=3, min_side=0, max_side=30),
    )
)
def test_any_values_round_trip(array):
    assert size_after_round_trip(array) < array.nbytes + 40


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", SHAPES)
def test_thin_shapes_round_trip(shape, dtype):
    for array in (tissue(shape, dtype=dtype), noise(shape, dtype), np.full(shape, 3, dtype)):
        assert size_after_round_trip(array) < array.nbytes + 40


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(64, 64), (1, 5000), (5000, 1), (8, 256, 256)])
def test_noise_grows_by_under_two_per_cent(shape, dtype):
    array = noise(shape, dtype)
    assert size_after_round_trip(array) < 1.02 * array.nbytes


@pytest.mark.parametrize("dtype", DTYPES)
def test_constant_slices_cost_almost_nothing(dtype):
    limits = np.iinfo(dtype)
    levels = np.array([limits.min, limits.max, 0, 1, limits.max, limits.min], dtype)
    array = np.broadcast_to(levels[:, None, None], (6, 512, 512))
    assert size_after_round_trip(array) < array.nbytes / 1000


@pytest.mark.parametrize("length", range(65534, 65541))
def test_runs_around_the_longest(length):
    array = np.zeros((8, 16384), np.uint8)
    y, x = np.indices(array.shape).reshape(2, -1)
    position = np.argsort(x + 4 * y, kind="stable")[length]
    array.flat[position] = 9
    assert size_after_round_trip(array) < 200


def test_a_repeated_slice_is_nearly_free():
    one = tissue((128, 128))
    assert size_after_round_trip(np.stack([one] * 8)) < 1.5 * size_after_round_trip(one)


def test_finds_the_same_position_one_volume_earlier():
    anatomy = noise((10, 48, 48), np.uint8).astype(np.uint16) * 8
    series = np.tile(anatomy, (8, 1, 1)) + noise((80, 48, 48), np.uint8, 1) // 64
    assert size_after_round_trip(series) < 0.5 * size_after_round_trip(series, inter_slice=False)


def test_a_sparse_histogram_costs_little_more_than_a_dense_one():
    dense = tissue((4, 128, 128))
    assert size_after_round_trip(dense * 37) < 1.03 * size_after_round_trip(dense)


def test_each_option_gives_up_some_size():
    volume = tissue((12, 128, 128)) + noise((128, 128), np.uint8) // 8
    fitted, med, fitted_alone, med_alone = (size_after_round_trip(volume, **o) for o in OPTIONS)
    assert fitted < med < med_alone
    assert fitted < fitted_alone < med_alone


def test_the_stream_depends_on_nothing_but_the_array():
    volume = tissue((6, 301, 299))
    first = medcomp.encode(volume, jobs=1)
    for jobs in (1, 2, 5):
        medcomp.encode(noise((7, 330, 310), np.int16, jobs), jobs=jobs)  # dirties the scratch
        assert medcomp.encode(volume, jobs=jobs) == first
        assert np.array_equal(medcomp.decode(first, jobs=jobs), volume)


@pytest.mark.parametrize("shape", [(3, 3000, 2900), (70, 500, 510), (2, 40, 40000), (70000, 3, 3)])
def test_volumes_of_many_parts_round_trip(shape):
    volume = np.resize(tissue((shape[1], shape[2])), shape)
    assert size_after_round_trip(volume) < 0.8 * volume.nbytes


def test_kernels_agree_with_the_scalar_reference():
    random = np.random.default_rng(0)
    labels = random.permutation(200).astype(np.uint8)[tissue((3, 60, 70)) // 100]
    spiked = tissue((4, 99, 100), 2)
    spiked[1, 50, 50], spiked[2, 20:40, 30:60] = 65535, 500
    smooth = (np.indices((220, 220)).sum(axis=0) + random.integers(0, 3, (220, 220))).astype(
        np.uint16
    )
    smooth[100, 100] += 30
    cases = [(labels, {}), (spiked, {}), (smooth, {}), (tissue((2, 5, 300), 3, np.int8), {})]
    cases += [(tissue((3, 33, 47), 4, np.int16) * 3, options) for options in OPTIONS]
    cases += [(tissue((2, 300, 1)), {}), (tissue((2, 1, 300)), {}), (tissue((3, 200, 3)), {})]
    used = collections.Counter()
    for array, options in cases:
        words, counts = reference.decode(medcomp.encode(array, **options))
        assert np.array_equal(np.array(words).astype(array.dtype).reshape(array.shape), array)
        used += counts
    assert all(used["state", state] for state in range(15))
    assert all(used["symbol", reference.ESCAPE + leaf] for leaf in range(6))


def test_real_volumes_are_smaller_than_jpeg_ls(shared):
    ratios = []
    for name, volume in load_volumes([shared / "corpus"]):
        shifted = (volume.astype(np.int32) - volume.min()).astype(np.uint16)
        peer = sum(len(imagecodecs.jpegls_encode(plane)) for plane in shifted)
        ratios.append(size_after_round_trip(volume) / peer)
        assert ratios[-1] < 0.93, name
    assert len(ratios) == 14
    assert np.exp(np.log(ratios).mean()) < 0.775
