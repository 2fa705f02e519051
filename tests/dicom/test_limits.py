"""Small files that ask for a great deal of time or memory."""

import io
import struct

import imagecodecs
import numpy as np
import pytest
from pydicom import uid

from medcomp import DamagedError
from medcomp.dicom import decoders, elements, syntaxes, tags, transcode
from medcomp.dicom.elements import element_head
from medcomp.dicom.encapsulated import cut_fragments
from medcomp.dicom.frames import FrameFormat, UnsuitableError
from medcomp.dicom.recode import jpeg, jpeg_xl
from medcomp.dicom.recode.routes import recode
from medcomp.dicom.walker import UNDEFINED_LENGTH
from tests.dicom.codestreams import jpeg_lossless
from tests.dicom.test_transcode import convert
from tests.images import before_pixels, compressed, dicom, implicit, item, tissue
from tests.trees import round_trip

PIXELS = tissue((16, 18), dtype=np.uint8)
ITEM, ITEM_END = element_head(tags.ITEM, b"", UNDEFINED_LENGTH), element_head(tags.ITEM_END, b"", 0)


def resized(codestream, side):
    old = struct.pack(">BHH", 8, *PIXELS.shape)
    assert codestream.count(old) == 1
    return codestream.replace(old, struct.pack(">BHH", 8, side, side))


def test_nested_sequences_that_are_shorter_than_their_items_do_not_hang(source, tmp_path):
    nested = (element_head(min(tags.FUNCTIONAL_GROUPS), b"SQ", 8) + ITEM) * 31
    start = element_head(tags.PER_FRAME_GROUPS, b"SQ", UNDEFINED_LENGTH) + ITEM
    (source / "file").write_bytes(before_pixels(dicom(PIXELS), start + nested + ITEM_END * 32))
    assert list(round_trip(source, tmp_path).fallbacks) == ["the pixel data cannot be found"]


def test_zeros_within_a_data_set_are_not_searched_again_and_again():
    class Counting(io.BytesIO):
        total = 0

        def read(self, count):
            data = super().read(count)
            self.total += len(data)
            return data

    file = Counting(dicom(PIXELS) + bytes(80_000) + implicit(0xFFFC, 0xFFFC, b"end!"))
    found = elements.read_data_set(file, transcode.open_dicom(file).header)
    assert found[0xFFFC_FFFC].value == b"end!"
    assert file.total < 10 * len(file.getvalue())


def test_too_many_elements_are_not_converted(monkeypatch):
    content = dicom(PIXELS, uid.DeflatedExplicitVRLittleEndian, ContentSequence=[item()] * 100)
    monkeypatch.setattr(elements, "_MAX_ELEMENTS", 100)
    with pytest.raises(UnsuitableError, match="too large to convert"):
        convert(content, syntaxes.EXPLICIT)


def test_icons_share_one_limit(monkeypatch):
    icon = compressed(PIXELS, uid.JPEGLossless, [jpeg_lossless(PIXELS[None], 1, 8)])
    icon = ITEM + icon[icon.index(b"\x28\0\2\0US") :] + ITEM_END

    def with_icons(count):
        return before_pixels(
            dicom(PIXELS), element_head(0x0088_0200, b"SQ", count * len(icon)) + icon * count
        )

    monkeypatch.setattr(transcode, "_ICON_BYTES", 2 * PIXELS.size)
    assert convert(with_icons(2), syntaxes.EXPLICIT).count(PIXELS.tobytes()) == 3
    with pytest.raises(UnsuitableError, match="too large to convert"):
        convert(with_icons(3), syntaxes.EXPLICIT)


def test_jpeg_lossless_with_too_few_bits_is_not_decoded():
    with pytest.raises(DamagedError, match="cut short"):
        jpeg.take_apart(resized(jpeg_lossless(PIXELS[None], 1, 8), 8000), 8000**2)


def test_no_library_gets_a_jpeg_far_larger_than_its_header_says(monkeypatch):
    for module in jpeg_xl, decoders:
        monkeypatch.setattr(module, "in_helper", lambda *_: pytest.fail("a library was called"))
    huge = resized(imagecodecs.jpeg8_encode(PIXELS), 65000)
    with pytest.raises(UnsuitableError, match="too large"):
        recode(cut_fragments(huge, []), FrameFormat(*PIXELS.shape, "|u1"))
    with pytest.raises(DamagedError, match="cannot be decoded"):
        decoders.decode_frame(huge, PIXELS.shape, decoders.Traits())
