"""Goes through the packs that hold a selection, for the jobs that read a store."""

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from medcomp.errors import MedcompError, NewerFormatError, UsageError, cause_of
from medcomp.jobs.results import Problem, Result, count
from medcomp.store.catalog import Catalog, Row
from medcomp.store.folder import Store
from medcomp.store.index import Entry, Kind
from medcomp.store.pack import Pack
from medcomp.store.selection import Selection


@dataclass
class Visit:
    """One pack's selected entries, and what became of them."""

    name: str
    location: str
    pack: Pack | None
    rows: list[Row]
    failure: str | None = None  # why the pack could not be opened
    faults: dict[int, str] = field(default_factory=dict)  # by entry number

    def files(self) -> list[tuple[Row, Entry]]:
        entries = self.pack.index.entries if self.pack else []
        return [
            (row, entries[row.number]) for row in self.rows if entries and row.kind == Kind.FILE
        ]

    def damage(self) -> list[Problem]:
        """A problem for each cause, naming the files that it costs."""
        lost = defaultdict(list)
        if self.failure:
            lost[self.failure] = [os.fsdecode(row.path) for row in self.rows]
        for row in self.rows:
            if row.number in self.faults:
                lost[self.faults[row.number]].append(os.fsdecode(row.path))
        return [Problem(self.location, cause, tuple(paths)) for cause, paths in lost.items()]


def visit_packs(
    store: Store, catalog: Catalog, selection: Selection, *, every_version: bool
) -> Iterator[Visit]:
    """A pack that cannot be opened is visited too, unless it is known to hold nothing selected."""
    for name in catalog.packs(selection):
        path = store.pack_path(name)
        rows = catalog.rows(name, selection, every_version=every_version)
        irrelevant = not rows and catalog.knows(name)
        if irrelevant and not selection.is_everything:
            continue
        try:
            pack = store.open_pack(name)
        except (MedcompError, OSError) as error:
            if isinstance(error, NewerFormatError) and store.is_single_pack:
                raise
            if every_version or not irrelevant:
                yield Visit(name, str(path), None, rows, pack_fault(error))
            continue
        catalog.add(name, pack)  # the pack's own index is the authority
        yield Visit(
            name, str(path), pack, catalog.rows(name, selection, every_version=every_version)
        )


def pack_fault(error: Exception) -> str:
    return "the pack is missing" if isinstance(error, FileNotFoundError) else cause_of(error)


def selected_bytes(catalog: Catalog, selection: Selection, *, every_version: bool) -> int:
    """The size of the selected files. Raises `UsageError` if a selector surely matches nothing."""
    size, matched = 0, selection.is_everything
    for name in catalog.packs(selection):
        rows = catalog.rows(name, selection, every_version=every_version)
        size += sum(row.size for row in rows)
        matched = matched or bool(rows) or not catalog.knows(name)
    if not matched:
        raise UsageError(
            "nothing in the store matches the selection; `medcomp list` shows what it has"
        )
    return size


def count_rows(result: Result, rows: Iterable[Row]) -> None:
    for row in rows:
        count(result, row.identity, row.kind == Kind.FILE, (row.size, row.stored))
