"""Which files share a pack: a series, or the tiny series of one study, but never two patients."""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator

from medcomp.dicom.identity import Identity
from medcomp.dicom.order import Place
from medcomp.dicom.walker import MAX_FRAMES
from medcomp.jobs.sources import Source

_PACK_BYTES = 256 << 20
_PACK_FILES = 2048
_TINY_SERIES_BYTES = 1 << 18
_NOWHERE = Place((), 0.0, ())


def identity_of(source: Source) -> Identity | None:
    return source.instance.identity if source.instance else None


def group_into_packs(sources: Iterable[Source]) -> list[list[Source]]:
    """Each pack's files, in order of position and time."""
    studies: dict[Hashable, dict[bytes, list[Source]]] = defaultdict(lambda: defaultdict(list))
    for source in sources:
        identity = identity_of(source)
        studies[_study_key(source)][identity.series_uid if identity else b""].append(source)

    packs: list[list[Source]] = []
    for study in studies.values():
        loose, tiny = [], []
        for series in study.values():
            series.sort(key=_order)
            if len(series) == 1:  # some exports give every slice a series of its own
                loose += series
            elif sum(source.size for source in series) < _TINY_SERIES_BYTES:
                tiny += series
            else:
                packs += _cut(series)
        packs += _cut(sorted(loose, key=_order) + tiny)
    return packs


def _study_key(source: Source) -> Hashable:
    identity = identity_of(source)
    if identity is None:
        # An image that names nobody may be anybody's, so it stays out of the other files' packs.
        return (
            source.path.rpartition(b"/")[0] if source.instance and source.instance.frames else None
        )
    study = identity.study_uid or identity.series_uid
    if not study and not identity.patient_id:
        study = source.path.rpartition(b"/")[0]
    return identity.patient_id, identity.patient_name, study


def _order(source: Source) -> tuple[Place, bytes]:
    """Where headers do not tell, names do, with their numbers compared as numbers."""
    name = re.sub(rb"\d+", lambda digits: digits[0].zfill(20), source.path)
    return source.instance.place if source.instance else _NOWHERE, name


def _cut(sources: list[Source]) -> Iterator[list[Source]]:
    pack: list[Source] = []
    size = frames = 0
    for source in sources:
        own = source.instance.frames if source.instance else ()
        weight = max(source.size, len(own) * own[0].format.size if own else 0)  # once decoded
        # A likely copy of the last file may overfill the pack, since there it is stored only once.
        copy = bool(pack and source.instance) and source.instance == pack[-1].instance
        slack = 1.25 if copy else 1
        if pack and (
            size + weight > _PACK_BYTES * slack
            or len(pack) >= _PACK_FILES * slack
            or frames + len(own) > MAX_FRAMES
        ):
            yield pack
            pack, size, frames = [], 0, 0
        pack.append(source)
        size, frames = size + weight, frames + len(own)
    if pack:
        yield pack
