"""Which of a store's files a command applies to."""

import fnmatch
import os
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from medcomp.dicom.identity import Identity

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)


@dataclass(frozen=True, kw_only=True)
class Selection:
    """A file must meet every condition that is given."""

    patient: str | None = None
    study: str | None = None
    series: str | None = None
    path: str | None = None  # a glob for the stored path, or for a folder above it
    as_of: datetime | None = None  # ignore what was archived later

    @property
    def is_everything(self) -> bool:
        return self == Selection()

    @property
    def is_by_identity(self) -> bool:
        return (self.patient, self.study, self.series) != (None, None, None)

    @property
    def last_run(self) -> int:
        if self.as_of is None:
            return (1 << 63) - 1
        return (self.as_of.astimezone() - _EPOCH) // _MICROSECOND

    def matches_path(self, path: bytes) -> bool:
        return self.path is None or matches_glob(os.fsdecode(path), self.path)

    def matches(self, path: bytes, identity: Identity | None) -> bool:
        if self.is_by_identity:
            if (who := identity) is None:
                return False
            wanted = self.patient, self.study, self.series
            values = who.patient_id, who.study_uid, who.series_uid
            if any(w not in (None, who.text(v)) for w, v in zip(wanted, values, strict=True)):
                return False
        return self.matches_path(path)


def matches_glob(name: str, glob: str) -> bool:
    """Whether `glob` matches a path or a folder above it."""
    glob = glob.removeprefix("./").rstrip("/")
    literally = name == glob or name.startswith(glob + "/")  # names may hold [ and *
    return literally or fnmatch.fnmatchcase(name, glob) or fnmatch.fnmatchcase(name, glob + "/*")


def time_of_run(run: int) -> datetime:
    return _EPOCH + run * _MICROSECOND
