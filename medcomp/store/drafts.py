"""Files that appear whole or not at all, and never in place of another."""

import contextlib
import errno
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

if sys.platform != "win32":
    import fcntl


class Draft:
    def __init__(self, file: IO[bytes], path: Path) -> None:
        self.file = file
        self.path = path

    def sync(self) -> None:
        """Make the contents durable. Where the system allows, the next read goes to the disk."""
        self.file.flush()
        os.fsync(self.file.fileno())
        if hasattr(os, "posix_fadvise"):
            os.posix_fadvise(self.file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def publish(self, path: Path) -> None:
        """Durably give the synced draft its final name."""
        make_folder(path.parent)
        if sys.platform == "win32":
            self.file.close()
        rename_new(self.path, path)
        sync_folder(path.parent)


@contextlib.contextmanager
def new_draft(folder: Path) -> Iterator[Draft]:
    """An owner-only file in `folder`, removed unless it gets published."""
    handle, name = tempfile.mkstemp(dir=folder)
    try:
        with os.fdopen(handle, "wb") as file:
            with contextlib.suppress(OSError):  # not every network file system has locks
                _lock(file)
            yield Draft(file, Path(name))
    finally:
        with contextlib.suppress(OSError):
            os.unlink(name)


def remove_abandoned(folder: Path) -> None:
    """Remove the drafts of killed runs. A living run holds a lock on each that is not empty."""
    for path in folder.iterdir():
        with contextlib.suppress(OSError):
            if path.is_file() and path.stat().st_size:
                with path.open("ab") as file:
                    _lock(file)
                path.unlink()


def rename_new(old: Path, new: Path) -> None:
    """Rename, but raise `FileExistsError` rather than replace anything."""
    try:
        os.link(old, new)
    except FileExistsError:
        raise
    except OSError:  # a file system without hard links
        if os.path.lexists(new):
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST)) from None
        os.rename(old, new)
    else:
        os.unlink(old)


def make_folder(path: Path) -> None:
    """Durably make an owner-only folder, unless it exists."""
    if not path.is_dir():
        make_folder(path.parent)
        path.mkdir(mode=0o700, exist_ok=True)
        sync_folder(path.parent)


def sync_folder(path: Path) -> None:
    if sys.platform != "win32":
        handle = os.open(path, os.O_RDONLY)
        try:
            os.fsync(handle)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # it cannot sync folders
                raise
        finally:
            os.close(handle)


def _lock(file: IO[bytes]) -> None:
    if sys.platform != "win32":  # Windows refuses to remove an open file anyway
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
