"""Finds what a store lacks of a source tree, and reads those files' headers."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from medcomp.dicom.instance import read_instance
from medcomp.jobs.progress import Meter
from medcomp.jobs.results import Problem
from medcomp.jobs.sources import Source, unreadable
from medcomp.store.catalog import Catalog, Row
from medcomp.store.index import Kind
from medcomp.store.selection import Selection
from medcomp.workers import Workers

_FILES_PER_TASK = 32


@dataclass
class Scan:
    new: list[Source] = field(default_factory=list)
    changed: int = 0
    unchanged: int = 0
    problems: list[Problem] = field(default_factory=list)


def scan(
    items: Iterable[Source | Problem], catalog: Catalog, workers: Workers, meter: Meter
) -> Scan:
    found = Scan()

    def with_stored_versions() -> Iterator[tuple[Source, Row | None]]:
        for item in items:
            if isinstance(item, Problem):
                found.problems.append(item)
                continue
            row = catalog.newest(item.path, Selection())
            yield item, row if row and not row.lost and catalog.is_present(row.pack) else None

    candidates, seen = with_stored_versions(), []
    tasks = iter(lambda: list(itertools.islice(candidates, _FILES_PER_TASK)), [])
    for outcomes in workers.map(lambda task: [(*pair, _is_stored(*pair)) for pair in task], tasks):
        for item, row, stored in outcomes:
            if isinstance(stored, Problem):
                found.problems.append(stored)
            elif not stored:
                found.new.append(item)
                found.changed += bool(row) and item.kind == Kind.FILE
            elif row and item.kind == Kind.FILE:
                found.unchanged += 1
                if item.settled and row.seen != item.signature:
                    seen.append((row.pack, row.number, item.signature))
        meter.advance(len(outcomes))
    catalog.note_seen(seen)
    return found


def _is_stored(item: Source, row: Row | None) -> bool | Problem:
    """Whether `row` is this very item. If it is not, this reads the item's header."""
    try:
        if row and _equals(item, row):
            return True
        if item.kind == Kind.FILE:
            with item.open() as file:
                item.instance = read_instance(file, item.size)
    except OSError as error:
        return unreadable(item.location, error)
    return False


def _equals(item: Source, row: Row) -> bool:
    if (item.kind, item.size) != (row.kind, row.size):
        return False
    if item.kind == Kind.FILE:
        # Size and mtime prove nothing: two discs may hold different images under the same ones.
        return item.signature == row.seen or item.sha256() == row.content
    return (item.mode, item.mtime_ns, item.content) == (row.mode, row.mtime_ns, row.content)
