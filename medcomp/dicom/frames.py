"""Where a frame lies in its file, and how its bytes are laid out."""

from typing import NamedTuple

from medcomp.dicom.order import Place

BITS = "bit"  # eight samples to a byte, the first in the lowest bit
SWAPPED_BYTES = "swapped"  # 8-bit samples in big-endian words, so each pair is reversed
SAMPLE_BITS = {BITS: 1, SWAPPED_BYTES: 8, "|u1": 8, "|i1": 8} | dict.fromkeys(
    ["<u2", "<i2", ">u2", ">i2"], 16
)


class FrameFormat(NamedTuple):
    """Colour channels, and the 16-bit words of wider samples, are planes."""

    height: int
    width: int
    dtype: str  # a key of SAMPLE_BITS
    planes: int = 1
    interleaved: bool = False  # by pixel; otherwise plane follows plane

    @property
    def signed(self) -> bool:
        return self.dtype[1:] in ("i1", "i2")

    @property
    def samples(self) -> int:
        return self.planes * self.height * self.width

    @property
    def size(self) -> int:
        """In whole bytes. Bits that are left over belong to the skeleton."""
        return self.samples * SAMPLE_BITS[self.dtype] // 8


class Frame(NamedTuple):
    offset: int
    length: int  # in the file; for a compressed frame, of its items with their headers
    format: FrameFormat  # for a compressed frame, as far as the header can be believed
    place: Place


class UnsuitableError(Exception):
    """Why pixels stay bytes. The message is one of a few fixed phrases."""
