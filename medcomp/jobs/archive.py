"""Adds a source's new and changed files to a store."""

import errno
import tempfile
import time
from pathlib import Path
from typing import Any

from medcomp.codecs.registry import DEFAULT_CODEC, codec_named
from medcomp.dicom.instance import NO_PIXELS
from medcomp.errors import UsageError, cause_of
from medcomp.jobs.exports import contents, stored_name
from medcomp.jobs.frame_coder import FrameCoder
from medcomp.jobs.grouping import group_into_packs, identity_of
from medcomp.jobs.pack_builder import Route
from medcomp.jobs.packer import Outcome, Packer
from medcomp.jobs.progress import Meter, Progress
from medcomp.jobs.results import ArchiveResult, Fallback, Problem, Totals, count, problem
from medcomp.jobs.scan import scan
from medcomp.jobs.sources import Source
from medcomp.jobs.wrappers import is_wrapper
from medcomp.store.catalog import Catalog
from medcomp.store.folder import AnyPath, Store, is_inside
from medcomp.store.index import Kind
from medcomp.workers import Workers


def archive(
    source: AnyPath,
    store: AnyPath,
    *,
    codec: str = DEFAULT_CODEC,
    name: str | None = None,
    jobs: int | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> ArchiveResult:
    """Store `source` under its own name, or under `name`. `options` are the codec's.

    Every file that the result counts was read back from the store and matched its source.
    """
    chosen = codec_named(codec)
    settings = chosen.parse_options(options)
    root = stored_name(Path(source), name)
    _require_apart(Path(source), Path(store))
    workers = Workers(jobs)
    target = Store.for_writing(store)
    with Catalog(target) as catalog, tempfile.TemporaryFile(dir=target.drafts) as spool, workers:
        run = max(time.time_ns() // 1000, catalog.latest_run() + 1)  # even if the clock went back
        found = scan(
            contents(Path(source), root, spool), catalog, workers, Meter(progress, "Scanning")
        )
        result = ArchiveResult(
            changed=found.changed, unchanged=found.unchanged, problems=found.problems
        )
        result.unwrapped = is_wrapper(Path(source))
        meter = Meter(progress, "Archiving", sum(item.size for item in found.new))
        _pack_all(
            group_into_packs(found.new),
            Packer(target, run, FrameCoder(chosen, settings, workers), meter),
            catalog,
            result,
        )
    try:
        target.record_packs()
    except OSError as error:
        result.problems.append(problem(target.path, f"cannot record this run: {cause_of(error)}"))
    return result


def _require_apart(source: Path, store: Path) -> None:
    if is_inside(store, source):
        raise UsageError(f"{store}: the store is inside its source {source}; put it somewhere else")
    if is_inside(source, store):
        raise UsageError(
            f"{source}: the source is inside the store {store}; put the store elsewhere"
        )


def _pack_all(
    packs: list[list[Source]], packer: Packer, catalog: Catalog, result: ArchiveResult
) -> None:
    disk_full: list[OSError] = []

    def pack_unless_full(sources: list[Source]) -> Outcome:
        if disk_full:
            return Outcome(sources=sources, write_error=disk_full[0])
        return packer.pack(sources)

    unwritten: dict[str, list[str]] = {}
    # The largest go first, so that no thread is left alone with one at the end.
    packs.sort(key=lambda sources: -sum(source.size for source in sources))
    for outcome in packer.coder.workers.map(pack_unless_full, packs):
        result.problems += outcome.problems
        if error := outcome.write_error:
            unwritten.setdefault(cause_of(error), []).extend(s.location for s in outcome.sources)
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                disk_full.append(error)
        else:
            _take_in(outcome, catalog, result)
    for cause, files in unwritten.items():
        text = f"cannot write to the store: {cause}; what it holds is intact, so archive again"
        result.problems.append(Problem(str(packer.store.path), text, tuple(files)))


def _take_in(outcome: Outcome, catalog: Catalog, result: ArchiveResult) -> None:
    pack = outcome.pack
    if pack is None:
        return
    catalog.add(outcome.name, pack)
    numbered = enumerate(outcome.sources)
    catalog.note_seen(
        (outcome.name, n, source.signature) for n, source in numbered if source.settled
    )
    result.packs.append(outcome.name)
    shares = pack.index.shares(pack.size)
    for source, route, share in zip(outcome.sources, outcome.routes, shares, strict=True):
        files = int(source.kind == Kind.FILE)
        count(result, identity_of(source), files, (source.size, share))
        result.routes.setdefault(route.name, Totals()).add(files, source.size, share)
        if files:
            _note_oddities(source, route, result)


def _note_oddities(source: Source, route: Route, result: ArchiveResult) -> None:
    if route.fallback:
        fallback = result.fallbacks.setdefault(route.fallback, Fallback())
        fallback.files += 1
        fallback.source_bytes += source.size
        if source.instance and route.fallback != NO_PIXELS:
            fallback.paths.append(source.location)
    if source.instance and source.instance.incomplete:
        cause = "looks damaged: it holds less pixel data than it declares. It is archived as it is"
        result.warnings.append(problem(source.location, cause))
