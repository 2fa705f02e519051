"""Facts about a pydicom data set that odd files state in odd ways."""

import io

import numpy as np
from pydicom import Dataset, dcmread, uid

from medcomp.coding.kernel import Array


def read_dataset(content: bytes) -> Dataset:
    return dcmread(io.BytesIO(content), force=True)


def sop_uid(source: Dataset, which: str) -> uid.UID:
    """Some anonymisers leave it only in the file meta."""
    meta = getattr(source, "file_meta", {})
    return uid.UID(source.get(f"SOP{which}UID") or meta.get(f"MediaStorageSOP{which}UID") or "")


def padding_of(source: Dataset) -> int | None:
    """Pixel Padding Value is a bit pattern, whatever its VR says: 63536 may mean -2000."""
    value = source.get("PixelPaddingValue")
    if isinstance(value, bytes):
        value = int.from_bytes(value[:2], "big" if is_big_endian(source) else "little")
    if not isinstance(value, int):
        return None
    return int(np.array(value).astype(np.int16 if source.PixelRepresentation else np.uint16))


def syntax_of(source: Dataset) -> uid.UID:
    if declared := getattr(source, "file_meta", {}).get("TransferSyntaxUID"):
        return uid.UID(declared)
    implicit, little = source.original_encoding
    if implicit:
        return uid.ImplicitVRLittleEndian
    return uid.ExplicitVRBigEndian if little is False else uid.ExplicitVRLittleEndian


def is_big_endian(source: Dataset) -> bool:
    return syntax_of(source) == uid.ExplicitVRBigEndian


def shape_of(source: Dataset) -> tuple[int, ...]:
    channels = (3,) if source.get("SamplesPerPixel") == 3 else ()
    return int(source.get("NumberOfFrames") or 1), source.Rows, source.Columns, *channels


def clamp_to_bits(source: Dataset, frames: Array) -> Array:
    """To Bits Stored. Padding may lie outside that range, and stays."""
    lowest = -(1 << source.BitsStored - 1) if source.PixelRepresentation else 0
    clamped = np.clip(frames.astype(np.int32), lowest, lowest + (1 << source.BitsStored) - 1)
    padding = padding_of(source)
    return clamped if padding is None else np.where(frames == padding, frames, clamped)


def sample_type(source: Dataset) -> np.dtype[np.integer]:
    """Of its samples when they are not compressed, for 8 or 16 bits."""
    order, kind = "<>"[is_big_endian(source)], "i" if source.PixelRepresentation else "u"
    return np.dtype(f"{order}{kind}{source.BitsAllocated // 8}")
