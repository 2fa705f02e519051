"""How close a lossy result is to its source. Padding is left out of every measure."""

import math

import numpy as np

from medcomp.codecs.contract import Quality
from medcomp.coding.kernel import Array

_WINDOW = np.exp(-(np.arange(-5, 6) ** 2) / (2 * 1.5**2))  # as in Wang et al., 2004
_STABILISERS = 0.01, 0.03


def value_range(samples: Array, padding: int | None = None) -> tuple[int, int]:
    """The lowest and highest value that is not padding; the padding itself if there is no other."""
    kept = samples if padding is None else samples[samples != padding]
    kept = kept if kept.size else samples
    return int(kept.min()), int(kept.max())


def peak_of(dtype: np.dtype[np.generic], lowest: int, highest: int) -> int:
    return 255 if dtype.itemsize == 1 else highest - lowest


def psnr_of(mean_square: float, peak: int) -> float:
    if not mean_square:
        return math.inf
    return 10 * math.log10(peak**2 / mean_square) if peak else -math.inf


def mean_square_at(psnr: float, peak: int) -> float:
    """The largest error that gives `psnr`, less a margin for how others round the logarithm."""
    return peak**2 * 10 ** (-psnr / 10) * (1 - 1e-9)


def measure(source: Array, decoded: Array, peak: int, padding: int | None = None) -> Quality:
    """For one slice."""
    kept = np.ones(source.shape, bool) if padding is None else source != padding
    errors = np.abs(source[kept].astype(np.int64) - decoded[kept])
    if not errors.any():
        return Quality(math.inf, 1.0, 0)
    psnr = psnr_of(float(np.square(errors).mean()), peak)
    return Quality(psnr, _ssim(source, decoded, kept, max(peak, 1)), int(errors.max()))


def _ssim(source: Array, decoded: Array, kept: Array, peak: int) -> float:
    """The mean over windows that lie within the slice, each weighing only what is kept."""
    first, second = source * kept.astype(np.float64), decoded * kept.astype(np.float64)
    weight, centres = _blur(kept), _centres(kept)
    if not centres.any():
        centres = weight > 0

    def mean(values: Array) -> Array:
        return np.asarray(_blur(values)[centres] / weight[centres])

    a, b = mean(first), mean(second)
    variances = mean(first * first + second * second) - a * a - b * b
    covariance = mean(first * second) - a * b
    low, high = ((factor * peak) ** 2 for factor in _STABILISERS)
    likeness = (2 * a * b + low) * (2 * covariance + high)
    return float(np.mean(likeness / ((a * a + b * b + low) * (variances + high))))


def _window_for(length: int) -> Array:
    """Cut down to fit a tiny slice."""
    excess = max(0, len(_WINDOW) - length + 1) // 2
    return _WINDOW[excess : len(_WINDOW) - excess]


def _centres(values: Array) -> Array:
    reach = [len(_window_for(length)) // 2 for length in values.shape]
    return values[tuple(slice(r, n - r) for r, n in zip(reach, values.shape, strict=True))]


def _blur(values: Array) -> Array:
    for _ in range(2):
        window = _window_for(len(values))
        values = (np.lib.stride_tricks.sliding_window_view(values, len(window), 0) @ window).T
    return values
