import io
import struct
import sys

import imagecodecs
import numpy as np
import pydicom
import pytest
from pydicom import uid
from pydicom.encaps import generate_frames, parse_basic_offsets
from pydicom.pixels.utils import get_j2k_parameters

from benchmarks.way_out import independent_pixels
from medcomp.dicom import helpers, syntaxes, transcode
from medcomp.dicom.frames import UnsuitableError
from medcomp.dicom.opened import open_dicom
from medcomp.dicom.pixels import stored_values
from medcomp.errors import DamagedError
from medcomp.jobs.export.targets import SYNTAXES
from tests.dicom.codestreams import jpeg_lossless
from tests.images import before_pixels, compressed, dicom, implicit, item, tissue
from tests.tools import needs

BIG, IMPLICIT = uid.ExplicitVRBigEndian, uid.ImplicitVRLittleEndian
GREY, SIGNED = tissue((3, 21, 19)), tissue((21, 19), dtype=np.int16)
RGB = np.moveaxis(tissue((3, 21, 19), dtype=np.uint8), 0, -1).copy()
NOISE = np.random.default_rng(0).integers(0, 1 << 16, (21, 19), np.uint16)
TWELVE = {"BitsStored": 12, "HighBit": 11}
PLANAR = {"PlanarConfiguration": 1, "PixelData": np.moveaxis(RGB, -1, 0).tobytes()}

SOURCES = {
    "multi-frame": (GREY, dicom(GREY, **TWELVE)),
    "signed": (SIGNED, dicom(SIGNED, **TWELVE)),
    "sign not extended": (SIGNED, dicom(SIGNED & 0xFFF, **TWELVE)),
    "big-endian": (SIGNED, dicom(SIGNED, BIG)),
    "implicit": (GREY, dicom(GREY, IMPLICIT)),
    "deflated": (GREY, dicom(GREY, uid.DeflatedExplicitVRLittleEndian)),
    "noise": (NOISE, dicom(NOISE)),
    "8 bits in 16": (GREY >> 4, dicom(GREY >> 4, BitsStored=8, HighBit=7)),
    "planar": (RGB, dicom(RGB, colour=True, **PLANAR)),
    "JPEG Lossless": (
        GREY[0],
        compressed(GREY[0], uid.JPEGLosslessSV1, [jpeg_lossless(GREY[:1])], 100),
    ),
}


def convert(content, syntax):
    transcode.transcode(open_dicom(io.BytesIO(content)), syntax, out := io.BytesIO())
    return out.getvalue()


def read(content):
    return pydicom.dcmread(io.BytesIO(content))


@needs("dcmdjpls", "gdcmraw")
@pytest.mark.parametrize("target", SYNTAXES)
@pytest.mark.parametrize("kind", SOURCES)
def test_an_independent_reader_gets_the_sources_pixels(tmp_path, kind, target):
    pixels, content = SOURCES[kind]
    (tmp_path / "out").write_bytes(converted := convert(content, SYNTAXES[target]))
    assert np.array_equal(independent_pixels(tmp_path / "out"), pixels)
    assert read(converted).file_meta.TransferSyntaxUID == SYNTAXES[target]
    assert read(converted).SOPInstanceUID == read(content).SOPInstanceUID


@pytest.mark.parametrize("syntax", [syntaxes.JPEG_2000, syntaxes.HTJ2K])
@pytest.mark.parametrize("kind", ["multi-frame", "signed"])
def test_a_codestream_has_the_headers_precision_and_sign(kind, syntax):
    frame = next(generate_frames(read(convert(SOURCES[kind][1], syntax)).PixelData))
    found = get_j2k_parameters(frame)
    assert (found["precision"], found["is_signed"]) == (12, kind == "signed")
    if syntax == syntaxes.HTJ2K:  # the export itself is checked with OpenJPEG, and this is OpenJPH
        assert np.array_equal(
            imagecodecs.htj2k_decode(frame), SOURCES[kind][0].reshape(-1, 21, 19)[0]
        )


@pytest.mark.parametrize("syntax", [BIG, IMPLICIT, uid.ExplicitVRLittleEndian])
def test_every_attribute_keeps_its_value(syntax):
    order = "<" if syntax.is_little_endian else ">"
    table = item(LUTDescriptor=[2, 0, 16])
    table.add_new("LUTData", "OW", struct.pack(f"{order}2H", 1, 258))
    elements = {
        "SpecificCharacterSet": "ISO_IR 192",
        "StudyDescription": b"not UTF-8: \xe9",
        "SliceThickness": "1.500",
        "FrameIncrementPointer": 0x0018_1063,
        "DiffusionBValue": 0.25,
        "VOILUTSequence": [table],
    }
    source = read(dicom(SIGNED, syntax, **elements))
    source.add_new("PixelPaddingValue", "SS", -2000)
    source.private_block(0x0009, "MAKER", create=True).add_new(1, "OB", b"\1\2\3\4")
    source.private_block(0x7FE1, "LAST", create=True).add_new(1, "OB", b"\5\6")
    source.save_as(file := io.BytesIO())
    content = convert(file.getvalue(), syntaxes.JPEG_LS)
    result = read(content)
    assert b"not UTF-8: \xe9" in content
    assert result.keys() == source.keys()
    assert (str(result.SliceThickness), result.DiffusionBValue) == ("1.500", 0.25)
    assert (result.FrameIncrementPointer, result.PixelPaddingValue) == (0x0018_1063, -2000)
    assert result.VOILUTSequence[0].LUTData == b"\1\0\2\1"
    assert (result[0x0009_1001].value, result[0x7FE1_1001].value) == (b"\1\2\3\4", b"\5\6")


def test_a_private_sequence_of_unknown_vr_survives():
    inner = implicit(0xFFFE, 0xE000, implicit(0x0010, 0x0020, b"ID")) + implicit(0xFFFE, 0xE0DD)
    content = before_pixels(dicom(SIGNED), b"\x29\0\x01\x10UN\0\0\xff\xff\xff\xff" + inner)
    for syntax in (syntaxes.EXPLICIT, syntaxes.IMPLICIT):
        assert read(convert(content, syntax))[0x0029_1001][0].PatientID == "ID"


def test_offset_tables_lead_to_the_frames(monkeypatch):
    basic = read(convert(dicom(GREY), syntaxes.JPEG_LS))
    monkeypatch.setattr(transcode, "_BASIC_TABLE_BYTES", 100)
    extended = read(content := convert(dicom(GREY), syntaxes.JPEG_LS))
    assert (len(parse_basic_offsets(basic.PixelData)), parse_basic_offsets(extended.PixelData)) == (
        3,
        [],
    )
    tables = extended.ExtendedOffsetTable, extended.ExtendedOffsetTableLengths
    for dataset, given in ((basic, None), (extended, tables)):
        frames = generate_frames(dataset.PixelData, extended_offsets=given)
        assert np.array_equal(list(map(imagecodecs.jpegls_decode, frames)), GREY)
    assert "ExtendedOffsetTable" not in read(convert(content, syntaxes.EXPLICIT))


def test_a_compressed_icon_is_expanded():
    small = RGB[:8, :8, 0].copy()
    icon = read(compressed(small, uid.JPEGLSLossless, [imagecodecs.jpegls_encode(small)]))
    frames = [imagecodecs.jpegls_encode(NOISE)]
    source = read(compressed(NOISE, uid.JPEGLSLossless, frames))
    source.IconImageSequence = [icon[0x0028_0000:]]
    source.save_as(file := io.BytesIO())
    result = read(convert(file.getvalue(), syntaxes.JPEG_2000))
    assert result.IconImageSequence[0].PixelData == small.tobytes()


def test_a_lossy_source_is_marked_and_its_colours_become_rgb():
    frame = imagecodecs.jpeg8_encode(RGB)
    elements = {"colour": True, "LossyImageCompressionRatio": 7}
    ybr = {"PhotometricInterpretation": "YBR_FULL_422"}
    content = compressed(RGB, uid.JPEGBaseline8Bit, [frame], **elements | ybr)
    result = read(convert(content, syntaxes.EXPLICIT))
    assert (result.LossyImageCompression, result.LossyImageCompressionRatio) == ("01", 7)
    assert result.PhotometricInterpretation == "RGB"
    assert np.array_equal(result.pixel_array, imagecodecs.jpeg8_decode(frame))
    assert "LossyImageCompression" not in read(convert(dicom(GREY), syntaxes.JPEG_2000))
    with pytest.raises(UnsuitableError, match="disagree"):
        convert(compressed(RGB, uid.JPEGBaseline8Bit, [frame], **elements), syntaxes.EXPLICIT)


def test_halved_chrominance_is_repeated():
    elements = {"PhotometricInterpretation": "YBR_FULL_422", "PixelData": bytes([1, 2, 3, 4])}
    result = read(convert(dicom(RGB[:1, :2], colour=True, **elements), syntaxes.JPEG_LS))
    assert result.PhotometricInterpretation == "YBR_FULL"
    frame = next(generate_frames(result.PixelData))
    assert imagecodecs.jpegls_decode(frame).tolist() == [[[1, 3, 4], [2, 3, 4]]]


def test_1_bit_frames_share_bytes_again():
    masks = (GREY > 500).astype(np.uint8)
    frames = [imagecodecs.jpeg2k_encode(mask, codecformat="j2k") for mask in masks]
    bits = {"BitsAllocated": 1, "BitsStored": 1, "HighBit": 0}
    result = read(
        convert(compressed(masks, uid.JPEG2000Lossless, frames, **bits), syntaxes.EXPLICIT)
    )
    assert np.array_equal(result.pixel_array, masks)


@pytest.mark.parametrize("by_word", [False, True])
def test_big_endian_32_bit_samples_in_both_conventions(by_word):
    dose = np.concatenate([np.zeros((700, 21, 19), np.uint32), GREY.astype(np.uint32) * 1000])
    data = dose.view("<u2").byteswap() if by_word else dose.byteswap()
    content = dicom(dose, BIG, PixelData=data.tobytes())
    assert np.array_equal(read(convert(content, syntaxes.EXPLICIT)).pixel_array, dose)


FLOATS = {"PixelData": None, "FloatPixelData": GREY.astype(">f4").tobytes()}


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (dicom(GREY | 0x8000, BIG, **TWELVE), "above Bits Stored"),
        (dicom(NOISE.view(np.int16), BIG, **TWELVE), "above Bits Stored"),
        (dicom(GREY << 4, BIG, BitsStored=12), "lowest bit"),
        (dicom(GREY.astype(np.uint32), BIG), "32-bit"),
        (dicom(GREY.astype(np.uint32), BIG, **FLOATS), "floating"),
        (dicom(GREY, BIG, NumberOfFrames=2), "more pixels"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_compression_would_lose_is_refused_but_stays_whole_uncompressed(content, reason):
    with pytest.raises(UnsuitableError, match=reason):
        convert(content, syntaxes.JPEG_2000)
    before, after = (
        dataset.get("PixelData") or dataset.FloatPixelData
        for dataset in (read(content), read(convert(content, syntaxes.EXPLICIT)))
    )
    size = read(content).BitsAllocated // 8
    assert np.array_equal(np.frombuffer(before, f">u{size}"), np.frombuffer(after, f"<u{size}"))


@pytest.mark.parametrize(
    "content",
    [
        dicom(GREY)[:-10],
        dicom(GREY, NumberOfFrames=4),
        dicom(GREY, uid.DeflatedExplicitVRLittleEndian)[:-10],
        compressed(
            RGB[..., 0], uid.JPEGBaseline8Bit, [imagecodecs.jpeg8_encode(RGB[..., 0].copy())[:-30]]
        ),
        compressed(NOISE, uid.JPEGLSLossless, [imagecodecs.jpegls_encode(NOISE[1:])]),
        compressed(NOISE, uid.JPEGLosslessSV1, [jpeg_lossless(NOISE[None])[:-50]]),
    ],
    ids=range(6),
)
def test_missing_pixels_are_never_made_up(content):
    with pytest.raises(DamagedError):
        convert(content, syntaxes.JPEG_2000)


def test_a_frame_that_comes_back_differently_is_noticed(monkeypatch):
    encode = transcode.encode_frame
    monkeypatch.setattr(transcode, "encode_frame", lambda values, *how: encode(values | 1, *how))
    with pytest.raises(UnsuitableError, match="read back"):
        convert(dicom(GREY), syntaxes.JPEG_LS)


def test_a_decoder_that_crashes_costs_only_the_file(monkeypatch):
    content = convert(dicom(GREY), syntaxes.JPEG_2000)
    with monkeypatch.context() as patch:
        patch.setattr(helpers, "_COMMAND", [sys.executable, "-c", "import os; os._exit(139)"])
        patch.setattr(helpers, "_idle", [])
        with pytest.raises(DamagedError, match="crash"):
            convert(content, syntaxes.EXPLICIT)
    assert np.array_equal(stored_values(content, "name"), GREY)
