"""The log of runs, in JSON Lines. It holds only counts, since even a path may name a patient."""

import contextlib
import json
import os
import time
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path

from medcomp.jobs.endings import at_the_end, explain
from medcomp.jobs.results import CountedResult, Result
from medcomp.store.drafts import owner_only
from medcomp.store.store import Store


def logged(
    write: Callable[[str], None], command: str, result: Result
) -> contextlib.AbstractContextManager[None]:
    """However the run ends, write a line on `result` as it is then."""
    started, clock = datetime.now(UTC), time.monotonic()

    def tell(error: BaseException | None) -> None:
        facts = {
            "started": f"{started:%Y-%m-%dT%H:%M:%SZ}",
            "command": command,
            "seconds": round(time.monotonic() - clock, 1),
            "status": explain(error)[0] if error else int(not result.ok),
        }
        write(json.dumps(facts | _counts(result), separators=(",", ":")) + "\n")

    return at_the_end(tell)


def logged_in(
    store: Store, command: str, result: Result
) -> contextlib.AbstractContextManager[None]:
    """Use the store's own log, unless the store is read-only or a single pack."""

    def write(line: str) -> None:
        if store.home:
            with contextlib.suppress(OSError):
                append(store.home / "log.jsonl", line)

    return logged(write, command, result)


def append(path: Path, line: str) -> None:
    """One write, so that the lines of two jobs do not mix."""
    with open(path, "a+b", opener=owner_only) as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - 1))
        unfinished = file.read(1) not in (b"", b"\n")  # a full disk cut the last line short
        file.write(b"\n" * unfinished + line.encode())


def _counts(result: Result) -> dict[str, object]:
    facts = vars(result) | (vars(result.total) if isinstance(result, CountedResult) else {})
    counts = {name: len(v) if isinstance(v, list) else v for name, v in facts.items()}
    return {name: count for name, count in counts.items() if isinstance(count, int) and count}
