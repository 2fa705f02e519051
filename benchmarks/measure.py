"""Timing and tables."""

import os
import platform
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TypeVar

_Key = TypeVar("_Key")


def fastest(tasks: dict[_Key, Callable[[], object]], repeats: int) -> dict[_Key, float]:
    """Each task's best time in seconds. They take turns, so that a slow spell hits all alike."""
    best = dict.fromkeys(tasks, float("inf"))
    for _ in range(repeats):
        for key, task in tasks.items():
            start = time.perf_counter()
            task()
            best[key] = min(best[key], time.perf_counter() - start)
    return best


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """As Markdown, aligned so that it also reads well in a terminal."""
    table = [header, *rows]
    widths = [max(3, *map(len, column)) for column in zip(*table, strict=True)]
    table.insert(1, ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])])
    print(f"\n{title}\n")
    for first, *rest in table:
        cells = [first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]
        print("| " + " | ".join(cells) + " |", flush=True)


def describe_machine() -> str:
    facts = Path("/proc/cpuinfo")
    lines = facts.read_text().splitlines() if facts.exists() else []
    model = next((line.split(":")[1] for line in lines if "model name" in line), platform.machine())
    return f"{model.strip()}, {os.cpu_count()} cores, Python {platform.python_version()}"
