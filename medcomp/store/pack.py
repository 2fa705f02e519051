"""The pack file: bookend, index, chunks, the index again, the bookend again, and any parity."""

import hashlib
import itertools
import re
import struct
import zlib
from collections.abc import Iterable
from typing import IO, NamedTuple

from medcomp.errors import DamagedError, NewerFormatError
from medcomp.store import parity
from medcomp.store.chunks import compress, expand
from medcomp.store.index import MAX_INDEX_BYTES, Index, Kind, pack_index, parse_index
from medcomp.store.storage import Blob

SUFFIX = ".mcz"
MAGIC = b"\x89MCZ\r\n\x1a\n"
VERSION = 1
FINGERPRINT_DIGITS = 20

_KNOWN_FEATURES = 0  # a reader must refuse a pack with any other bit set
_FIELDS = struct.Struct("<8sHHHIIQ")
_BOOKEND_BYTES = _FIELDS.size + 4
_DIGEST_DIGITS = 32


class _Bookend(NamedTuple):
    magic: bytes
    version: int
    features: int
    parity_share: int
    index_size: int
    index_crc32: int
    chunks_size: int

    def to_bytes(self) -> bytes:
        return parity.sealed(_FIELDS.pack(*self))

    @property
    def body_size(self) -> int:
        return 2 * (_BOOKEND_BYTES + self.index_size) + self.chunks_size

    @property
    def layout(self) -> parity.Layout | None:
        return parity.Layout.of(self.body_size, self.parity_share) if self.parity_share else None

    @property
    def pack_size(self) -> int:
        return layout.size if (layout := self.layout) else self.body_size


def write_pack(file: IO[bytes], index: Index, chunks: Iterable[bytes], parity_share: int) -> None:
    """`chunks` are the stored bytes of the index's chunks, in order but cut anywhere."""
    packed = compress(pack_index(index))
    size = sum(chunk.stored_size for chunk in index.chunks)
    bookend = _Bookend(MAGIC, VERSION, 0, parity_share, len(packed), zlib.crc32(packed), size)
    _write(file, bookend, packed, chunks)


def _write(file: IO[bytes], bookend: _Bookend, packed: bytes, chunks: Iterable[bytes]) -> None:
    file.write(bookend.to_bytes() + packed)
    file.writelines(chunks)
    file.write(packed + bookend.to_bytes())
    if layout := bookend.layout:
        parity.append_parity(file, layout)


def fingerprint(versions: Iterable[tuple[bytes, Kind, bytes]]) -> str:
    """Of paths, kinds and contents. It starts a pack's name, and so outlives the pack."""
    digest = hashlib.sha256()
    for path, kind, content in sorted(versions):
        digest.update(hashlib.sha256(path + bytes([0, kind]) + content).digest())
    return digest.hexdigest()[:FINGERPRINT_DIGITS]


def digest_in(name: str) -> str | None:
    """The digest after which a pack is named, unless somebody renamed it."""
    found = re.fullmatch(rf"(?:.*/)?([0-9a-f]{{{_DIGEST_DIGITS}}})\{SUFFIX}", name)
    return found[1] if found else None


class Pack:
    """A pack whose index was read. It keeps no file open, and threads may share it."""

    def __init__(self, blob: Blob) -> None:
        """Raises `DamagedError` if neither end of the pack gives an index."""
        self.blob = blob
        self.size = blob.size
        self.flaws: list[str] = []  # damage that costs no file
        start = self._try_end("start", 0)
        if start:
            body_end = start[0].body_size
        else:
            layout = parity.layout_at_end(blob)
            body_end = self.size - (layout.size - layout.body if layout else 0)
        end = self._try_end("end", body_end - _BOOKEND_BYTES)
        if not (either := start or end):
            raise DamagedError("both copies of its index are damaged, or it is not a medcomp pack")
        self._bookend, self._packed = either
        if self.size != self._bookend.pack_size:
            self.flaws.append(f"it has {self.size} bytes instead of {self._bookend.pack_size}")
        elif start and end and start != end:
            self.flaws.append("its two indexes differ")
        self.index = parse_index(expand(self._packed, MAX_INDEX_BYTES))
        self.digest = (
            fingerprint((entry.path, entry.kind, entry.content) for entry in self.index.entries)
            + hashlib.sha256(self._packed).hexdigest()
        )[:_DIGEST_DIGITS]
        first = _BOOKEND_BYTES + len(self._packed) + body_end - self._bookend.body_size
        sizes = (chunk.stored_size for chunk in self.index.chunks)
        self._offsets = list(itertools.accumulate(sizes, initial=first))
        if self._offsets[-1] - first != self._bookend.chunks_size:
            raise DamagedError("its index and its header disagree on its size")

    @property
    def name(self) -> str:
        """Its place in a store."""
        return f"packs/{self.digest[:2]}/{self.digest}{SUFFIX}"

    @property
    def parity_share(self) -> int:
        return self._bookend.parity_share

    def every_flaw(self) -> list[str]:
        """Like `flaws`, but this reads the parity too."""
        layout = self._bookend.layout
        if layout and self.size == layout.size and not parity.is_sound(self.blob, layout):
            return [*self.flaws, "its parity is damaged"]
        return self.flaws

    def read_chunk(self, number: int) -> bytes:
        """A chunk's stored bytes, checked against its checksum."""
        chunk = self.index.chunks[number]
        stored = self._read(self._offsets[number], chunk.stored_size)
        if zlib.crc32(stored) != chunk.crc32:
            raise DamagedError("it fails its checksum")
        return stored

    def write_again(self, file: IO[bytes]) -> None:
        """The very bytes that were first written. Raises `DamagedError` if a chunk is lost."""
        chunks = map(self.read_chunk, range(len(self.index.chunks)))
        _write(file, self._bookend, self._packed, chunks)

    def _try_end(self, end: str, offset: int) -> tuple[_Bookend, bytes] | None:
        try:
            return self._read_end(offset, at_start=end == "start")
        except DamagedError as error:
            self.flaws.append(f"the index at its {end} is damaged ({error})")
            return None

    def _read_end(self, offset: int, *, at_start: bool) -> tuple[_Bookend, bytes]:
        data = self._read(offset, _BOOKEND_BYTES)
        bookend = _Bookend(*_FIELDS.unpack_from(data))
        if bookend.magic != MAGIC or bookend.to_bytes() != data:
            raise DamagedError("its header fails its checksum")
        if bookend.version != VERSION:
            raise NewerFormatError(f"pack version {bookend.version}")
        if bookend.features & ~_KNOWN_FEATURES:
            raise NewerFormatError(f"pack features {bookend.features:#x}")
        if bookend.index_size > MAX_INDEX_BYTES or bookend.parity_share > parity.WHOLE:
            raise DamagedError("it declares an impossible size")
        offset += _BOOKEND_BYTES if at_start else -bookend.index_size
        packed = self._read(offset, bookend.index_size)
        if zlib.crc32(packed) != bookend.index_crc32:
            raise DamagedError("it fails its checksum")
        return bookend, packed

    def _read(self, offset: int, length: int) -> bytes:
        data = self.blob.read(offset, length) if 0 <= offset <= self.size - length else b""
        if len(data) < length:
            raise DamagedError("it is cut off")
        return data
