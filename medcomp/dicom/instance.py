"""Splits a file into frames and a skeleton: every byte that is not in a frame."""

from dataclasses import dataclass
from typing import BinaryIO, NamedTuple

from medcomp.dicom import tags
from medcomp.dicom.identity import Identity, identify
from medcomp.dicom.order import Place, decimal, place_of
from medcomp.dicom.tags import Tag
from medcomp.dicom.walker import MAX_FRAMES, UNDEFINED_LENGTH, Header, read_header


class FrameFormat(NamedTuple):
    height: int
    width: int
    dtype: str  # as numpy spells it, with the byte order

    @property
    def row_bytes(self) -> int:
        return self.width * int(self.dtype[2:])

    @property
    def size(self) -> int:
        return self.height * self.row_bytes


@dataclass(frozen=True, slots=True)
class Frames:
    """Whole frames that follow each other in the file from `offset` on."""

    offset: int
    format: FrameFormat
    places: tuple[Place, ...]

    @property
    def end(self) -> int:
        return self.offset + len(self.places) * self.format.size


@dataclass(frozen=True, slots=True)
class Instance:
    identity: Identity | None
    place: Place
    frames: Frames | None  # None if the whole file is skeleton


def read_instance(file: BinaryIO, size: int) -> Instance | None:
    header = read_header(file)
    if header is None:
        return None
    frames = find_frames(header, size)
    return Instance(identify(header), frames.places[0] if frames else place_of(header, 0), frames)


def find_frames(header: Header, file_size: int) -> Frames | None:
    """The uncompressed grey frames of 8 or 16 bits that the file really holds."""
    bits = header.unsigned_short(Tag.BITS_ALLOCATED)
    native = header.pixel_tag == tags.PIXEL_DATA and header.pixel_length != UNDEFINED_LENGTH
    if not native or bits not in (8, 16) or header.unsigned_short(Tag.SAMPLES_PER_PIXEL, 1) != 1:
        return None
    order = "|" if bits == 8 else ">" if header.big_endian else "<"
    kind = "i" if header.unsigned_short(Tag.PIXEL_REPRESENTATION) else "u"
    height, width = header.unsigned_short(Tag.ROWS), header.unsigned_short(Tag.COLUMNS)
    frame_format = FrameFormat(height, width, f"{order}{kind}{bits // 8}")
    if not frame_format.size:
        return None
    present = min(header.pixel_length, file_size - header.pixel_offset) // frame_format.size
    count = min(present, max(1, int(decimal(header.elements, Tag.NUMBER_OF_FRAMES))), MAX_FRAMES)
    if count < 1:
        return None
    described = tuple(place_of(header, i) for i in range(min(count, len(header.frame_groups) or 1)))
    places = described + described[-1:] * (count - len(described))
    return Frames(header.pixel_offset, frame_format, places)
