"""Walks a source tree and reads its files. Links are never followed."""

import contextlib
import hashlib
import io
import os
import stat
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from medcomp.dicom.instance import Instance
from medcomp.errors import cause_of
from medcomp.jobs.results import Problem, problem
from medcomp.store.index import Kind

_KINDS = {stat.S_IFREG: Kind.FILE, stat.S_IFDIR: Kind.FOLDER, stat.S_IFLNK: Kind.LINK}
# A file that was swapped for a link or a pipe since the walk must not be followed or waited for.
_OPEN_FLAGS = getattr(os, "O_NOFOLLOW", 0) | getattr(os, "O_NONBLOCK", 0)
_SECOND = 10**9
_LATEST_TIME = (1 << 63) - 1


@dataclass(slots=True, eq=False)
class Source:
    location: str
    path: bytes  # in the store
    kind: Kind
    mode: int
    mtime_ns: int
    size: int
    signature: str  # changes whenever the content does, even if size and mtime are kept
    settled: bool  # a later write would be sure to change the signature
    content: bytes = b""  # a link's target, or a file's SHA-256 once it is known
    instance: Instance | None = None

    def open(self) -> io.BufferedReader:
        return open(
            self.location, "rb", opener=lambda path, flags: os.open(path, flags | _OPEN_FLAGS)
        )

    def sha256(self) -> bytes:
        with self.open() as file:
            return hashlib.file_digest(file, "sha256").digest()

    def read(self, offset: int, length: int) -> bytes:
        """A failed or short read gives zeros, and the read-back check then names the file."""
        with contextlib.suppress(OSError), self.open() as file:
            file.seek(offset)
            return file.read(length).ljust(length, b"\0")
        return bytes(length)

    def has_changed(self) -> bool:
        try:
            return _signature(os.lstat(self.location)) != self.signature
        except OSError:
            return True


def walk(source: Path, name: bytes) -> Iterator[Source | Problem]:
    """Everything in the tree, each folder before its contents."""
    pending = [(os.path.realpath(source), name)]
    while pending:
        location, path = pending.pop()
        try:
            found = _look_at(location, path)
            yield found
            if isinstance(found, Source) and found.kind == Kind.FOLDER:
                for child in sorted(os.listdir(location), reverse=True):
                    pending.append(
                        (os.path.join(location, child), path + b"/" + os.fsencode(child))
                    )
        except OSError as error:
            yield unreadable(location, error)


def clamp_time(nanoseconds: int) -> int:
    return min(max(nanoseconds, -_LATEST_TIME), _LATEST_TIME)


def unreadable(location: str, error: OSError) -> Problem:
    return problem(location, f"cannot be read: {cause_of(error)}")


def _look_at(location: str, path: bytes) -> Source | Problem:
    now, status = time.time_ns(), os.lstat(location)
    kind = _KINDS.get(stat.S_IFMT(status.st_mode))
    if kind is None:
        return problem(location, "is a pipe, socket or device, which a store cannot hold")
    # Two writes within one tick of the file system's clock leave the same times.
    tick = _SECOND // 50 if status.st_ctime_ns % (_SECOND // 100) else 2 * _SECOND
    return Source(
        location=location,
        path=path,
        kind=kind,
        mode=stat.S_IMODE(status.st_mode),
        mtime_ns=clamp_time(status.st_mtime_ns),
        size=status.st_size if kind == Kind.FILE else 0,
        signature=_signature(status),
        settled=status.st_ctime_ns + tick < now,
        content=os.fsencode(os.readlink(location)) if kind == Kind.LINK else b"",
    )


def _signature(status: os.stat_result) -> str:
    facts = (status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino, status.st_dev)
    return " ".join(f"{fact:x}" for fact in facts)
