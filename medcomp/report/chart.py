"""Lays charts out. Positions are percentages, so that a chart fits any width and its text does not
shrink."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from medcomp.codecs.contract import Quality

_TICKS = 7
_MARGIN = 0.04  # of the span, on either side of the data
_MOST_MARKS = 40  # on one curve


class Measure(NamedTuple):
    label: str
    value_of: Callable[[Quality], float]


PSNR = Measure("PSNR (dB)", lambda quality: quality.psnr)
SSIM = Measure("SSIM", lambda quality: quality.ssim)
LARGEST_ERROR = Measure("Largest error", lambda quality: quality.max_error)


class Scale(NamedTuple):
    label: str
    logarithmic: bool = False
    least_span: float = 0.001
    whole: bool = False  # ticks only at whole numbers

    def holds(self, value: float) -> bool:
        return math.isfinite(value) and abs(value) < 1e15 and (value > 0 or not self.logarithmic)


class Point(NamedTuple):
    x: float
    y: float
    tip: str


class Curve(NamedTuple):
    name: str
    style: int
    points: list[Point]
    dashed: bool = False


class Axis(NamedTuple):
    scale: Scale
    low: float  # both are logarithms, if the scale is
    high: float

    @classmethod
    def around(cls, scale: Scale, values: Iterable[float]) -> "Axis":
        places = [math.log10(value) if scale.logarithmic else value for value in values]
        low, high = min(places), max(places)
        least = math.log10(3) if scale.logarithmic else scale.least_span
        margin = max((high - low) * _MARGIN, (least - (high - low)) / 2)
        return cls(scale, low - margin, high + margin)

    def place(self, value: float) -> float:
        value = math.log10(value) if self.scale.logarithmic else value
        return round(100 * (value - self.low) / (self.high - self.low), 2)

    @property
    def ticks(self) -> list[tuple[float, str]]:
        values = self._round_values() if self.scale.logarithmic else self._even_values()
        return [(self.place(value), f"{value + 0:,.10g}") for value in values]

    def _even_values(self) -> list[float]:
        least = max((self.high - self.low) / _TICKS, self.scale.whole)
        decade = 10 ** math.floor(math.log10(least))
        step = next(m * decade for m in (1, 2, 5, 10) if m * decade >= least)
        return [n * step for n in range(math.ceil(self.low / step), int(self.high // step) + 1)]

    def _round_values(self) -> list[float]:
        decades = range(math.floor(self.low), math.ceil(self.high))
        for multiples in (1, 2, 3, 5), (1, 2, 5), (1, 3), (1,):
            values = [m * 10.0**decade for decade, m in itertools.product(decades, multiples)]
            values = [value for value in values if self.low <= math.log10(value) <= self.high]
            if len(values) <= _TICKS + 1:
                break
        return values


class Chart(NamedTuple):
    x: Axis
    y: Axis
    curves: list[Curve]  # with points in percent, from the top left
    marked: bool  # whether each point has a mark


def line_chart(x: Scale, y: Scale, curves: Sequence[Curve]) -> Chart | None:
    """Points that a scale cannot hold, such as an infinite PSNR, leave no mark. None if all do."""
    kept = [[p for p in curve.points if x.holds(p.x) and y.holds(p.y)] for curve in curves]
    if not any(kept):
        return None
    across = Axis.around(x, (point.x for points in kept for point in points))
    up = Axis.around(y, (point.y for points in kept for point in points))
    placed = [
        curve._replace(
            points=sorted(
                Point(across.place(p.x), round(100 - up.place(p.y), 2), p.tip) for p in points
            )
        )
        for curve, points in zip(curves, kept, strict=True)
        if points
    ]
    return Chart(across, up, placed, max(map(len, kept)) <= _MOST_MARKS)
