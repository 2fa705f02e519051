"""The part of one slice that people look at, and how its values become brightness."""

import contextlib
import math
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pydicom
from pydicom.pixels.processing import apply_color_lut

from medcomp.coding.kernel import Array
from medcomp.dicom.order import place_of
from medcomp.dicom.quiet import quietly
from medcomp.dicom.tags import Tag
from medcomp.dicom.walker import read_header
from medcomp.errors import UsageError
from medcomp.jobs.comparison.sample import Sample
from medcomp.pictures.display import AUTO_PERCENTILES, windowed
from medcomp.pictures.files import format_of
from medcomp.pictures.picture import Picture
from medcomp.pictures.windows import Window

_LONGEST_SIDE = 640
_LEAST_VISIBLE = 0.01  # of the samples, for a header's window to be believed


class LinearWindow(NamedTuple):
    """In rescaled units, such as Hounsfield's, and linear as in PS3.3 C.11.2.1.2.1."""

    centre: float
    width: float
    origin: str

    @classmethod
    def between(cls, black: float, white: float, origin: str) -> "LinearWindow":
        return cls((black + white + 1) / 2, white - black + 1, origin)

    def brightness(self, values: Array) -> Array:
        """From 0 to 1."""
        return np.clip(windowed(values, self.centre, self.width), 0, 1)


@dataclass(frozen=True)
class View:
    slice: int  # of the sample
    rows: range
    columns: range
    window: LinearWindow
    rescale: tuple[float, float]
    inverted: bool
    palette: Array | None  # 8-bit RGB for each stored value

    def cut(self, frames: Array) -> Array:
        """A copy, as [channel, row, column]."""
        rows, columns = self.rows, self.columns
        return np.array(frames[self.slice, :, rows.start : rows.stop, columns.start : columns.stop])

    def display(self, planes: Array) -> Array:
        """8-bit grey, or RGB as the last axis. Any other channel, such as alpha, is not shown."""
        if self.palette is not None:
            return np.asarray(np.take(self.palette, planes[0], axis=0, mode="clip"))
        values = np.moveaxis(planes[:3], 0, -1) if len(planes) >= 3 else planes[0]
        light = self.window.brightness(values * self.rescale[0] + self.rescale[1])
        return np.array(np.rint(255 * (1 - light if self.inverted else light)), np.uint8)


def choose_view(
    source: Path,
    picture: Picture,
    sample: Sample,
    window: Window | None,
    look_at: tuple[int, int] | None,
) -> View:
    """`look_at` is a column and a row of a large picture."""
    number, (height, width) = len(sample.frames) // 2, sample.frames.shape[2:]
    x, y = look_at or (width // 2, height // 2)
    if not (0 <= x < width and 0 <= y < height):
        raise UsageError(f"{source}: it has {width} columns and {height} rows, so no place {x},{y}")
    rescales, frame = picture.facts.rescale, sample.frames[number]
    slope, intercept = rescales[sample.first + number] if rescales else (1.0, 0.0)
    rescale = slope or 1.0, intercept
    inside = frame if sample.padding is None else frame[frame != sample.padding]
    values = (inside if inside.size else frame) * rescale[0] + rescale[1]
    header = _middle_header(source) or pydicom.Dataset()
    colours = _value_of(header, "PhotometricInterpretation")
    if window == "auto":
        chosen = _own_window(values, frame, header)
    elif isinstance(window, tuple):
        chosen = LinearWindow(*window, "as given")
    elif frame.dtype == np.uint8 and len(frame) >= 3:
        chosen = LinearWindow.between(0, 255, "the full range")
    else:
        chosen = _header_window(header, values) or _own_window(values, frame, header)
    palette = _palette(header, frame.itemsize) if colours == "PALETTE COLOR" else None
    rows, columns = _around(y, height), _around(x, width)
    inverted = colours == "MONOCHROME1" or _value_of(header, "PresentationLUTShape") == "INVERSE"
    return View(number, rows, columns, chosen, rescale, inverted, palette)


def _around(centre: int, length: int) -> range:
    side = min(length, _LONGEST_SIDE)
    start = min(max(centre - side // 2, 0), length - side)
    return range(start, start + side)


def _middle_header(source: Path) -> pydicom.Dataset | None:
    if format_of(source) and not source.is_dir():
        return None
    images = []
    for path in filter(Path.is_file, source.rglob("*") if source.is_dir() else [source]):
        with path.open("rb") as file:
            if (header := read_header(file)) and header.unsigned_short(Tag.ROWS):
                images.append((place_of(header, 0), path))
    with quietly, contextlib.suppress(Exception):  # the pictures can do without it
        _, path = sorted(images)[len(images) // 2]
        return pydicom.dcmread(path, force=True, stop_before_pixels=True)
    return None


def _value_of(header: pydicom.Dataset, *keywords: str) -> object:
    """Through sequences, whose middle item counts. Of several values, the first."""
    with quietly, contextlib.suppress(Exception):  # pydicom raises all sorts for odd values
        for keyword in keywords[:-1]:
            items = header[keyword].value
            header = items[len(items) // 2]
        element = header[keywords[-1]]
        return element.value[0] if element.VM > 1 else element.value
    return None


def _header_window(header: pydicom.Dataset, values: Array) -> LinearWindow | None:
    """None if it would show next to nothing."""
    groups = "PerFrameFunctionalGroupsSequence", "SharedFunctionalGroupsSequence"
    for path in *((group, "FrameVOILUTSequence") for group in groups), ():
        centre, width = (_value_of(header, *path, f"Window{part}") for part in ("Center", "Width"))
        if isinstance(centre, float) and isinstance(width, float) and 1 < width < math.inf:
            window = LinearWindow(float(centre), float(width), "from the header")
            light = window.brightness(values)
            if np.mean((light > 0) & (light < 1)) >= _LEAST_VISIBLE and np.ptp(light) > 0.1:
                return window
    return None


def _own_window(values: Array, frame: Array, header: pydicom.Dataset) -> LinearWindow:
    lowest, highest = float(values.min()), float(values.max())
    if frame.dtype == np.uint8 and not header and highest - lowest >= 128:
        return LinearWindow.between(0, 255, "the full range")
    black, white = map(float, np.percentile(values, AUTO_PERCENTILES))
    if black < white:
        return LinearWindow.between(black, white, "from percentiles")
    return LinearWindow.between(
        lowest, highest if lowest < highest else lowest + 1, "the slice's range"
    )


def _palette(header: pydicom.Dataset, sample_bytes: int) -> Array | None:
    with quietly, contextlib.suppress(Exception):  # a broken palette leaves its indices in grey
        indices = np.arange(1 << 8 * sample_bytes, dtype=f"u{sample_bytes}")
        colours = apply_color_lut(indices, header)[:, :3]
        return np.array(colours >> 8 if colours.max() > 255 else colours, np.uint8)
    return None
