"""Writes one pack, and gives it its name only once every file in it came back exactly."""

import contextlib
import errno
import logging
import tempfile
from dataclasses import dataclass, field
from pathlib import Path

from medcomp.errors import MedcompError
from medcomp.jobs.frame_coder import CODEC_FAILED, FrameCoder
from medcomp.jobs.pack_builder import PackBuilder, Route
from medcomp.jobs.progress import Meter
from medcomp.jobs.results import Problem, problem
from medcomp.jobs.sources import Source, unreadable
from medcomp.store.assembly import Assembler
from medcomp.store.drafts import new_draft
from medcomp.store.folder import Store
from medcomp.store.index import Kind
from medcomp.store.pack import Pack, write_pack

_log = logging.getLogger(__name__)
_SPOOL_IN_MEMORY = 16 << 20
_MISREAD = "a new pack did not read back as it was written"
_CHANGED = "changed or vanished while being read; archive it again once it is complete"


@dataclass
class Outcome:
    name: str = ""
    pack: Pack | None = None
    sources: list[Source] = field(default_factory=list)  # in the order of the pack's entries
    routes: list[Route] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
    write_error: OSError | None = None


@dataclass(frozen=True)
class Packer:
    store: Store
    run: int
    coder: FrameCoder
    meter: Meter

    def pack(self, sources: list[Source]) -> Outcome:
        outcome = Outcome()
        for source, failure in zip(sources, self.coder.workers.map(_hash, sources), strict=True):
            if failure:
                outcome.problems.append(failure)
            else:
                outcome.sources.append(source)
        try:
            self._write_until_right(outcome)
        except OSError as error:
            outcome.write_error = error
        return outcome

    def _write_until_right(self, outcome: Outcome) -> None:
        """Each failed attempt drops files or stores more of them as bytes, so this ends."""
        as_bytes: set[bytes] = set()
        while outcome.sources and (wrong := self._attempt(outcome, as_bytes)):
            dropped = {source: fault for source in wrong if (fault := _source_fault(source))}
            if not dropped:
                suspects = {s.content for s in wrong if s.instance and s.instance.frames}
                if suspects <= as_bytes:
                    raise OSError(errno.EIO, _MISREAD)
                _log.warning("%s: %s, so they are stored as bytes", wrong[0].location, CODEC_FAILED)
                as_bytes |= suspects
            outcome.problems += dropped.values()
            outcome.sources = [source for source in outcome.sources if source not in dropped]

    def _attempt(self, outcome: Outcome, as_bytes: set[bytes]) -> list[Source]:
        """Publish the pack, or else return the files that did not come back from it."""
        with new_draft(self.store.drafts) as draft:
            with tempfile.SpooledTemporaryFile(
                _SPOOL_IN_MEMORY, dir=str(self.store.drafts)
            ) as spool:
                builder = PackBuilder(self.coder, spool, self.meter)
                index, outcome.routes = builder.build(self.run, outcome.sources, as_bytes)
                write_pack(draft.file, index, spool)
            draft.sync()
            pack = _reopen(draft.path)
            entries = zip(outcome.sources, pack.index.entries, strict=True)
            files = {source: entry for source, entry in entries if entry.kind == Kind.FILE}
            assembler = Assembler(pack, list(files.values()), self.coder.workers)
            wrong = [source for source, entry in files.items() if assembler.fault(entry)]
            if not wrong:
                outcome.name = self.store.name_for(pack.name)
                pack.path = self.store.pack_path(outcome.name)
                draft.publish(pack.path)
                outcome.pack = pack
            return wrong


def _reopen(path: Path) -> Pack:
    with contextlib.suppress(MedcompError):
        pack = Pack(path)
        if not pack.flaws:
            return pack
    raise OSError(errno.EIO, _MISREAD)


def _hash(source: Source) -> Problem | None:
    if source.kind != Kind.FILE:
        return None
    try:
        source.content = source.sha256()
    except OSError as error:
        return unreadable(source.location, error)
    return problem(source.location, _CHANGED) if source.has_changed() else None


def _source_fault(source: Source) -> Problem | None:
    """Why a file that did not come back is itself to blame, or None."""
    try:
        changed = source.has_changed() or source.sha256() != source.content
    except OSError as error:
        return unreadable(source.location, error)
    return problem(source.location, _CHANGED) if changed else None
