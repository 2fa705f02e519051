"""A DICOM series as one picture, and back."""

import io
import math
from collections import Counter
from typing import NamedTuple

import numpy as np

from medcomp.coding.kernel import Array
from medcomp.dicom.order import Place, decimal, decimals, normal_of, place_of
from medcomp.dicom.pixels import stored_values
from medcomp.dicom.tags import Tag
from medcomp.dicom.walker import Elements, Header, read_header
from medcomp.errors import DamagedError, UsageError
from medcomp.pictures.picture import Facts, Geometry, Picture, Skeleton


class Image(NamedTuple):
    name: bytes
    content: bytes
    header: Header


class _Frame(NamedTuple):
    place: Place
    image: int
    number: int
    elements: Elements
    values: Array


def as_image(name: bytes, content: bytes) -> Image | None:
    header = read_header(io.BytesIO(content))
    return Image(name, content, header) if header and header.unsigned_short(Tag.ROWS) else None


def stack_series(images: list[Image], label: str, *, keep_headers: bool) -> Picture:
    """The frames in order of position. Where every position repeats, volume follows volume."""
    frames = []
    for index, (name, content, header) in enumerate(images):
        for number, values in enumerate(stored_values(content, name.decode(errors="replace"))):
            frames.append(
                _Frame(place_of(header, number), index, number, header.of_frame(number), values)
            )
    if not frames:
        raise UsageError(f"{label}: there is no DICOM image in it")
    if len({(frame.values.shape, frame.values.dtype) for frame in frames}) > 1:
        raise UsageError(
            f"{label}: its images differ in size or sample type, so they form no volume"
        )
    frames.sort(key=lambda frame: frame[:3])
    repeats = Counter(frame.place[:2] for frame in frames)
    volumes = len(frames) // len(repeats) if len(set(repeats.values())) == 1 < len(repeats) else 1
    frames = [frame for volume in range(volumes) for frame in frames[volume::volumes]]

    array = np.stack([frame.values for frame in frames])
    rescale = [
        (
            decimal(frame.elements, Tag.RESCALE_SLOPE, 1.0),
            decimal(frame.elements, Tag.RESCALE_INTERCEPT),
        )
        for frame in frames
    ]
    facts = Facts(
        colour=array.ndim == 4,
        geometry=_geometry([frame.elements for frame in frames[: len(frames) // volumes]]),
        volumes=volumes,
        rescale=rescale if set(rescale) != {(1.0, 0.0)} else [],
        skeletons=_skeletons(images, frames, array) if keep_headers else [],
    )
    header, padding = images[0].header, None
    if header.elements.get(Tag.PIXEL_PADDING) and array.dtype.kind in "iu":
        pattern = np.array(header.unsigned_short(Tag.PIXEL_PADDING))  # 63536 may mean -2000
        padding = int(pattern.astype(f"{array.dtype.kind}2"))
    return Picture(array, facts, padding)


def splice(skeleton: Skeleton, array: Array) -> bytes:
    """The DICOM file again."""
    if not all(0 <= index < len(array) for index in skeleton.slices):
        raise DamagedError("the stream's headers do not match its slices")
    dtype = array.dtype.newbyteorder(">" if skeleton.big_endian else "<")
    return skeleton.before + array[skeleton.slices].astype(dtype).tobytes() + skeleton.after


def _skeletons(images: list[Image], frames: list[_Frame], array: Array) -> list[Skeleton]:
    """Empty unless every file comes back exactly, which compressed ones do not."""
    slices: list[list[int]] = [[] for _ in images]
    for index, frame in sorted(enumerate(frames), key=lambda pair: pair[1].number):
        slices[frame.image].append(index)
    skeletons = []
    for (name, content, header), own in zip(images, slices, strict=True):
        start, end = header.pixel_offset, header.pixel_offset + len(own) * array[0].nbytes
        skeletons.append(Skeleton(name, content[:start], content[end:], own, header.big_endian))
        if splice(skeletons[-1], array) != content:
            return []
    return skeletons


def _geometry(slices: list[Elements]) -> Geometry:
    first = slices[0]
    orientation = decimals(first, Tag.IMAGE_ORIENTATION, 6)
    if not orientation or math.hypot(*normal_of(orientation)) < 0.5:
        orientation = (1.0, 0.0, 0.0, 0.0, 1.0, 0.0)
    axes = np.array([orientation[:3], orientation[3:], normal_of(orientation)])
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    origin = decimals(first, Tag.IMAGE_POSITION, 3) or (0.0, 0.0, 0.0)
    end = decimals(slices[-1], Tag.IMAGE_POSITION, 3) or origin
    between_rows, between_columns = (
        decimals(first, Tag.PIXEL_SPACING, 2)
        or decimals(first, Tag.IMAGER_PIXEL_SPACING, 2)
        or (1, 1)
    )
    between_slices = (
        math.dist(origin, end) / max(len(slices) - 1, 1)
        or decimal(first, Tag.SPACING_BETWEEN_SLICES)
        or decimal(first, Tag.SLICE_THICKNESS)
    )
    spacing = tuple(
        float(abs(step) or 1) for step in (between_columns, between_rows, between_slices)
    )
    return Geometry(spacing, origin, tuple(axes.T.ravel().tolist()))
