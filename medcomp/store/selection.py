"""Which of a store's files a command applies to."""

import fnmatch
import os
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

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
        if self.path is None:
            return True
        name, glob = os.fsdecode(path), self.path.removeprefix("./").rstrip("/")
        literally = name == glob or name.startswith(glob + "/")  # names may hold [ and *
        return (
            literally or fnmatch.fnmatchcase(name, glob) or fnmatch.fnmatchcase(name, glob + "/*")
        )


def time_of_run(run: int) -> datetime:
    return _EPOCH + run * _MICROSECOND
