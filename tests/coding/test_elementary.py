import numba
import numpy as np

from medcomp.coding import elementary
from medcomp.coding.simd import LANES, load, store, to_float


@numba.njit
def _apply_elementary(values, results):
    for at in range(0, len(values), LANES):
        vector = load(values, at, 0)
        store(results[0], at, elementary.exp2(elementary.clamp(vector, -100, 100)))
        store(results[1], at, elementary.log2(vector))
        store(results[2], at, elementary.rough_inverse_root(vector))
        store(results[3], at, to_float(elementary.nearest(vector)))


def results_for(values):
    values, results = values.astype(np.float32), np.empty((4, len(values)), np.float32)
    _apply_elementary(values, results)
    return values.astype(float), *results


def test_exp2_is_close_and_never_falls():
    values, powers, *_ = results_for(
        np.arange(-(2**21), 2**21) / 2**20
    )  # every step of two octaves
    assert (np.diff(powers) >= 0).all()
    assert abs(powers / 2**values - 1).max() < 2e-4


def test_logarithms_and_roots_are_as_close_as_stated():
    values, _, logarithms, roots, _ = results_for(np.geomspace(1e-9, 1e18, 4096))
    assert abs(logarithms - np.log2(values)).max() < 0.01
    assert abs(roots * np.sqrt(values) - 1).max() < 0.035


def test_nearest_rounds_ties_to_even():
    values, *_, rounded = results_for(np.arange(-64, 64) / 4)
    assert np.array_equal(rounded, np.rint(values))
