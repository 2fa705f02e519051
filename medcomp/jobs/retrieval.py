"""Takes the selected files out of a store one by one, for the jobs that pass them on."""

import contextlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, NamedTuple

from medcomp.dicom.opened import spool
from medcomp.errors import cause_of
from medcomp.jobs.results import CountedResult
from medcomp.jobs.visits import Visit, count_rows, each_visit
from medcomp.store.assembly import FAULTS, Assembler, UnreadError
from medcomp.store.catalog import Catalog
from medcomp.store.index import Kind
from medcomp.store.rows import Row
from medcomp.store.selection import Selection
from medcomp.workers import Workers

NOT_DICOM = "it is not DICOM"
LINK = "it is a symbolic link"


class Retrieved(NamedTuple):
    visit: Visit
    row: Row
    file: IO[bytes] | None  # it matched its SHA-256, and the taker closes it

    @property
    def is_lost(self) -> bool:
        """To damage, which the result names already."""
        return bool(self.visit.failure or self.row.number in self.visit.faults)

    def count_in(self, result: CountedResult) -> None:
        count_rows(result, self.visit, [self.row])


class Retrieval:
    """Gives files and links. One that is lost, a link, or no longer `wanted` has no `file`."""

    def __init__(
        self,
        catalog: Catalog,
        selection: Selection,
        workers: Workers,
        result: CountedResult,
        scratch: Path | None = None,
    ) -> None:
        self.wanted = True
        self._catalog = catalog
        self._selection = selection
        self._workers = workers
        self._result = result
        self._scratch = scratch

    def of(self, packs: Iterable[str]) -> Iterator[Retrieved]:
        for visit in each_visit(self._catalog, packs, self._selection):
            # Only its bytes tell what a file is that belongs to no series.
            always = not any(row.identity for row in visit.rows)
            entries = {row.number: entry for row, entry in visit.files() if always or self.wanted}
            assembler = visit.pack and Assembler(visit.pack, list(entries.values()), self._workers)
            for row in visit.rows:
                file = None
                if assembler and (always or self.wanted) and row.kind == Kind.FILE:
                    file = self._spooled(assembler.contents(entries[row.number]), visit, row)
                if row.kind != Kind.FOLDER:
                    yield Retrieved(visit, row, file)
            self._result.problems += visit.problems()
            visit.note_damage(self._catalog)

    def _spooled(self, contents: Iterable[memoryview], visit: Visit, row: Row) -> IO[bytes] | None:
        with contextlib.ExitStack() as unless_whole:
            file = unless_whole.enter_context(spool(self._scratch))
            try:
                for piece in contents:  # `writelines` would hold them all in memory first
                    file.write(piece)
            except FAULTS as error:
                visit.faults[row.number] = error.with_traceback(None)
                return None
            except OSError as error:
                cause = f"a large file cannot be unpacked for now: {cause_of(error)}"
                visit.faults[row.number] = UnreadError(cause)
                return None
            unless_whole.pop_all()
            return file
