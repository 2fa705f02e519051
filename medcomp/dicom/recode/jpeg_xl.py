"""Baseline JPEG through JPEG XL's reversible transcoding, whose way back the standard fixes."""

from medcomp.dicom.frames import UnsuitableError
from medcomp.dicom.helpers import CrashError, RefusalError, in_helper

_MAX_RESULT_BYTES = 1 << 28


def from_jpeg(codestream: bytes) -> bytes:
    return _ask("jpegxl_encode_jpeg", codestream)


def to_jpeg(transcoded: bytes) -> bytes:
    return _ask("jpegxl_decode_jpeg", transcoded)


def _ask(function: str, data: bytes) -> bytes:
    try:
        return in_helper(_transcode, function, data)
    except CrashError:
        raise UnsuitableError("the JPEG XL library crashed or hung") from None
    except RefusalError:
        raise UnsuitableError("JPEG XL refuses this JPEG, as it does all of 12 bits") from None


def _transcode(function: str, data: bytes) -> bytes:
    import imagecodecs

    result = bytes(getattr(imagecodecs, function)(data, numthreads=1))
    if len(result) > _MAX_RESULT_BYTES:
        raise ValueError
    return result
