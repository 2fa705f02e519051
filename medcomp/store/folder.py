"""A store on disk: its marker, its packs, and the records of which packs it should have."""

import contextlib
import hashlib
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import TypeAlias, TypeVar

import msgspec

from medcomp.errors import DamagedError, NewerFormatError, UsageError, cause_of
from medcomp.store.drafts import make_folder, new_draft, remove_abandoned
from medcomp.store.index import is_safe_path
from medcomp.store.pack import MAGIC, SUFFIX, Pack

AnyPath: TypeAlias = str | os.PathLike[str]

_MARKER = "medcomp-store.json"
_DRAFTS = ".drafts"
_MAX_RECORD_BYTES = 1 << 26
_PACKS_PER_RECORD = 100_000
_PACK_NAME = re.compile(r"packs/[^\x00-\x1f]+\.mcz")

_Document = TypeVar("_Document")


class _Marker(msgspec.Struct):
    version: int
    features: list[str]  # a reader must know every one


class _RunRecord(msgspec.Struct):
    packs: list[str]


class Store:
    """Packs go by their path inside the store, such as `packs/3f/3f9c….mcz`."""

    def __init__(self, path: AnyPath) -> None:
        """Open a store's folder, or a single pack, for reading."""
        self.path = Path(path)
        try:
            self.is_single_pack = self.path.is_file()
            self._check()
        except OSError as error:
            raise UsageError(f"{self.path}: cannot open the store: {cause_of(error)}") from None

    @classmethod
    def for_writing(cls, path: AnyPath) -> "Store":
        """Open a store, creating it if the folder is empty or absent."""
        folder = Path(path)
        try:
            if folder.exists() and not folder.is_dir():
                raise UsageError(f"{folder}: a store is a folder, and this is a file")
            make_folder(folder)
            if set(os.listdir(folder)) - {_DRAFTS, "lost+found"}:
                cls(folder)
            make_folder(folder / _DRAFTS)
            remove_abandoned(folder / _DRAFTS)
            if not (folder / _MARKER).exists():
                _publish(folder, _MARKER, msgspec.json.encode(_Marker(1, [])))
        except OSError as error:
            raise UsageError(f"{folder}: cannot write to the store: {cause_of(error)}") from None
        return cls(folder)

    @property
    def drafts(self) -> Path:
        return self.path / _DRAFTS

    @property
    def catalog_path(self) -> Path | None:
        return None if self.is_single_pack else self.path / "catalog.sqlite"

    def pack_names(self) -> list[str]:
        if self.is_single_pack:
            return [self.path.name]
        packs = (path.relative_to(self.path) for path in self._list("packs", SUFFIX))
        return sorted(path.as_posix() for path in packs)

    def pack_path(self, name: str) -> Path:
        return self.path if self.is_single_pack else self.path / name

    def open_pack(self, name: str) -> Pack:
        if not is_safe_path(os.fsencode(name)):  # names also come from records and the catalog
            raise DamagedError("it is listed, but its name leads outside the store")
        pack = Pack(self.pack_path(name))
        if re.fullmatch("[0-9a-f]{32}", pack.path.stem) and pack.path.stem != pack.name:
            raise DamagedError("another pack has taken its place")
        return pack

    @staticmethod
    def name_for(digest: str) -> str:
        return f"packs/{digest[:2]}/{digest}{SUFFIX}"

    def recorded_packs(self) -> tuple[set[str], list[str]]:
        """The packs that runs recorded, and the records that are damaged."""
        packs: set[str] = set()
        damaged = []
        for path in [] if self.is_single_pack else self._list("runs", ".json"):
            data = _read_small(path)
            record = _parse(data, _RunRecord) if _digest(data) == path.stem else None
            if record and all(map(_PACK_NAME.fullmatch, record.packs)):
                packs.update(record.packs)
            else:
                damaged.append(f"runs/{path.name}")
        return packs, damaged

    def record_packs(self) -> None:
        """Record every pack that no run has, so that its loss would be noticed."""
        new = sorted(
            filter(_PACK_NAME.fullmatch, set(self.pack_names()) - self.recorded_packs()[0])
        )
        for start in range(0, len(new), _PACKS_PER_RECORD):
            data = msgspec.json.encode(_RunRecord(new[start : start + _PACKS_PER_RECORD]))
            _publish(self.path, f"runs/{_digest(data)}.json", data)

    @property
    def marker_flaw(self) -> str | None:
        """The marker's name if it is missing or damaged, which the packs survive."""
        return None if self.is_single_pack or self._marker() else _MARKER

    def _marker(self) -> _Marker | None:
        return _parse(_read_small(self.path / _MARKER), _Marker)

    def _check(self) -> None:
        if self.is_single_pack:
            with self.path.open("rb") as file:
                if self.path.suffix != SUFFIX and file.read(len(MAGIC)) != MAGIC:
                    raise UsageError(f"{self.path}: not a medcomp store or {SUFFIX} pack")
            return
        os.listdir(self.path)
        marker = self._marker()
        if marker is None and not self.pack_names():
            raise UsageError(
                f"{self.path}: not a medcomp store (it has no {_MARKER}). "
                "Name an existing store, or a new or empty folder to archive into."
            )
        if marker and (marker.version != 1 or marker.features):
            raise NewerFormatError(f"store version {marker.version}, features {marker.features}")

    def _list(self, folder: str, suffix: str) -> Iterable[Path]:
        def fail(error: OSError) -> None:
            if not isinstance(error, FileNotFoundError | NotADirectoryError):
                raise UsageError(f"{error.filename}: cannot list the store: {cause_of(error)}")

        for parent, _, names in os.walk(self.path / folder, onerror=fail):
            # Copying through macOS leaves "._" companions, and nothing here starts with a dot.
            paths = (Path(parent, n) for n in names if n.endswith(suffix) and n[0] != ".")
            yield from filter(Path.is_file, paths)


def is_inside(inner: AnyPath, outer: AnyPath) -> bool:
    """Whether `inner` is `outer` or lies below it, once links are resolved."""
    return Path(os.path.realpath(inner)).is_relative_to(os.path.realpath(outer))


def _publish(folder: Path, name: str, data: bytes) -> None:
    """Another run may write the same bytes under the same name first."""
    with new_draft(folder / _DRAFTS) as draft, contextlib.suppress(FileExistsError):
        draft.file.write(data + b"\n")
        draft.sync()
        draft.publish(folder / name)


def _read_small(path: Path) -> bytes:
    with contextlib.suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(_MAX_RECORD_BYTES).removesuffix(b"\n")
    return b""


def _parse(data: bytes, kind: type[_Document]) -> _Document | None:
    try:
        return msgspec.json.decode(data, type=kind)
    except (msgspec.DecodeError, RecursionError, UnicodeDecodeError):
        return None


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:32]
