"""What is in which pack, and which version of a path is the newest. Rebuilt from the packs."""

import os
import sqlite3
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Self, TypeVar

import msgspec

from medcomp.errors import MedcompError
from medcomp.store.database import CacheDatabase, require_integrity
from medcomp.store.index import Run
from medcomp.store.inventory import Inventory
from medcomp.store.pack import Pack
from medcomp.store.rows import Row, rows_of
from medcomp.store.selection import Selection
from medcomp.store.store import Store

_Value = TypeVar("_Value")

# A pack's `stamp` is the one it had when last found sound. `written`, `checked` (its checksums)
# and `decoded` are times, counted like runs.
_SCHEMA = [
    "CREATE TABLE packs (id INTEGER PRIMARY KEY, name BLOB UNIQUE, written, checked, decoded,"
    " stamp, damaged)",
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
_JOINED = (
    "entries e JOIN packs p ON p.id = e.pack"
    " LEFT JOIN identities i ON (i.pack, i.number) = (e.pack, e.identity)"
)
_ROWS = (
    "SELECT p.name, e.number, e.path, e.run, e.kind, e.mode, e.mtime_ns, e.content, e.size,"
    f" e.stored, i.packed, e.seen, e.lost FROM {_JOINED}"
)
_CHOSEN = (
    "(:patient IS NULL OR i.patient = :patient) AND (:study IS NULL OR i.study = :study)"
    " AND (:series IS NULL OR i.series = :series)"
)
# A version that was stored again after damage keeps its run, and the later pack counts.
_OLDEST_FIRST = "ORDER BY e.run, p.written, p.name"
# Newest among the chosen: a patient's file is still found after another's took over its path.
_NEWEST = (
    "NOT EXISTS (SELECT 1 FROM entries n"
    " LEFT JOIN identities i ON (i.pack, i.number) = (n.pack, n.identity)"
    f" WHERE n.path = e.path AND n.run BETWEEN e.run AND :last AND n.pack != e.pack AND {_CHOSEN}"
    " AND (SELECT n.run, written, name FROM packs WHERE id = n.pack) > (e.run, p.written, p.name))"
)


class Catalog:
    def __init__(self, store: Store, *, distrust: bool = False) -> None:
        """`distrust` first checks the whole catalog, since damage to it could hide a file."""
        self.store = store
        self.inventory = Inventory(store)
        self._unreadable: set[str] = set()
        self._proven: set[str] = set()
        self._replaced_folders: dict[bytes, list[int]] = {}
        path = store.home / "catalog.sqlite" if store.home else None
        self._database = CacheDatabase(path, _SCHEMA, self._catch_up)
        self._database.run(require_integrity if distrust else lambda _: None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._database.close()

    @property
    def remembers(self) -> bool:
        """Whether all that was noted so far will be there for the next run."""
        return self._database.is_lasting

    def packs(self, selection: Selection, *, every_version: bool = False) -> dict[str, int]:
        """The selected bytes of each pack that has a selected entry, or may have one."""

        def add_up(connection: sqlite3.Connection) -> dict[str, int]:
            known = list(map(_name, connection.execute("SELECT name FROM packs")))
            sizes = dict.fromkeys(known if selection.is_everything else (), 0)
            query = f"SELECT p.name, e.path, e.size FROM {_JOINED} WHERE {_wanted(every_version)}"
            for values in connection.execute(query, _parameters(selection)):
                if selection.matches_path(values[1]):
                    name = _name(values)
                    sizes[name] = sizes.get(name, 0) + values[2]
            return sizes

        found = dict.fromkeys(self._unknown(), 0) | self._database.run(add_up)
        return dict(sorted(found.items()))

    def troubled(self) -> list[str]:
        """The packs that are missing or unreadable, or failed their last check."""
        facts = self._query(lambda row: (_name(row), row[1]), "SELECT name, damaged FROM packs")
        known = {name for name, damaged in facts if damaged or name not in self.inventory.stamps}
        return sorted(known | self._unknown())

    def last_checks(self, *, quick: bool) -> dict[str, int]:
        query = f"SELECT name, {'checked' if quick else 'decoded'} FROM packs"
        return dict(self._query(lambda row: (_name(row), msgspec.convert(row[1], Run)), query))

    def is_proven(self, pack: str) -> bool:
        """Whether a pack was found sound, and has not been written to since."""
        return pack in self._proven

    def knows(self, pack: str) -> bool:
        return bool(self._query(tuple, f"SELECT 1 WHERE {_PACK_ID}", pack=os.fsencode(pack)))

    def rows(self, pack: str, selection: Selection, *, every_version: bool = False) -> list[Row]:
        query = f"{_ROWS} WHERE p.name = :pack AND {_wanted(every_version)} ORDER BY e.number"
        rows = self._query(_row, query, pack=os.fsencode(pack), **_parameters(selection))
        return [
            row
            for row in rows
            if selection.matches_path(row.path)
            and (every_version or not self._lost_its_folder(row.path, row.run, selection))
        ]

    def all_rows(self, selection: Selection, *, every_version: bool = False) -> Iterator[Row]:
        query = "SELECT name FROM packs"
        if selection.is_by_identity:
            query = f"SELECT name FROM identities i JOIN packs ON id = pack WHERE {_CHOSEN}"
        for pack in sorted(set(self._query(_name, query, **_parameters(selection)))):
            yield from self.rows(pack, selection, every_version=every_version)

    def versions(self, path: bytes) -> list[Row]:
        """Oldest first."""
        return self._query(_row, f"{_ROWS} WHERE e.path = :path {_OLDEST_FIRST}", path=path)

    def newest(self, path: bytes, selection: Selection) -> Row | None:
        """The version of `path` that was current at the selection's time."""
        for row in reversed(self.versions(path)):
            if row.run <= selection.last_run:
                return None if self._lost_its_folder(path, row.run, selection) else row
        return None

    def signatures(self, paths: Sequence[bytes]) -> dict[bytes, str | None]:
        """A quick look at many paths: `seen` of each stored one, if its pack is proven."""
        query = (
            "SELECT p.name, e.path, e.run, e.seen FROM entries e JOIN packs p ON p.id = e.pack"
            f" WHERE e.path IN ({', '.join('?' * len(paths))}) {_OLDEST_FIRST}"
        )
        everything = Selection()
        return self._database.run(
            lambda connection: {
                path: seen
                if os.fsdecode(pack) in self._proven
                and not self._lost_its_folder(path, run, everything)
                else None
                for pack, path, run, seen in connection.execute(query, paths)
            }
        )

    def next_run(self) -> int:
        """Now, or later than every stored run if the clock went back."""
        query = "SELECT max(written) FROM packs"
        (latest,) = self._query(lambda row: msgspec.convert(row[0] or 0, Run), query)
        return max(_now(), latest + 1)

    def roots(self) -> set[bytes]:
        """The names under which sources were archived."""
        query = "SELECT DISTINCT path FROM entries WHERE kind = 1"
        folders = set(map(os.fsencode, self._query(_name, query)))
        return {path for path in folders if path.rpartition(b"/")[0] not in folders}

    def add(self, name: str, pack: Pack) -> None:
        """Make the catalog agree with a pack's own index."""
        self._database.run(lambda connection: _register(connection, name, pack))
        self.inventory.stamps[name] = pack.blob.stamp
        self._unreadable.discard(name)

    def add_new(self, pack: Pack, signatures: Iterable[tuple[int, str]] = ()) -> None:
        """Take in a pack that was just read back, and its sources' signatures by entry."""
        seen = [(pack.name, number, signature) for number, signature in signatures]

        def add(connection: sqlite3.Connection) -> None:
            _register(connection, pack.name, pack)
            _set_entries(connection, "seen", seen)
            _set_pack(connection, pack.name, stamp=pack.blob.stamp)

        self._database.run(add)
        self.inventory.stamps[pack.name] = pack.blob.stamp
        self._proven.add(pack.name)

    def record_packs(self) -> None:
        self.inventory.record(self._proven)

    def retire(self, name: str) -> None:
        """Take a pack out of the store for good."""
        self._proven.discard(name)
        self.inventory.retire(name)
        self._database.run(lambda connection: _forget(connection, name))
        self._unreadable.discard(name)

    def note_seen(self, signatures: Sequence[tuple[str, int, str]]) -> None:
        """Remember, by pack and entry, the signature of a source that has the stored content."""
        if signatures:
            self._database.attempt(lambda connection: _set_entries(connection, "seen", signatures))

    def note_damage(self, name: str, lost: Iterable[int]) -> None:
        """Remember that a pack is damaged or missing, and entries that this costs."""
        verdicts = [(name, number, True) for number in lost]

        def note(connection: sqlite3.Connection) -> None:
            _set_entries(connection, "lost", verdicts)
            _set_pack(connection, name, stamp=None, damaged=True)

        self._proven.discard(name)
        self._database.attempt(note)

    def note_check(self, name: str, sound: Iterable[int], *, decoded: bool, flawless: bool) -> None:
        """Remember a check of a whole pack. A quick one cannot clear what decoding found."""
        verdicts = [(name, number, False) for number in sound] if decoded else []
        times = dict.fromkeys(["checked", "decoded"] if decoded else ["checked"], _now())

        def note(connection: sqlite3.Connection) -> None:
            _set_entries(connection, "lost", verdicts)
            _set_pack(connection, name, **times)
            query = f"SELECT 1 FROM entries WHERE pack = {_PACK_ID} AND lost"
            if flawless and not connection.execute(query, _key_of(name)).fetchall():
                self._proven.add(name)
                _set_pack(connection, name, stamp=self.inventory.stamps[name], damaged=False)

        self._database.attempt(note)

    def _unknown(self) -> set[str]:
        """Packs that should be there, or are, but of whose contents nothing is known."""
        inventory, known = self.inventory, self._query(_name, "SELECT name FROM packs")
        return ((inventory.recorded - inventory.retired) | self._unreadable).difference(known)

    def _query(
        self, read: Callable[[Any], _Value], query: str, **parameters: object
    ) -> list[_Value]:
        """`read` checks and converts each row, and fails where the database can still recover."""
        return self._database.run(
            lambda connection: list(map(read, connection.execute(query, parameters)))
        )

    def _lost_its_folder(self, path: bytes, run: int, selection: Selection) -> bool:
        """Whether a file or link has since taken the place of a folder above it."""
        while self._replaced_folders and (path := path.rpartition(b"/")[0]):
            if any(run < r <= selection.last_run for r in self._replaced_folders.get(path, ())):
                return True
        return False

    def _catch_up(self, connection: sqlite3.Connection) -> None:
        present = self.inventory.stamps
        known = {_name(row): row[1] for row in connection.execute("SELECT name, stamp FROM packs")}
        self._proven = {name for name, stamp in present.items() if known.get(name) == stamp}
        for name in (known.keys() & self.inventory.retired) - present.keys():
            _forget(connection, name)
        for name in sorted(present.keys() - known.keys()):
            try:
                pack = self.store.open_pack(name)
            except (MedcompError, OSError):
                self._unreadable.add(name)
            else:
                _register(connection, name, pack)
        self._replaced_folders = {}
        for path, run in connection.execute(
            "SELECT DISTINCT n.path, n.run FROM entries e CROSS JOIN entries n"
            " WHERE e.kind = 1 AND n.path = e.path AND n.kind != 1 AND n.run > e.run"
        ):
            self._replaced_folders.setdefault(path, []).append(msgspec.convert(run, Run))


def _register(connection: sqlite3.Connection, name: str, pack: Pack) -> None:
    index, key = pack.index, _key_of(name)
    entries = [
        (*row[1:4], int(row.kind), *row[5:10], entry.identity)
        for row, entry in zip(rows_of(name, pack), index.entries, strict=True)
    ]
    identities = [
        (
            number,
            *(_encoded(who.text(v)) for v in (who.patient_id, who.study_uid, who.series_uid)),
            msgspec.msgpack.encode(who),
        )
        for number, who in enumerate(index.identities)
    ]

    def known(table: str, columns: int) -> list[tuple[Any, ...]]:
        query = f"SELECT * FROM {table} WHERE pack = {_PACK_ID} ORDER BY number"
        return [row[1 : 1 + columns] for row in connection.execute(query, key)]

    if entries and (known("entries", 10), known("identities", 5)) == (entries, identities):
        return
    _forget(connection, name)
    pack_id = connection.execute(
        "INSERT INTO packs VALUES (NULL, :pack, :run, :run, :run, NULL, 0)",
        key | {"run": index.run},
    ).lastrowid
    for table, rows, slots in (
        ("entries", entries, "?, " * 10 + "NULL, 0"),
        ("identities", identities, "?, ?, ?, ?, ?"),
    ):
        connection.executemany(f"INSERT OR REPLACE INTO {table} VALUES ({pack_id}, {slots})", rows)


def _forget(connection: sqlite3.Connection, name: str) -> None:
    for table, column in (("entries", "pack"), ("identities", "pack"), ("packs", "id")):
        connection.execute(f"DELETE FROM {table} WHERE {column} = {_PACK_ID}", _key_of(name))


def _set_pack(connection: sqlite3.Connection, name: str, **values: object) -> None:
    columns = ", ".join(f"{column} = :{column}" for column in values)
    connection.execute(f"UPDATE packs SET {columns} WHERE name = :pack", values | _key_of(name))


def _set_entries(
    connection: sqlite3.Connection, column: str, changes: Iterable[tuple[str, int, object]]
) -> None:
    connection.executemany(
        f"UPDATE entries SET {column} = :value"
        f" WHERE pack = {_PACK_ID} AND number = :number AND {column} IS NOT :value",
        (_key_of(pack) | {"number": number, "value": value} for pack, number, value in changes),
    )


def _wanted(every_version: bool) -> str:
    return f"e.run <= :last AND {_CHOSEN} AND {1 if every_version else _NEWEST}"


def _now() -> int:
    return time.time_ns() // 1000


def _key_of(pack: str) -> dict[str, object]:
    return {"pack": os.fsencode(pack)}


def _encoded(text: str | None) -> bytes | None:
    return None if text is None else text.encode(errors="replace")


def _parameters(selection: Selection) -> dict[str, object]:
    chosen = {name: _encoded(getattr(selection, name)) for name in ("patient", "study", "series")}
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
