"""Puts files together again from a pack's chunks, decoding each chunk once."""

import hashlib
from collections.abc import Iterator, Sequence

from medcomp.errors import DamagedError, MedcompError, NewerFormatError, cause_of
from medcomp.store.chunks import decode_chunk, require_known
from medcomp.store.index import Entry
from medcomp.store.pack import Pack
from medcomp.workers import Workers

_MAX_HELD_BYTES = 384 << 20  # more than any pack that medcomp writes needs at once


class Assembler:
    """Gives the contents of `entries`, which must be asked for in that order."""

    def __init__(self, pack: Pack, entries: Sequence[Entry], workers: Workers) -> None:
        self._pack = pack
        self._workers = workers
        self._uses = [number for entry in entries for number in entry.chunks]
        self._last_use = {number: use for use, number in enumerate(self._uses)}
        self._used = 0
        self._held: dict[int, memoryview | MedcompError] = {}
        self._upcoming = workers.map(self._decode, list(self._last_use))  # in order of first use
        self._seen: set[int] = set()
        self._starts = iter(_first_uses(entries))

    def contents(self, entry: Entry) -> Iterator[memoryview]:
        """The file's bytes in pieces. They count only if no error follows the last one."""
        return self._pieces(entry, next(self._starts))

    def fault(self, entry: Entry) -> str | None:
        """Why the file cannot be restored exactly, or None."""
        try:
            for _ in self.contents(entry):
                pass
        except MedcompError as error:
            return str(error)
        return None

    def _pieces(self, entry: Entry, start: int) -> Iterator[memoryview]:
        while self._used < start:  # what an abandoned file left
            self._take()
        digest = hashlib.sha256()
        for piece in entry.pieces:
            decoded = self._take()
            if isinstance(decoded, MedcompError):
                raise decoded.with_traceback(None)
            data = decoded[piece.offset : piece.offset + piece.length]
            digest.update(data)
            yield data
        if digest.digest() != entry.content:
            raise DamagedError("the decoded file does not have its recorded SHA-256")

    def _take(self) -> memoryview | MedcompError:
        number = self._uses[self._used]
        if number not in self._held:
            sizes = self._pack.index.chunks
            while sum(sizes[held].size for held in self._held) > _MAX_HELD_BYTES:
                del self._held[next(iter(self._held))]
            self._held[number] = (
                self._decode(number) if number in self._seen else next(self._upcoming)
            )
            self._seen.add(number)
        self._used += 1
        return (
            self._held[number] if self._last_use[number] >= self._used else self._held.pop(number)
        )

    def _decode(self, number: int) -> memoryview | MedcompError:
        try:
            return decode_chunk(
                self._pack.index.chunks[number], self._pack.read_chunk(number), self._workers
            )
        except NewerFormatError as error:
            return error
        except (DamagedError, OSError) as error:
            return DamagedError(_describe(self._pack, number, error))


def checksum_fault(pack: Pack, number: int) -> str | None:
    """What is wrong with a chunk, as far as can be told without decoding it."""
    try:
        require_known(pack.index.chunks[number])
        pack.read_chunk(number)
    except NewerFormatError as error:
        return str(error)
    except (DamagedError, OSError) as error:
        return _describe(pack, number, error)
    return None


def _describe(pack: Pack, number: int, error: Exception) -> str:
    kind = "slab" if pack.index.chunks[number].slab else "chunk"
    return f"{kind} {number} is damaged ({cause_of(error)})"


def _first_uses(entries: Sequence[Entry]) -> Iterator[int]:
    start = 0
    for entry in entries:
        yield start
        start += len(entry.pieces)
