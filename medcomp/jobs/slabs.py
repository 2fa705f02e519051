"""Lays a pack's files out in chunks: frames in slabs, and all other bytes in between."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from medcomp.dicom.instance import FrameFormat
from medcomp.dicom.order import Place
from medcomp.jobs.sources import Source
from medcomp.store.index import Piece, Slab

SLAB_SAMPLES = 1 << 23
_SKELETON_BYTES = 1 << 22
_REORDER_BYTES = 256 << 20  # a reader holds all the slabs over which a file's frames are spread


class Span(NamedTuple):
    source: Source
    offset: int
    length: int


class ChunkPlan(NamedTuple):
    spans: list[Span]
    slab: Slab | None


def plan_chunks(sources: list[Source], *, use_slabs: bool) -> list[ChunkPlan]:
    skeleton: list[Span] = []
    stacks: dict[tuple[FrameFormat, int], list[tuple[Place, Span]]] = defaultdict(list)
    for source in sources:
        frames = source.instance.frames if source.instance and use_slabs else None
        if frames is None:
            skeleton.append(Span(source, 0, source.size))
            continue
        skeleton += (
            Span(source, 0, frames.offset),
            Span(source, frames.end, source.size - frames.end),
        )
        size = frames.format.size
        for number, place in enumerate(frames.places):
            span = Span(source, frames.offset + number * size, size)
            stacks[frames.format, number * size // _REORDER_BYTES].append((place, span))

    plans = list(_cut_bytes(skeleton))
    for (frame_format, _), stack in stacks.items():
        stack.sort(key=lambda frame: frame[0])
        plans += _cut_slabs([span for _, span in stack], frame_format)
    return plans


def pieces_of(plans: list[ChunkPlan]) -> dict[Source, tuple[Piece, ...]]:
    """Each file's way back from the chunks."""
    found = defaultdict(list)
    for number, plan in enumerate(plans):
        offset = 0
        for span in plan.spans:
            found[span.source].append((span.offset, Piece(number, offset, span.length)))
            offset += span.length
    return {
        source: _join([piece for _, piece in sorted(pieces)]) for source, pieces in found.items()
    }


def _join(pieces: list[Piece]) -> tuple[Piece, ...]:
    joined = pieces[:1]
    for piece in pieces[1:]:
        last = joined[-1]
        if (piece.chunk, piece.offset) == (last.chunk, last.offset + last.length):
            joined[-1] = Piece(last.chunk, last.offset, last.length + piece.length)
        else:
            joined.append(piece)
    return tuple(joined)


def _cut_bytes(spans: list[Span]) -> Iterator[ChunkPlan]:
    chunk: list[Span] = []
    room = _SKELETON_BYTES
    for source, offset, length in spans:
        end = offset + length
        while offset < end:
            taken = min(room, end - offset)
            chunk.append(Span(source, offset, taken))
            offset, room = offset + taken, room - taken
            if not room:
                yield ChunkPlan(chunk, None)
                chunk, room = [], _SKELETON_BYTES
    if chunk:
        yield ChunkPlan(chunk, None)


def _cut_slabs(frames: list[Span], frame_format: FrameFormat) -> Iterator[ChunkPlan]:
    height, width, dtype = frame_format
    if height * width <= SLAB_SAMPLES:
        for first, count in _even_cuts(len(frames), SLAB_SAMPLES // (height * width)):
            yield ChunkPlan(frames[first : first + count], Slab((count, height, width), dtype))
        return
    row = frame_format.row_bytes
    for frame in frames:
        for first, count in _even_cuts(height, SLAB_SAMPLES // width):
            band = Span(frame.source, frame.offset + first * row, count * row)
            yield ChunkPlan([band], Slab((1, count, width), dtype))


def _even_cuts(length: int, limit: int) -> Iterator[tuple[int, int]]:
    """Start and length of as few near-equal pieces as `limit` allows."""
    pieces = -(-length // limit)
    for piece in range(pieces):
        start = piece * length // pieces
        yield start, (piece + 1) * length // pieces - start
