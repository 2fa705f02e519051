"""Frames as a viewer shows them, in 8 bits. Section numbers are those of DICOM PS3.3."""

import math
from collections.abc import Sequence
from typing import IO, Any, BinaryIO, cast

import numpy as np
from pydicom import Dataset
from pydicom.filereader import read_dataset
from pydicom.pixels.processing import apply_color_lut

from medcomp.coding.kernel import Array
from medcomp.dicom.frames import UnsuitableError
from medcomp.dicom.quiet import quietly
from medcomp.dicom.samples import Layout
from medcomp.dicom.walker import Header
from medcomp.pictures.windows import Window

_COLOURS = ("Red", "Green", "Blue")
_MOST_LABELS = 16  # an 8-bit image with no higher value is a mask, and would look black

AUTO_PERCENTILES = 0.5, 99.5


class Display:
    """Renders the frames of one file, as `each_frame` gives them. Use it within `inflated`."""

    def __init__(self, file: IO[bytes], header: Header, layout: Layout) -> None:
        self._layout = layout
        self._order = ">" if header.big_endian else "<"
        if layout.channels not in (1, 3):
            raise UnsuitableError("its colours are of a retired kind")
        with quietly:
            file.seek(header.start)
            self._dataset = read_dataset(
                cast(BinaryIO, file),
                not header.explicit,
                not header.big_endian,
                stop_when=lambda tag, _vr, _length: tag == header.pixel_tag,
            )

    def render(self, values: Array, frame: int, window: Window | None) -> Array:
        """Grey, or RGB. Without a `window`, the header's applies."""
        if self._layout.channels == 3:
            return _to_bytes(values / ((1 << self._layout.stored) - 1))
        if self._layout.photometric == b"PALETTE COLOR":
            return self.colours(values)
        with quietly, np.errstate(all="ignore"):
            rescaled = self._rescaled(values, frame)
            shown = np.isfinite(rescaled) & ~self._padding(values)
            levels = self._as_the_header_says(rescaled, frame) if window is None else None
            if isinstance(window, tuple):
                levels = windowed(rescaled, *window)
            elif levels is None:
                is_picture = values.dtype == np.uint8 and self._layout.stored == 8
                as_it_is = window is None and is_picture and values.max() > _MOST_LABELS
                levels = values / 255 if as_it_is else _stretched(rescaled, rescaled[shown])
            inverse = self._dataset.get("PresentationLUTShape") == "INVERSE"
            if inverse or self._layout.photometric == b"MONOCHROME1":  # both say the same thing
                levels = 1 - levels
            return _to_bytes(np.where(shown, levels, 0))

    def colours(self, indices: Array) -> Array:
        """Through the palette (C.7.6.3.1.5)."""
        dataset = self._dataset
        with quietly:
            if "RedPaletteColorLookupTableData" in dataset:
                descriptor = dataset.RedPaletteColorLookupTableDescriptor
                names = (f"{colour}PaletteColorLookupTableData" for colour in _COLOURS)
                tables = np.stack([self._table(descriptor, dataset[n].value) for n in names], -1)
                first = descriptor[1]
            else:
                dataset.pop("PixelPresentation", None)  # pydicom would take it for a supplement
                first, every = 0, np.arange(1 << min(self._layout.stored, 16))
                tables = apply_color_lut(every, dataset)[:, :3]
            # Some writers leave 8-bit colours in the low half of 16-bit entries.
            narrow = tables >> 8 if tables.max() > 255 else tables
            return _looked_up(narrow.astype(np.uint8), indices, first)

    def _of_frame(self, frame: int, macro: str) -> Dataset:
        """The item of a functional group that applies, or else the data set (C.7.6.16)."""
        own = (self._dataset.get("PerFrameFunctionalGroupsSequence") or [])[frame : frame + 1]
        for group in (*own, *(self._dataset.get("SharedFunctionalGroupsSequence") or [])):
            if items := group.get(macro):
                item: Dataset = items[0]
                return item
        return self._dataset

    def _rescaled(self, values: Array, frame: int) -> Array:
        """C.11.1."""
        source = self._of_frame(frame, "PixelValueTransformationSequence")
        if item := _first_table(source, "ModalityLUTSequence"):
            return self._through(item, values)[0].astype(float)
        slope, intercept = _number(source, "RescaleSlope"), _number(source, "RescaleIntercept")
        rescaled: Array = values.astype(float) * (slope or 1) + (intercept or 0)
        return rescaled

    def _as_the_header_says(self, rescaled: Array, frame: int) -> Array | None:
        """C.11.2."""
        source = self._of_frame(frame, "FrameVOILUTSequence")
        if item := _first_table(source, "VOILUTSequence"):
            outputs, highest = self._through(item, np.nan_to_num(rescaled))
            levels: Array = outputs / highest
            return levels
        centre, width = _number(source, "WindowCenter"), _number(source, "WindowWidth")
        if centre is None or width is None or width <= 0:
            return None
        return windowed(rescaled, centre, width, source.get("VOILUTFunction"))

    def _through(self, item: Dataset, values: Array) -> tuple[Array, int]:
        """A lookup table's outputs, and the highest that it could give."""
        _, first, bits = item.LUTDescriptor
        may_be_negative = self._layout.dtype.kind == "i" or values.min() < 0
        first -= (first >= 1 << 15 and may_be_negative) << 16  # its VR is often wrong
        table = self._table(item.LUTDescriptor, item.LUTData)
        return _looked_up(table, values, first), max((1 << bits) - 1, int(table.max()))

    def _table(self, descriptor: Sequence[int], data: Any) -> Array:
        count = descriptor[0] % (1 << 16) or 1 << 16
        if not isinstance(data, bytes):
            data = np.array(data, ndmin=1).astype(self._order + "u2").tobytes()
        words = np.frombuffer(data, self._order + "u2").astype("<u2")
        are_bytes = len(words) == (count + 1) // 2 < count
        return (words.view(np.uint8) if are_bytes else words)[:count]

    def _padding(self, values: Array) -> Array:
        """C.7.5.1.1.2. The values are bit patterns, whatever their VR says."""
        ends = [self._dataset.get(f"PixelPadding{name}") for name in ("Value", "RangeLimit")]
        patterns = np.array([end for end in ends if isinstance(end, int)], int)
        if values.dtype.kind == "f" or not isinstance(ends[0], int):
            return np.zeros(values.shape, bool)
        patterns = patterns.astype(f"{values.dtype.kind}2")
        padding: Array = (patterns.min() <= values) & (values <= patterns.max())
        return padding


def _number(source: Dataset, keyword: str) -> float | None:
    """The first value, if that is a number."""
    try:
        element = source[keyword]
        number = float(element.value[0] if element.VM > 1 else element.value)
    except (KeyError, TypeError, ValueError):
        return None
    return number if math.isfinite(number) else None


def _first_table(source: Dataset, keyword: str) -> Dataset | None:
    """Some writers leave empty items."""
    items = source.get(keyword) or []
    return next((i for i in items if i.get("LUTDescriptor") and i.get("LUTData")), None)


def _looked_up(table: Array, values: Array, first: int) -> Array:
    found: Array = table[np.clip(values.astype(np.int64) - first, 0, len(table) - 1)]
    return found


def windowed(values: Array, centre: float, width: float, function: str | None = None) -> Array:
    """C.11.2.1.2 and C.11.2.1.3."""
    levels: Array
    if function == "SIGMOID":
        levels = 1 / (1 + np.exp(-4 * (values - centre) / width))
    elif function == "LINEAR_EXACT" or width < 2:  # LINEAR is made for whole numbers
        levels = (values - centre) / width + 0.5
    else:
        levels = (values - (centre - 0.5)) / (width - 1) + 0.5
    return levels


def _stretched(values: Array, shown: Array) -> Array:
    low, high = np.percentile(shown, AUTO_PERCENTILES) if shown.size else (0, 1)
    if low == high:  # a small object on an even ground, or nothing but ground
        low, high = shown.min(), shown.max()
    levels: Array = (values - low) / (high - low) if high > low else (values > 0).astype(float)
    return levels


def _to_bytes(levels: Array) -> Array:
    rounded: Array = np.rint(255 * np.clip(levels, 0, 1)).astype(np.uint8)
    return rounded
