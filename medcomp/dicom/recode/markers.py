"""The marker segments of JPEG (ITU-T T.81 annex B) and JPEG-LS (T.87 annex C)."""

import struct
from collections.abc import Iterator
from dataclasses import dataclass, field

from medcomp.dicom.frames import UnsuitableError
from medcomp.errors import DamagedError

BASELINE = (0xC0, 0xC1, 0xC2)  # with the extended and progressive Huffman processes
LOSSLESS, JPEG_LS = 0xC3, 0xF7

_HUFFMAN, _START, _END, _SCAN, _RESTART_INTERVAL, _PRESETS = 0xC4, 0xD8, 0xD9, 0xDA, 0xDD, 0xF8
_FRAMES = {*range(0xC0, 0xD0), JPEG_LS} - {_HUFFMAN, 0xC8, 0xCC}
_MAX_SEGMENTS = 4096


@dataclass
class Parameters:
    """What the segments so far have said."""

    process: int = 0
    precision: int = 0
    height: int = 0
    width: int = 0
    components: bytes = b""  # their identifiers
    huffman: dict[int, bytes] = field(default_factory=dict)  # 16 counts, then the symbols
    presets: tuple[int, ...] = (0, 0, 0, 0, 0)  # JPEG-LS: MAXVAL, T1, T2, T3, RESET; 0 for default
    restart_interval: int = 0
    # The scan that follows.
    planes: list[int] = field(default_factory=list)
    tables: list[int] = field(default_factory=list)
    selector: int = 0  # the predictor, or JPEG-LS's NEAR
    interleave: int = 0
    point_transform: int = 0

    def read_to_scan(self, data: bytes, position: int) -> int | None:
        """Take in segments up to a scan's header. Returns where its data starts, if one follows."""
        try:
            for marker, body, end in segments(data, position):
                if marker == _SCAN:
                    self._read_scan(body)
                    return end
                self._read_other(marker, body)
        except (struct.error, IndexError, ValueError):
            raise DamagedError("a JPEG header is invalid") from None
        return None

    def _read_other(self, marker: int, body: bytes) -> None:
        if marker in _FRAMES:
            if self.process:
                raise UnsuitableError("a JPEG process that is not recoded")
            self.process, self.components = marker, body[6::3]
            self.precision, self.height, self.width = struct.unpack_from(">BHH", body)
            if len(set(body[7::3])) > 1 or (len(self.components) > 1 and body[7] != 0x11):
                raise UnsuitableError("subsampled lossless JPEG is not recoded")
        elif marker == _HUFFMAN:
            while body:
                end = 17 + sum(body[1:17])
                self.huffman[body[0]], body = body[1:end], body[end:]
        elif marker == _RESTART_INTERVAL:
            self.restart_interval = int.from_bytes(body[:4], "big")
        elif marker == _PRESETS and body[0] == 1:
            self.presets = struct.unpack_from(">5H", body, 1)

    def _read_scan(self, body: bytes) -> None:
        end = 1 + 2 * body[0]
        self.planes = [self.components.index(component) for component in body[1:end:2]]
        self.tables = [selectors >> 4 for selectors in body[2:end:2]]
        self.selector, self.interleave, self.point_transform = (
            body[end],
            body[end + 1],
            body[end + 2] & 15,
        )
        sizes = 2 <= self.precision <= 16 and self.height and self.width
        if not sizes or not 1 <= len(self.planes) <= len(self.components) <= 4:
            raise ValueError


def first_frame_marker(data: bytes) -> int:
    return _first_frame(data)[0]


def first_frame_pixels(data: bytes) -> int:
    body = _first_frame(data)[1]
    return int.from_bytes(body[1:3], "big") * int.from_bytes(body[3:5], "big")


def _first_frame(data: bytes) -> tuple[int, bytes]:
    for marker, body, _ in segments(data, 0):
        if marker in _FRAMES:
            return marker, body
    raise DamagedError("the JPEG has no frame header")


def segments(data: bytes, position: int) -> Iterator[tuple[int, bytes, int]]:
    """Each segment's marker, body and end, until the image ends or something else comes."""
    for _ in range(_MAX_SEGMENTS):
        head = data[position : position + 4]
        if len(head) < 4 or head[0] != 0xFF or head[1] == _END:
            return
        if head[1] in (0xFF, _START):  # a fill byte, or a marker without a body
            position += 1 if head[1] == 0xFF else 2
            continue
        end = position + 2 + int.from_bytes(head[2:], "big")
        yield head[1], data[position + 4 : end], end
        position = end
