"""What is in which pack, and which version of a path is the newest. Rebuilt from the packs."""

import os
import sqlite3
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import msgspec

from medcomp.dicom.identity import Identity
from medcomp.errors import MedcompError
from medcomp.store.database import CacheDatabase
from medcomp.store.folder import Store
from medcomp.store.index import Kind
from medcomp.store.pack import Pack
from medcomp.store.selection import Selection

_SCHEMA = [
    "CREATE TABLE packs (id INTEGER PRIMARY KEY, name BLOB UNIQUE)",
    # Joined columns need a declared type, or SQLite will not use their indexes.
    "CREATE TABLE identities (pack INTEGER, number INTEGER, patient, study, series, packed,"
    " PRIMARY KEY (pack, number)) WITHOUT ROWID",
    "CREATE TABLE entries (pack INTEGER, number INTEGER, path, run, kind, mode, mtime_ns, content,"
    " size, stored, identity INTEGER, seen, lost, PRIMARY KEY (pack, number)) WITHOUT ROWID",
    "CREATE INDEX versions ON entries (path, run)",
    "CREATE INDEX folders ON entries (kind) WHERE kind = 1",
]
_PACK_ID = "(SELECT id FROM packs WHERE name = :pack)"
_FACTS = "e.number, e.path, e.run, e.kind, e.mode, e.mtime_ns, e.content, e.size"
_ROWS = (
    f"SELECT p.name, {_FACTS}, e.stored, i.packed, e.seen, e.lost FROM entries e"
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
    run: int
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
    def __init__(self, store: Store) -> None:
        self._store = store
        self._present: set[str] = set()
        self._unreadable: set[str] = set()
        self._database = CacheDatabase(store.catalog_path, _SCHEMA, self._catch_up)
        self._replaced_folders: dict[bytes, list[int]] = {}
        self._database.run(lambda _: None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._database.close()

    def packs(self, selection: Selection) -> list[str]:
        """The packs that may hold selected files, missing and unreadable ones included."""
        known = {os.fsdecode(name) for (name,) in self._query("SELECT name FROM packs")}
        unknown = (self._store.recorded_packs()[0] | self._unreadable) - known
        if selection.is_by_identity:
            query = f"SELECT name FROM identities i JOIN packs ON id = pack WHERE {_CHOSEN}"
            known = {os.fsdecode(name) for (name,) in self._query(query, **_parameters(selection))}
        return sorted(known | unknown)

    def knows(self, pack: str) -> bool:
        return bool(self._query("SELECT 1 FROM packs WHERE name = :pack", pack=os.fsencode(pack)))

    def is_present(self, pack: str) -> bool:
        return pack in self._present

    def rows(self, pack: str, selection: Selection, *, every_version: bool = False) -> list[Row]:
        query = f"{_ROWS} WHERE p.name = :pack AND e.run <= :last AND {_CHOSEN}"
        query += f" AND {1 if every_version else _NEWEST} ORDER BY e.number"
        rows = map(_row, self._query(query, pack=os.fsencode(pack), **_parameters(selection)))
        return [
            row
            for row in rows
            if selection.matches_path(row.path)
            and (every_version or not self._lost_its_folder(row, selection))
        ]

    def newest(self, path: bytes, selection: Selection) -> Row | None:
        """The version of `path` that was current at the selection's time."""
        query = f"{_ROWS} WHERE e.path = :path AND e.run <= :last ORDER BY e.run DESC LIMIT 1"
        for row in map(_row, self._query(query, path=path, last=selection.last_run)):
            return None if self._lost_its_folder(row, selection) else row
        return None

    def latest_run(self) -> int:
        return int(self._query("SELECT max(run) FROM entries")[0][0] or 0)

    def roots(self) -> set[bytes]:
        """The names under which sources were archived."""
        query = "SELECT DISTINCT path FROM entries WHERE kind = 1"
        folders = {path for (path,) in self._query(query)}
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

    def _query(self, query: str, **parameters: object) -> list[Any]:
        return self._database.run(
            lambda connection: connection.execute(query, parameters).fetchall()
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
        known = {os.fsdecode(name) for (name,) in connection.execute("SELECT name FROM packs")}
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
            self._replaced_folders.setdefault(path, []).append(run)


def _register(connection: sqlite3.Connection, name: str, pack: Pack) -> None:
    index, key = pack.index, {"pack": os.fsencode(name)}
    facts = [
        (number, e.path, index.run, int(e.kind), e.mode, e.mtime_ns, e.content, e.size)
        for number, e in enumerate(index.entries)
    ]
    query = f"SELECT {_FACTS} FROM entries e WHERE e.pack = {_PACK_ID} ORDER BY e.number"
    if facts and connection.execute(query, key).fetchall() == facts:
        return
    connection.execute("INSERT OR IGNORE INTO packs (name) VALUES (:pack)", key)
    (pack_id,) = connection.execute(f"SELECT {_PACK_ID}", key).fetchone()
    for table in ("entries", "identities"):
        connection.execute(f"DELETE FROM {table} WHERE pack = ?", (pack_id,))
    for number, who in enumerate(index.identities):
        texts = (_key(who.text(value)) for value in (who.patient_id, who.study_uid, who.series_uid))
        values = (pack_id, number, *texts, msgspec.msgpack.encode(who))
        connection.execute("INSERT INTO identities VALUES (?, ?, ?, ?, ?, ?)", values)
    rest = zip(facts, index.shares(pack.size), index.entries, strict=True)
    connection.executemany(
        "INSERT INTO entries VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, NULL, 0)",
        ((pack_id, *known, stored, entry.identity) for known, stored, entry in rest),
    )


def _key(text: str | None) -> bytes | None:
    return None if text is None else text.encode(errors="replace")


def _parameters(selection: Selection) -> dict[str, object]:
    chosen = {name: _key(getattr(selection, name)) for name in ("patient", "study", "series")}
    return {**chosen, "last": selection.last_run}


def _row(values: tuple[Any, ...]) -> Row:
    pack, number, path, run, kind, mode, mtime_ns, content, size, stored, packed, seen, lost = (
        values
    )
    identity = None if packed is None else msgspec.msgpack.decode(packed, type=Identity)
    facts = (number, path, run, Kind(kind), mode, mtime_ns, content, size, stored)
    return Row(os.fsdecode(pack), *facts, identity, seen, bool(lost))
