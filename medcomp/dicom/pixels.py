"""Pixel values as people use them. Restoring and lossless archiving never come here."""

from collections.abc import Callable
from typing import Any

import imagecodecs
import numpy as np
import pydicom
from pydicom import uid
from pydicom.encaps import generate_frames

from medcomp.coding.kernel import Array
from medcomp.dicom.datasets import read_dataset, syntax_of
from medcomp.dicom.quiet import quietly
from medcomp.errors import UsageError

_DECODER_NAMES = {
    **dict.fromkeys(uid.JPEGTransferSyntaxes, "jpeg_decode"),
    **dict.fromkeys([uid.JPEGLossless, uid.JPEGLosslessSV1], "jpegsof3_decode"),
    **dict.fromkeys(uid.JPEGLSTransferSyntaxes, "jpegls_decode"),
    **dict.fromkeys(uid.JPEG2000TransferSyntaxes, "jpeg2k_decode"),
}


def stored_values(content: bytes, name: str) -> Array:
    """A file's frames before rescaling, as [frame, row, column], and [channel] for colour."""
    try:
        with quietly:
            return _decode(read_dataset(content))
    except Exception as error:  # decoders raise all sorts, and their messages may quote headers
        raise UsageError(f"{name}: its pixels cannot be decoded ({type(error).__name__})") from None


def _decode(dataset: pydicom.Dataset) -> Array:
    dataset.file_meta.TransferSyntaxUID = syntax_of(dataset)
    channels = int(dataset.get("SamplesPerPixel") or 1)
    shape = (-1, dataset.Rows, dataset.Columns, *([channels] if channels > 1 else []))
    if name := _DECODER_NAMES.get(dataset.file_meta.TransferSyntaxUID):
        values = _decode_codestreams(dataset, getattr(imagecodecs, name))
    else:
        values = dataset.pixel_array
    return values.reshape(shape).astype(values.dtype.newbyteorder("="), copy=False)


def _decode_codestreams(dataset: pydicom.Dataset, decode: Callable[[bytes], Any]) -> Array:
    count = int(dataset.get("NumberOfFrames") or 1)
    values = np.stack(
        [decode(f) for f in generate_frames(dataset.PixelData, number_of_frames=count)]
    )
    size = max(values.itemsize, dataset.BitsAllocated // 8)
    spare = 8 * size - dataset.BitsStored
    values = values.astype(f"{'i' if dataset.get('PixelRepresentation') else 'u'}{size}")
    extended: Array = values << spare >> spare  # JPEG codestreams do not carry the sign
    return extended
