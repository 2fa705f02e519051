"""The pack file: bookend, index, chunks, the index again, the bookend again."""

import hashlib
import itertools
import shutil
import struct
import zlib
from pathlib import Path
from typing import IO, NamedTuple

from medcomp.errors import DamagedError, NewerFormatError, cause_of
from medcomp.store.chunks import compress, expand
from medcomp.store.index import MAX_INDEX_BYTES, Index, pack_index, parse_index

SUFFIX = ".mcz"
MAGIC = b"\x89MCZ\r\n\x1a\n"
VERSION = 1

_KNOWN_FEATURES = 0  # a reader must refuse a pack with any other bit set
_FIELDS = struct.Struct("<8sHHIIQ")
_BOOKEND_BYTES = _FIELDS.size + 4


class _Bookend(NamedTuple):
    magic: bytes
    version: int
    features: int
    index_size: int
    index_crc32: int
    chunks_size: int

    def to_bytes(self) -> bytes:
        fields = _FIELDS.pack(*self)
        return fields + zlib.crc32(fields).to_bytes(4, "little")

    @property
    def pack_size(self) -> int:
        return 2 * (_BOOKEND_BYTES + self.index_size) + self.chunks_size


def write_pack(file: IO[bytes], index: Index, chunks: IO[bytes]) -> None:
    """`chunks` holds the stored bytes of the index's chunks, in order."""
    packed = compress(pack_index(index))
    chunks_size = sum(chunk.stored_size for chunk in index.chunks)
    bookend = _Bookend(MAGIC, VERSION, 0, len(packed), zlib.crc32(packed), chunks_size).to_bytes()
    file.write(bookend + packed)
    chunks.seek(0)
    shutil.copyfileobj(chunks, file, 1 << 20)
    file.write(packed + bookend)


class Pack:
    """A pack whose index was read. It keeps no file open, and threads may share it."""

    def __init__(self, path: Path) -> None:
        """Raises `DamagedError` if neither end of the pack gives an index."""
        self.path = path
        self.flaws: list[str] = []  # damage that costs no file
        self.size = path.stat().st_size
        ends = {}
        for end in ("start", "end"):
            try:
                ends[end] = self._read_end(at_start=end == "start")
            except DamagedError as error:
                self.flaws.append(f"the index at its {end} is damaged ({error})")
        if not ends:
            raise DamagedError("both copies of its index are damaged, or it is not a medcomp pack")
        bookend, packed = ends.get("start") or ends["end"]
        if self.size != bookend.pack_size:
            self.flaws.append(f"it has {self.size} bytes instead of {bookend.pack_size}")
        elif len(set(ends.values())) > 1:
            self.flaws.append("its two indexes differ")
        self.name = hashlib.sha256(packed).hexdigest()[:32]
        self.index = parse_index(expand(packed, MAX_INDEX_BYTES))
        first = (
            _BOOKEND_BYTES + len(packed) + (0 if "start" in ends else self.size - bookend.pack_size)
        )
        sizes = (chunk.stored_size for chunk in self.index.chunks)
        self._offsets = list(itertools.accumulate(sizes, initial=first))

    def read_chunk(self, number: int) -> bytes:
        """A chunk's stored bytes, checked against its checksum."""
        chunk = self.index.chunks[number]
        stored = self._read(self._offsets[number], chunk.stored_size)
        if zlib.crc32(stored) != chunk.crc32:
            raise DamagedError("it fails its checksum")
        return stored

    def _read_end(self, *, at_start: bool) -> tuple[_Bookend, bytes]:
        data = self._read(0 if at_start else self.size - _BOOKEND_BYTES, _BOOKEND_BYTES)
        bookend = _Bookend(*_FIELDS.unpack_from(data))
        if bookend.magic != MAGIC or bookend.to_bytes() != data:
            raise DamagedError("its header fails its checksum")
        if bookend.version != VERSION:
            raise NewerFormatError(f"pack version {bookend.version}")
        if bookend.features & ~_KNOWN_FEATURES:
            raise NewerFormatError(f"pack features {bookend.features:#x}")
        if bookend.index_size > MAX_INDEX_BYTES:
            raise DamagedError("it declares an impossible size")
        offset = _BOOKEND_BYTES if at_start else self.size - _BOOKEND_BYTES - bookend.index_size
        packed = self._read(offset, bookend.index_size)
        if zlib.crc32(packed) != bookend.index_crc32:
            raise DamagedError("it fails its checksum")
        return bookend, packed

    def _read(self, offset: int, length: int) -> bytes:
        if offset < 0 or offset + length > self.size:
            raise DamagedError("it is cut off")
        with self.path.open("rb") as file:
            try:
                file.seek(offset)
                data = file.read(length)
            except OSError as error:  # a bad sector costs only what lies on it
                raise DamagedError(f"reading it fails: {cause_of(error)}") from None
        if len(data) < length:
            raise DamagedError("it is cut off")
        return data
