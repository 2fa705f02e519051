"""Proves that a store still gives its files back, and that they equal a source's."""

from functools import partial
from pathlib import Path

from medcomp.jobs.compare import compare_source
from medcomp.jobs.exports import stored_name
from medcomp.jobs.progress import Meter, Progress
from medcomp.jobs.results import VerifyResult, problem
from medcomp.jobs.visits import Visit, count_rows, selected_bytes, visit_packs
from medcomp.store.assembly import Assembler, checksum_fault
from medcomp.store.catalog import Catalog
from medcomp.store.folder import AnyPath, Store
from medcomp.store.selection import Selection
from medcomp.workers import Workers


def verify(
    store: AnyPath,
    *,
    quick: bool = False,
    against: AnyPath | None = None,
    name: str | None = None,
    patient: str | None = None,
    study: str | None = None,
    series: str | None = None,
    path: str | None = None,
    jobs: int | None = None,
    progress: Progress | None = None,
) -> VerifyResult:
    """Decode every stored version of the selected files, and check its SHA-256.

    `quick` checks only that every pack is there and passes its checksums. `against` also compares
    a source, stored under `name`, with the newest versions.
    """
    selection = Selection(patient=patient, study=study, series=series, path=path)
    opened, result = Store(store), VerifyResult(quick=quick)
    root = b"" if against is None else stored_name(Path(against), name)
    with Catalog(opened, distrust=True) as catalog, Workers(jobs) as workers:
        meter = Meter(progress, "Verifying", selected_bytes(catalog, selection, every_version=True))
        check = partial(
            _check_checksums if quick else _check_contents, workers=workers, meter=meter
        )
        for visit in workers.map(
            check, visit_packs(opened, catalog, selection, every_version=True)
        ):
            _take_in(visit, catalog, result)
        if against is not None:
            roots = catalog.roots()
            if name is None and len(roots) == 1 and catalog.newest(root, Selection()) is None:
                (root,) = roots
            compare_source(Path(against), root, catalog, selection, workers, progress, result)
    for record in filter(None, [opened.marker_flaw, *opened.recorded_packs()[1]]):
        cause = "is missing or damaged, which costs no file; delete it and archive again"
        result.problems.append(problem(opened.path / record, cause))
    return result


def _check_contents(visit: Visit, workers: Workers, meter: Meter) -> Visit:
    if visit.pack:
        files = visit.files()
        assembler = Assembler(visit.pack, [entry for _, entry in files], workers)
        for row, entry in files:
            if fault := assembler.fault(entry):
                visit.faults[row.number] = fault
            meter.advance(row.size)
    return visit


def _check_checksums(visit: Visit, workers: Workers, meter: Meter) -> Visit:
    if visit.pack:
        files = visit.files()
        numbers = sorted({number for _, entry in files for number in entry.chunks})
        faults = dict(
            zip(numbers, workers.map(partial(checksum_fault, visit.pack), numbers), strict=True)
        )
        for row, entry in files:
            if fault := next(filter(None, map(faults.get, entry.chunks)), None):
                visit.faults[row.number] = fault
            meter.advance(row.size)
    return visit


def _take_in(visit: Visit, catalog: Catalog, result: VerifyResult) -> None:
    result.packs += 1
    result.problems += visit.damage()
    lost = {row.number for row in visit.rows if visit.failure or row.number in visit.faults}
    count_rows(result, (row for row in visit.rows if row.number not in lost))
    # A quick check cannot clear what a full one found.
    judged = (row for row in visit.rows if row.number in lost or not result.quick)
    catalog.note_lost((visit.name, row.number, row.number in lost) for row in judged)
    if visit.pack:
        result.problems += [problem(visit.location, flaw) for flaw in visit.pack.flaws]
