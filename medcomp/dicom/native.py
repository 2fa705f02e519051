"""Finds the frames in uncompressed pixel data (PS3.5 section 8.1.1 and annex D)."""

from medcomp.dicom import tags
from medcomp.dicom.frames import BITS, SWAPPED_BYTES, Frame, FrameFormat, UnsuitableError
from medcomp.dicom.order import Place
from medcomp.dicom.tags import Tag
from medcomp.dicom.walker import Header

_FLOAT_BITS = {tags.FLOAT_PIXEL_DATA: 32, tags.DOUBLE_PIXEL_DATA: 64}
_MOST_CHANNELS = 4


def bits_allocated(header: Header) -> int:
    return _FLOAT_BITS.get(header.pixel_tag or 0) or header.unsigned_short(Tag.BITS_ALLOCATED)


def declared_format(header: Header) -> FrameFormat:
    """One whole frame, with its channels interleaved."""
    height, width = header.unsigned_short(Tag.ROWS), header.unsigned_short(Tag.COLUMNS)
    channels = header.unsigned_short(Tag.SAMPLES_PER_PIXEL) or 1
    bits = bits_allocated(header)
    if not height * width or channels > _MOST_CHANNELS or bits not in (1, 8, 16, 32, 64):
        raise UnsuitableError("the header describes no known pixel layout")
    if bits == 1:
        return FrameFormat(height, width * channels, BITS)
    kind = "i" if header.unsigned_short(Tag.PIXEL_REPRESENTATION) else "u"
    dtype = f"|{kind}1" if bits == 8 else f"{'>' if header.big_endian else '<'}{kind}2"
    planes = channels * max(1, bits // 16)
    return FrameFormat(height, width, dtype, planes, planes > 1)


def native_frames(header: Header, places: list[Place], available: int) -> tuple[list[Frame], bool]:
    """The frames that lie whole in `available` bytes, and whether that is all of them."""
    frames: list[Frame] = []
    offset = header.pixel_offset
    for frame_format, place in _units(header, places, available):
        if offset + frame_format.size > header.pixel_offset + available:
            return frames, False
        if frame_format.size:
            frames.append(Frame(offset, frame_format.size, frame_format, place))
        offset += frame_format.size
    return frames, True


def _units(header: Header, places: list[Place], available: int) -> list[tuple[FrameFormat, Place]]:
    """The pixel data as a row of pieces that each start on a byte."""
    whole = declared_format(header)
    if whole.dtype == BITS and whole.samples % 8:  # frames share bytes, but eight never do
        starts = range(0, len(places), 8)
        return [(whole._replace(planes=min(8, len(places) - i)), places[i]) for i in starts]
    channels = header.unsigned_short(Tag.SAMPLES_PER_PIXEL)
    halved = header.text(Tag.PHOTOMETRIC_INTERPRETATION).endswith(b"_422") and whole.planes == 3
    if halved and whole.width % 2 == 0 and available < whole.size * len(places):
        whole = whole._replace(width=whole.width // 2, planes=4)  # Y, Y, Cb, Cr
    elif whole.interleaved and channels > 1 and header.unsigned_short(Tag.PLANAR_CONFIGURATION):
        words = whole.planes // channels
        whole = whole._replace(planes=words, interleaved=words > 1)
        places = [place for place in places for _ in range(channels)]
    if (
        header.big_endian
        and header.pixel_vr == b"OW"
        and whole.dtype[0] == "|"
        and whole.size % 2 == 0
    ):
        whole = whole._replace(dtype=SWAPPED_BYTES)
    return [(whole, place) for place in places]
