"""What is in which pack, and which version of a path is the newest. Rebuilt from the packs."""

import os
import sqlite3
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, Self, TypeVar

import msgspec

from medcomp.dicom.identity import Identity
from medcomp.errors import MedcompError
from medcomp.store.database import CacheDatabase, require_integrity
from medcomp.store.folder import Store
from medcomp.store.index import Kind, Run
from medcomp.store.pack import Pack
from medcomp.store.selection import Selection

_Value = TypeVar("_Value")

_SCHEMA = [
    "CREATE TABLE packs (id INTEGER PRIMARY KEY, name BLOB UNIQUE)",
    # Joined columns need a declared type, or SQLite will not use their indexes.
    "CREATE TABLE identities (pack INTEGER, number INTEGER, patient, study, series, packed,"
    " PRIMARY KEY (pack, number)) WITHOUT ROWID",
    "CREATE TABLE entries (pack INTEGER, number INTEGER, path, run, kind, mode, mtime_ns, content,"
    " size, stored, identity INTEGER, seen, lost, PRIMARY KEY (pack, number)) WITHOUT ROWID",
    "CREATE INDEX owners ON identities (patient, study, series)",
    "CREATE INDEX versions ON entries (path, run)",
    "CREATE INDEX folders ON entries (kind) WHERE kind = 1",
]
_PACK_ID = "(SELECT id FROM packs WHERE name = :pack)"
_ROWS = (
    "SELECT p.name, e.number, e.path, e.run, e.kind, e.mode, e.mtime_ns, e.content, e.size,"
    " e.stored, i.packed, e.seen, e.lost FROM entries e"
    " JOIN packs p ON p.id = e.pack"
    " LEFT JOIN identities i ON (i.pack, i.number) = (e.pack, e.identity)"
)
_CHOSEN = (
    "(:patient IS NULL OR i.patient = :patient) AND (:study IS NULL OR i.study = :study)"
    " AND (:series IS NULL OR i.series = :series)"
)
# Newest among the chosen: a patient's file is still found after another's took over its path.
_NEWEST = (
    "NOT EXISTS (SELECT 1 FROM entries n"
    " LEFT JOIN identities i ON (i.pack, i.number) = (n.pack, n.identity)"
    f" WHERE n.path = e.path AND n.run > e.run AND n.run <= :last AND {_CHOSEN})"
)


class Row(NamedTuple):
    """One stored version of a path."""

    pack: str
    number: int  # of its entry in the pack's index
    path: bytes
    run: Run
    kind: Kind
    mode: int
    mtime_ns: int
    content: bytes
    size: int
    stored: int  # its share of the pack's size
    identity: Identity | None
    seen: str | None  # the source's signature when it last had this content
    lost: bool  # verification failed


class Catalog:
    def __init__(self, store: Store, *, distrust: bool = False) -> None:
        """`distrust` first checks the whole catalog, since damage to it could hide a file."""
        self._store = store
        self._present: set[str] = set()
        self._unreadable: set[str] = set()
        self._database = CacheDatabase(store.catalog_path, _SCHEMA, self._catch_up)
        self._replaced_folders: dict[bytes, list[int]] = {}
        self._database.run(require_integrity if distrust else lambda _: None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._database.close()

    def packs(self, selection: Selection) -> list[str]:
        """The packs that may hold selected files, missing and unreadable ones included."""
        known = set(self._query(_name, "SELECT name FROM packs"))
        unknown = (self._store.recorded_packs()[0] | self._unreadable) - known
        if selection.is_by_identity:
            query = f"SELECT name FROM identities i JOIN packs ON id = pack WHERE {_CHOSEN}"
            known = set(self._query(_name, query, **_parameters(selection)))
        return sorted(known | unknown)

    def knows(self, pack: str) -> bool:
        return bool(
            self._query(tuple, "SELECT 1 FROM packs WHERE name = :pack", pack=os.fsencode(pack))
        )

    def is_present(self, pack: str) -> bool:
        return pack in self._present

    def rows(self, pack: str, selection: Selection, *, every_version: bool = False) -> list[Row]:
        query = f"{_ROWS} WHERE p.name = :pack AND e.run <= :last AND {_CHOSEN}"
        query += f" AND {1 if every_version else _NEWEST} ORDER BY e.number"
        rows = self._query(_row, query, pack=os.fsencode(pack), **_parameters(selection))
        return [
            row
            for row in rows
            if selection.matches_path(row.path)
            and (every_version or not self._lost_its_folder(row, selection))
        ]

    def all_rows(self, selection: Selection, *, every_version: bool = False) -> Iterator[Row]:
        for pack in self.packs(selection):
            yield from self.rows(pack, selection, every_version=every_version)

    def newest(self, path: bytes, selection: Selection) -> Row | None:
        """The version of `path` that was current at the selection's time."""
        query = f"{_ROWS} WHERE e.path = :path AND e.run <= :last ORDER BY e.run DESC LIMIT 1"
        for row in self._query(_row, query, path=path, last=selection.last_run):
            return None if self._lost_its_folder(row, selection) else row
        return None

    def latest_run(self) -> int:
        return self._query(
            lambda row: msgspec.convert(row[0] or 0, Run), "SELECT max(run) FROM entries"
        )[0]

    def roots(self) -> set[bytes]:
        """The names under which sources were archived."""
        query = "SELECT DISTINCT path FROM entries WHERE kind = 1"
        folders = set(map(os.fsencode, self._query(_name, query)))
        return {path for path in folders if path.rpartition(b"/")[0] not in folders}

    def add(self, name: str, pack: Pack) -> None:
        """Make the catalog agree with a pack's own index."""
        self._database.run(lambda connection: _register(connection, name, pack))
        self._present.add(name)

    def note_seen(self, signatures: Iterable[tuple[str, int, str]]) -> None:
        """Remember, by pack and entry, the signature of a source that has the stored content."""
        self._update("seen", signatures)

    def note_lost(self, verdicts: Iterable[tuple[str, int, bool]]) -> None:
        """Remember, by pack and entry, whether verification failed."""
        self._update("lost", verdicts)

    def _update(self, column: str, changes: Iterable[tuple[str, int, object]]) -> None:
        statement = (
            f"UPDATE entries SET {column} = :value"
            f" WHERE pack = {_PACK_ID} AND number = :number AND {column} IS NOT :value"
        )
        values = [{"pack": os.fsencode(p), "number": n, "value": value} for p, n, value in changes]
        if values:
            self._database.run(lambda connection: connection.executemany(statement, values))

    def _query(
        self, read: Callable[[Any], _Value], query: str, **parameters: object
    ) -> list[_Value]:
        """`read` checks and converts each row, and fails where the database can still recover."""
        return self._database.run(
            lambda connection: list(map(read, connection.execute(query, parameters)))
        )

    def _lost_its_folder(self, row: Row, selection: Selection) -> bool:
        """Whether a file or link has since taken the place of a folder above it."""
        path = row.path
        while self._replaced_folders and (path := path.rpartition(b"/")[0]):
            if any(
                row.run < run <= selection.last_run for run in self._replaced_folders.get(path, ())
            ):
                return True
        return False

    def _catch_up(self, connection: sqlite3.Connection) -> None:
        self._present = set(self._store.pack_names())
        known = set(map(_name, connection.execute("SELECT name FROM packs")))
        for name in sorted(self._present - known):
            try:
                _register(connection, name, self._store.open_pack(name))
            except (MedcompError, OSError):
                self._unreadable.add(name)
        self._replaced_folders = {}
        for path, run in connection.execute(
            "SELECT DISTINCT n.path, n.run FROM entries e CROSS JOIN entries n"
            " WHERE e.kind = 1 AND n.path = e.path AND n.kind != 1 AND n.run > e.run"
        ):
            self._replaced_folders.setdefault(path, []).append(msgspec.convert(run, Run))


def _register(connection: sqlite3.Connection, name: str, pack: Pack) -> None:
    index, key = pack.index, {"pack": os.fsencode(name)}
    entries = [
        (
            number,
            e.path,
            index.run,
            int(e.kind),
            e.mode,
            e.mtime_ns,
            e.content,
            e.size,
            share,
            e.identity,
        )
        for number, (e, share) in enumerate(
            zip(index.entries, index.shares(pack.size), strict=True)
        )
    ]
    identities = [
        (
            number,
            *(_key(who.text(v)) for v in (who.patient_id, who.study_uid, who.series_uid)),
            msgspec.msgpack.encode(who),
        )
        for number, who in enumerate(index.identities)
    ]

    def known(table: str, columns: int) -> list[tuple[Any, ...]]:
        query = f"SELECT * FROM {table} WHERE pack = {_PACK_ID} ORDER BY number"
        return [row[1 : 1 + columns] for row in connection.execute(query, key)]

    if entries and (known("entries", 10), known("identities", 5)) == (entries, identities):
        return
    connection.execute("INSERT OR IGNORE INTO packs (name) VALUES (:pack)", key)
    (pack_id,) = connection.execute(f"SELECT {_PACK_ID}", key).fetchone()
    for table, rows, slots in (
        ("entries", entries, "?, " * 10 + "NULL, 0"),
        ("identities", identities, "?, ?, ?, ?, ?"),
    ):
        connection.execute(f"DELETE FROM {table} WHERE pack = ?", (pack_id,))
        connection.executemany(f"INSERT INTO {table} VALUES ({pack_id:d}, {slots})", rows)


def _key(text: str | None) -> bytes | None:
    return None if text is None else text.encode(errors="replace")


def _parameters(selection: Selection) -> dict[str, object]:
    chosen = {name: _key(getattr(selection, name)) for name in ("patient", "study", "series")}
    return {**chosen, "last": selection.last_run}


def _name(values: tuple[Any, ...]) -> str:
    if b"\0" in values[0]:
        raise ValueError("not a name")
    return os.fsdecode(values[0])


def _row(values: tuple[Any, ...]) -> Row:
    _, *facts, packed, seen, lost = values
    identity = None if packed is None else msgspec.msgpack.decode(packed)
    return msgspec.convert(
        (_name(values), *facts, identity, seen, bool(lost)), Row, builtin_types=[bytes]
    )
