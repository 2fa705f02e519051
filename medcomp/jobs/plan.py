"""What an archive job is asked to do."""

import math
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from medcomp.codecs.contract import Codec
from medcomp.errors import UsageError
from medcomp.jobs.filters import Filters
from medcomp.jobs.wrappers import is_wrapper
from medcomp.store.storage import AnyPath, is_inside

OUT_OF_TIME = "the job's time is up"


@dataclass(frozen=True, kw_only=True)
class Plan:
    codec: Codec
    options: Any
    parity_share: int = 0
    remove_source: bool = False
    dry_run: bool = False
    jobs: int | None = None
    scheduler: str | None = None
    settle_seconds: float = 0
    filters: Filters = field(default_factory=Filters)
    deadline: float = math.inf  # no task starts later

    @property
    def is_late(self) -> bool:
        return time.time() > self.deadline

    def require_possible(self, source: Path, store: AnyPath) -> None:
        if is_inside(store, source):
            raise UsageError(
                f"{store}: the store is inside its source {source}; put it somewhere else"
            )
        if is_inside(source, store):
            raise UsageError(
                f"{source}: the source is inside the store {store}; put the store elsewhere"
            )
        if self.scheduler and is_wrapper(source):
            raise UsageError(f"{source}: a cluster cannot share a ZIP or tar file; unpack it first")
        if self.remove_source:
            self._require_exact(source)

    def _require_exact(self, source: Path) -> None:
        """A source may be removed only if the store gives every byte of it back."""
        if is_wrapper(source):
            raise UsageError(
                f"{source}: only its members are kept, so it cannot be removed; "
                "archive it without removing the source"
            )
