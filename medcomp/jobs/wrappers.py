"""ZIP and tar files as sources. Their members are archived, and the wrapper itself is not."""

import hashlib
import io
import lzma
import os
import re
import stat
import tarfile
import threading
import time
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

from medcomp.errors import UsageError, cause_of
from medcomp.jobs.results import Problem, problem
from medcomp.jobs.sources import Source, clamp_time
from medcomp.store.index import MAX_PATH_BYTES, Kind, is_safe_path

ENDING = re.compile(r"(?<=[^.])\.(zip|tar|tgz|tbz2|txz|tar\.(gz|bz2|xz))$", re.IGNORECASE)
MAX_MEMBERS = 1_000_000
MAX_EXPANSION = 200  # times the wrapper's size
ALWAYS_ALLOWED_BYTES = 1 << 30

_UTF8_NAME = 0x800
_ENCRYPTED = 0x1
_UNREADABLE = (
    OSError,
    EOFError,
    KeyError,
    OverflowError,
    ValueError,
    RuntimeError,
    zipfile.BadZipFile,
    tarfile.TarError,
    zlib.error,
    lzma.LZMAError,
)


class _Listed(NamedTuple):
    name: bytes
    kind: Kind | None
    mode: int
    mtime: float
    size: int
    open: Callable[[], IO[bytes] | None]
    encrypted: bool = False


class _Window(io.RawIOBase):
    """One member's part of the spool, which threads share."""

    def __init__(self, member: "_Member") -> None:
        self._member = member
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._member.size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        member = self._member
        with _spool_lock:
            os.lseek(member.spool, member.start + self._position, os.SEEK_SET)
            data = os.read(member.spool, max(0, min(len(buffer), member.size - self._position)))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)


_spool_lock = threading.Lock()


@dataclass(slots=True, eq=False)
class _Member(Source):
    spool: int = -1  # a file descriptor, which can be pickled
    start: int = 0

    def open(self) -> io.BufferedReader:
        return io.BufferedReader(_Window(self))

    def sha256(self) -> bytes:
        return self.content

    def has_changed(self) -> bool:
        return False


def is_wrapper(source: Path) -> bool:
    return bool(ENDING.search(source.name)) and source.is_file()


def unwrap(wrapper: Path, root: bytes, spool: IO[bytes] | None) -> list[Source | Problem]:
    """The members, hashed. Their contents can be read only if a `spool` takes a copy."""
    status = wrapper.stat()
    allowance = max(ALWAYS_ALLOWED_BYTES, MAX_EXPANSION * status.st_size)
    members: dict[bytes, Source] = {}
    problems = []
    try:
        for number, listed in enumerate(_list(wrapper)):
            allowance -= listed.size
            if allowance < 0 or number >= MAX_MEMBERS:
                raise UsageError(
                    f"{wrapper}: it expands to over {MAX_EXPANSION} times its size or "
                    f"{MAX_MEMBERS:,} members; if you trust it, unpack it and archive the folder"
                )
            location = f"{wrapper}/{os.fsdecode(listed.name)}"
            if cause := _add(members, listed, location, root, spool):
                problems.append(problem(location, cause))
    except UsageError:
        raise
    except _SpoolError as error:
        raise UsageError(f"{wrapper}: the store has no room to unpack it: {error}") from None
    except _UNREADABLE:
        if not members:
            raise UsageError(
                f"{wrapper}: it cannot be read as ZIP or tar; archive its folder to keep it whole"
            ) from None
        problems.append(problem(wrapper, "is damaged or cut short, so later members are missing"))
    for path in list(members):
        while len(path := path.rpartition(b"/")[0]) >= len(root) and path not in members:
            members[path] = _Member(
                str(wrapper), path, Kind.FOLDER, 0o755, status.st_mtime_ns, 0, "", False
            )
    for path, member in members.items():
        member.parent = members.get(path.rpartition(b"/")[0])
    return [*members.values(), *problems]


class _SpoolError(Exception):
    pass


def _add(
    members: dict[bytes, Source],
    listed: _Listed,
    location: str,
    root: bytes,
    spool: IO[bytes] | None,
) -> str | None:
    """Add one member, or say why not."""
    path = b"/".join([root, *(part for part in listed.name.split(b"/") if part not in (b"", b"."))])
    if not is_safe_path(path) or (path == root and listed.kind != Kind.FOLDER):
        return "has a name that leads outside the export or cannot be stored"
    if listed.kind is None:
        return "is a pipe or device, which a store cannot hold"
    if listed.encrypted:
        return "is encrypted; unpack it and archive the folder"
    mtime_ns = clamp_time(round(listed.mtime * 1e6) * 1000)
    member = _Member(location, path, listed.kind, listed.mode, mtime_ns, 0, "", False)
    try:
        if listed.kind != Kind.FOLDER:
            _take_content(member, listed, spool)
    except _UNREADABLE:
        return "is damaged, or compressed in an unknown way"
    first = members.setdefault(path, member)
    if (first.kind, first.content) != (member.kind, member.content):
        return "repeats the name of a different member, which was archived"
    return None


def _take_content(member: _Member, listed: _Listed, spool: IO[bytes] | None) -> None:
    file, digest = listed.open(), hashlib.sha256()
    if file is None:
        raise ValueError
    with file:
        if member.kind == Kind.LINK:
            member.content = file.read(MAX_PATH_BYTES).partition(b"\0")[0]
            return
        if spool:
            member.spool, member.start = spool.fileno(), spool.seek(0, os.SEEK_END)
        while block := file.read(1 << 20):
            digest.update(block)
            member.size += len(block)
            try:
                if spool:
                    spool.write(block)
                    spool.flush()
            except OSError as error:
                raise _SpoolError(cause_of(error)) from None
    member.content = digest.digest()


def _list(wrapper: Path) -> Iterator[_Listed]:
    return _list_zip(wrapper) if wrapper.suffix.lower() == ".zip" else _list_tar(wrapper)


def _list_zip(wrapper: Path) -> Iterator[_Listed]:
    with zipfile.ZipFile(wrapper) as file:
        for info in file.infolist():
            text = info.filename.replace("\\", "/") if info.create_system == 0 else info.filename
            mode = info.external_attr >> 16
            kind = (
                Kind.FOLDER
                if text.endswith("/")
                else Kind.LINK
                if stat.S_ISLNK(mode)
                else Kind.FILE
            )
            yield _Listed(
                text.encode(
                    "utf-8" if info.flag_bits & _UTF8_NAME or not _is_cp437(text) else "cp437"
                ),
                kind,
                stat.S_IMODE(mode) or (0o755 if kind == Kind.FOLDER else 0o644),
                time.mktime((*info.date_time, 0, 0, -1)),
                info.file_size,
                partial(file.open, info),
                bool(info.flag_bits & _ENCRYPTED),
            )


def _is_cp437(text: str) -> bool:
    return text.encode("cp437", "replace").decode("cp437") == text


def _list_tar(wrapper: Path) -> Iterator[_Listed]:
    # A damaged header would otherwise pass for the end, and hide every member after it.
    with tarfile.open(wrapper, tarinfo=_StrictInfo) as file:
        sizes: dict[str, int] = {}
        for info in file:
            kind = (
                Kind.FILE if info.isreg() or info.islnk() else Kind.FOLDER if info.isdir() else None
            )
            content: Callable[[], IO[bytes] | None] = partial(file.extractfile, info)
            if info.issym():
                kind, content = Kind.LINK, partial(io.BytesIO, os.fsencode(info.linkname))
            size = sizes.get(os.path.normpath(info.linkname), 0) if info.islnk() else info.size
            sizes[os.path.normpath(info.name)] = size
            yield _Listed(
                os.fsencode(info.name),
                kind,
                stat.S_IMODE(info.mode),
                info.mtime,
                max(size, 0),
                content,
            )
        while file.fileobj and file.fileobj.read(1 << 20):  # reaches the compression's checksum
            pass


class _StrictInfo(tarfile.TarInfo):
    @classmethod
    def frombuf(cls, buf: bytes | bytearray, encoding: str, errors: str) -> Any:
        try:
            return super().frombuf(buf, encoding, errors)
        except tarfile.HeaderError:
            if buf == bytes(tarfile.BLOCKSIZE):  # the true end
                raise
            raise tarfile.ReadError from None
