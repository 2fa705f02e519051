"""Whole commands on whole files, beside `tar | xz -6 -T2`, and how long they take to start.

python -m benchmarks.archive FOLDER...
"""

import argparse
import itertools
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.measure import describe_machine, fastest, print_table
from medcomp.coding.kernel import Array


def medcomp(*arguments: object, cache: Path | None = None) -> None:
    environment = os.environ | ({"MEDCOMP_CACHE_DIR": str(cache)} if cache else {})
    command = [sys.executable, "-m", "medcomp", *map(str, arguments)]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL, env=environment)


def tar_xz(source: Path, target: Path) -> None:
    pack = ["tar", "-c", "-C", str(source.parent), source.name]
    with subprocess.Popen(pack, stdout=subprocess.PIPE) as tar, target.open("wb") as file:
        subprocess.run(["xz", "-6", "-T2"], stdin=tar.stdout, stdout=file, check=True)


def size_of(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def start_up(scratch: Path, repeats: int) -> dict[str, float]:
    noise: Array = np.random.default_rng(0).integers(0, 99, (4, 64, 64), np.uint16)
    np.save(scratch / "tiny.npy", noise)

    def encode() -> None:
        medcomp("encode", scratch / "tiny.npy", scratch / "tiny", cache=scratch / "cache")

    cold = fastest({"first run: compile, encode and decode a tiny volume": encode}, 1)
    return cold | fastest({"the same, later": encode, "--help": lambda: medcomp("--help")}, repeats)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path)
    parser.add_argument("--repeats", type=int, default=3, help="timings of each medcomp command")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        source, store = scratch / "export", scratch / "store"
        fresh = (scratch / str(number) for number in itertools.count())
        for number, folder in enumerate(arguments.folders):
            shutil.copytree(folder, source / f"{number}-{folder.name}")
        medcomp("archive", source, store)
        tasks: dict[str, Callable[[], object]] = {
            "archive --jobs 2": lambda: medcomp("archive", source, next(fresh), "--jobs", 2),
            "archive --jobs 1": lambda: medcomp("archive", source, next(fresh), "--jobs", 1),
            "verify --jobs 2": lambda: medcomp("verify", store, "--jobs", 2),
            "restore --jobs 2": lambda: medcomp("restore", store, next(fresh), "--jobs", 2),
        }
        peer = fastest({"tar, xz -6 -T2": lambda: tar_xz(source, scratch / "xz")}, 1)
        times = peer | fastest(tasks, arguments.repeats)
        total, packed, (xz_seconds,) = (
            size_of(source),
            (scratch / "xz").stat().st_size,
            peer.values(),
        )

        print(describe_machine())
        rows = [
            [name, f"{t:.2f}", f"{total / 1e6 / t:.1f}", f"{xz_seconds / t:.1f}"]
            for name, t in times.items()
        ]
        print_table("Speed", ["command", "seconds", "MB/s", "times xz's speed"], rows)
        sizes = {
            "source": total,
            "tar, xz -6 -T2": packed,
            "store, catalog included": size_of(store),
        }
        rows = [[name, f"{size:,}", f"{size / packed:.3f}"] for name, size in sizes.items()]
        print_table("Size", ["form", "bytes", "of xz's"], rows)
        rows = [[name, f"{t:.2f}"] for name, t in start_up(scratch, arguments.repeats).items()]
        print_table("Start-up", ["command", "seconds"], rows)


if __name__ == "__main__":
    main()
