"""Writes a store's files back, each checked against its SHA-256 before it gets its name."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from functools import partial
from pathlib import Path

from medcomp.errors import MedcompError, UsageError, cause_of
from medcomp.jobs.destination import Destination
from medcomp.jobs.progress import Meter, Progress
from medcomp.jobs.results import Problem, RestoreResult, problem
from medcomp.jobs.visits import Visit, count_rows, selected_bytes, visit_packs
from medcomp.store.assembly import Assembler
from medcomp.store.catalog import Catalog, Row
from medcomp.store.folder import AnyPath, Store, is_inside
from medcomp.store.index import Kind
from medcomp.store.selection import Selection
from medcomp.workers import Workers


@dataclass
class _Outcome:
    written: list[Row] = field(default_factory=list)
    already_there: int = 0
    problems: list[Problem] = field(default_factory=list)


def restore(
    store: AnyPath,
    dest: AnyPath,
    *,
    patient: str | None = None,
    study: str | None = None,
    series: str | None = None,
    path: str | None = None,
    as_of: datetime | None = None,
    overwrite: bool = False,
    jobs: int | None = None,
    progress: Progress | None = None,
) -> RestoreResult:
    """Restore the newest version of each selected file, or the newest at the time `as_of`.

    A different file that is in the way is kept and reported, unless `overwrite` is set.
    """
    selection = Selection(patient=patient, study=study, series=series, path=path, as_of=as_of)
    opened, result = Store(store), RestoreResult()
    if is_inside(dest, store):
        raise UsageError(f"{dest}: the destination is inside the store; restore somewhere else")
    with Catalog(opened, distrust=True) as catalog, Workers(jobs) as workers:
        meter = Meter(
            progress, "Restoring", selected_bytes(catalog, selection, every_version=False)
        )
        destination = Destination(Path(dest), overwrite=overwrite, keep_out=opened.path)
        visits = visit_packs(opened, catalog, selection, every_version=False)
        for outcome in workers.map(partial(_restore_pack, destination, workers, meter), visits):
            count_rows(result, outcome.written)
            result.already_there += outcome.already_there
            result.problems += outcome.problems
        destination.finish_folders(lambda folder: catalog.newest(folder, selection))
    return result


def _restore_pack(
    destination: Destination, workers: Workers, meter: Meter, visit: Visit
) -> _Outcome:
    outcome = _Outcome()

    @contextlib.contextmanager
    def reporting(row: Row) -> Iterator[None]:
        try:
            yield
        except MedcompError as error:
            visit.faults[row.number] = str(error)
        except OSError as error:
            cause = f"not restored: {cause_of(error)}"
            outcome.problems.append(problem(destination.location(row.path), cause))

    if visit.pack:
        needed = []
        for row in visit.rows:
            with reporting(row):
                if row.kind == Kind.FOLDER:
                    destination.make_folder(row.path)
                elif destination.has(row):
                    outcome.already_there += row.kind == Kind.FILE
                    meter.advance(row.size)
                elif row.kind == Kind.LINK:
                    destination.write_link(row)
                else:
                    needed.append((row, visit.pack.index.entries[row.number]))
        assembler = Assembler(visit.pack, [entry for _, entry in needed], workers)
        for row, entry in needed:
            with reporting(row):
                destination.write_file(row, assembler.contents(entry))
                outcome.written.append(row)
            meter.advance(row.size)
    outcome.problems += visit.damage()
    return outcome
