"""Writes one pack, and gives it its name only once every file in it came back exactly."""

import contextlib
import errno
import logging
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

from medcomp.codecs.contract import Codec
from medcomp.errors import MedcompError, cause_of
from medcomp.jobs.grouping import identity_of
from medcomp.jobs.progress import Meter
from medcomp.jobs.results import Problem, problem
from medcomp.jobs.slabs import ChunkPlan, pieces_of, plan_chunks
from medcomp.jobs.sources import Source, unreadable
from medcomp.store.assembly import Assembler
from medcomp.store.chunks import encode_bytes, encode_slab
from medcomp.store.drafts import new_draft
from medcomp.store.folder import Store
from medcomp.store.index import Chunk, Entry, Index, Kind
from medcomp.store.pack import Pack, write_pack
from medcomp.workers import Workers

_log = logging.getLogger(__name__)
_SPOOL_IN_MEMORY = 16 << 20
_FALLBACK = "%s: the codec failed on its frames, so they are stored as bytes"
_MISREAD = "a new pack did not read back as it was written"
_CHANGED = "changed or vanished while being read; archive it again once it is complete"


@dataclass
class Outcome:
    name: str = ""
    pack: Pack | None = None
    sources: list[Source] = field(default_factory=list)  # in the order of the pack's entries
    problems: list[Problem] = field(default_factory=list)
    write_error: OSError | None = None


@dataclass(frozen=True)
class Packer:
    store: Store
    run: int
    codec: Codec
    options: Any
    workers: Workers
    meter: Meter

    def pack(self, sources: list[Source]) -> Outcome:
        outcome = Outcome()
        for source, failure in zip(sources, self.workers.map(_hash, sources), strict=True):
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
        """Each failed attempt drops files or gives up on slabs, so this ends."""
        use_slabs = True
        while outcome.sources and (wrong := self._attempt(outcome, use_slabs)):
            dropped = {source: cause for source in wrong if (cause := _source_fault(source))}
            if not dropped and use_slabs:
                _log.warning(_FALLBACK, wrong[0].location)
                use_slabs = False
            elif not dropped:
                raise OSError(errno.EIO, _MISREAD)
            outcome.problems += [problem(source.location, why) for source, why in dropped.items()]
            outcome.sources = [source for source in outcome.sources if source not in dropped]

    def _attempt(self, outcome: Outcome, use_slabs: bool) -> list[Source]:
        """Publish the pack, or else return the files that did not come back from it."""
        with new_draft(self.store.drafts) as draft:
            self._write(draft.file, outcome.sources, use_slabs)
            draft.sync()
            pack = _reopen(draft.path)
            entries = zip(outcome.sources, pack.index.entries, strict=True)
            files = {source: entry for source, entry in entries if entry.kind == Kind.FILE}
            assembler = Assembler(pack, list(files.values()), self.workers)
            wrong = [source for source, entry in files.items() if assembler.fault(entry)]
            if not wrong:
                outcome.name = self.store.name_for(pack.name)
                pack.path = self.store.pack_path(outcome.name)
                draft.publish(pack.path)
                outcome.pack = pack
            return wrong

    def _write(self, file: IO[bytes], sources: list[Source], use_slabs: bool) -> None:
        originals: dict[bytes, Source] = {}
        for source in sources:
            if source.kind == Kind.FILE and originals.setdefault(source.content, source) != source:
                self.meter.advance(source.size)
        plans = plan_chunks(list(originals.values()), use_slabs=use_slabs)
        pieces = {source.content: found for source, found in pieces_of(plans).items()}
        identities = list(dict.fromkeys(filter(None, map(identity_of, sources))))
        numbers = {identity: number for number, identity in enumerate(identities)}
        entries = [
            Entry(
                *(source.path, source.kind, source.mode, source.mtime_ns, source.content),
                identity=numbers[who] if (who := identity_of(source)) else None,
                pieces=pieces.get(source.content, ()) if source.kind == Kind.FILE else (),
            )
            for source in sources
        ]
        # The index goes first but is known last, so the chunks wait in a spool.
        with tempfile.SpooledTemporaryFile(_SPOOL_IN_MEMORY, dir=str(self.store.drafts)) as spool:
            chunks = []
            for chunk, stored in self.workers.map(self._encode, plans):
                chunks.append(chunk)
                spool.write(stored)
                self.meter.advance(chunk.size)
            write_pack(file, Index(self.run, identities, chunks, entries), spool)

    def _encode(self, plan: ChunkPlan) -> tuple[Chunk, bytes]:
        data = bytearray(sum(span.length for span in plan.spans))
        view = memoryview(data)
        for source, offset, length in plan.spans:
            # A failed or short read leaves zeros, and the read-back check then names the file.
            with contextlib.suppress(OSError), source.open() as file:
                file.seek(offset)
                file.readinto(view[:length])
            view = view[length:]
        if plan.slab is None:
            return encode_bytes(data)
        try:
            return encode_slab(data, plan.slab, self.codec, self.options, self.workers)
        except (ArithmeticError, LookupError, ValueError):  # a codec's fault must not fail a job
            _log.warning(_FALLBACK, plan.spans[0].source.location)
            return encode_bytes(data)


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


def _source_fault(source: Source) -> str | None:
    """Why a file that did not come back is itself to blame, or None."""
    try:
        return _CHANGED if source.has_changed() or source.sha256() != source.content else None
    except OSError as error:
        return f"cannot be read: {cause_of(error)}"
