"""Adds a source's new and changed files to a store."""

import errno
import os
import time
from pathlib import Path
from typing import Any

from medcomp.codecs.registry import DEFAULT_CODEC, codec_named
from medcomp.errors import UsageError, cause_of
from medcomp.jobs.grouping import group_into_packs
from medcomp.jobs.packer import Outcome, Packer
from medcomp.jobs.progress import Meter, Progress
from medcomp.jobs.results import ArchiveResult, Problem, count, problem
from medcomp.jobs.scan import scan
from medcomp.jobs.sources import Source, stored_name
from medcomp.store.catalog import Catalog
from medcomp.store.folder import AnyPath, Store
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
    with Catalog(target) as catalog, workers:
        run = max(time.time_ns() // 1000, catalog.latest_run() + 1)  # even if the clock went back
        found = scan(Path(source), root, catalog, workers, Meter(progress, "Scanning"))
        result = ArchiveResult(
            changed=found.changed, unchanged=found.unchanged, problems=found.problems
        )
        meter = Meter(progress, "Archiving", sum(item.size for item in found.new))
        _pack_all(
            group_into_packs(found.new),
            Packer(target, run, chosen, settings, workers, meter),
            catalog,
            result,
        )
    try:
        target.record_packs()
    except OSError as error:
        result.problems.append(problem(target.path, f"cannot record this run: {cause_of(error)}"))
    return result


def _require_apart(source: Path, store: Path) -> None:
    inner, outer = Path(os.path.realpath(store)), Path(os.path.realpath(source))
    if inner.is_relative_to(outer):
        raise UsageError(f"{store}: the store is inside its source {source}; put it somewhere else")
    if outer.is_relative_to(inner):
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
    for outcome in packer.workers.map(pack_unless_full, packs):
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
    for entry, share in zip(pack.index.entries, pack.index.shares(pack.size), strict=True):
        count(result, pack.index.identity_of(entry), entry.kind == Kind.FILE, (entry.size, share))
