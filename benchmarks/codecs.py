"""Size and speed of each series' pixels, beside the peers.

python -m benchmarks.codecs FOLDER...
"""

import argparse
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.measure import describe_machine, fastest, print_table
from benchmarks.peers import Contender, contenders
from benchmarks.series import load_volumes
from medcomp.coding.kernel import Array

BASELINE, LEARNED_PEER = "JPEG-LS", "Tomoz"


class Score(NamedTuple):
    size: int
    encode_seconds: float
    decode_seconds: float


class Result(NamedTuple):
    series: str
    samples: int
    size: int
    scores: dict[str, Score]


def race(volume: Array, field: dict[str, Contender], repeats: int) -> dict[str, Score]:
    from_zero = (volume.astype(np.int32) - volume.min()).astype(f"u{volume.itemsize}")
    scores = {}
    rematch: dict[tuple[str, str], Callable[[], object]] = {}
    for name, contender in field.items():
        samples = from_zero if contender.from_zero else volume
        start = time.perf_counter()
        streams = contender.encode(samples)
        middle = time.perf_counter()
        decoded = contender.decode(streams)
        scores[name] = Score(sum(map(len, streams)), middle - start, time.perf_counter() - middle)
        if np.asarray(decoded).tobytes() != samples.tobytes():
            sys.exit(f"{name} did not give the samples back")
        if not contender.slow:
            rematch[name, "encode_seconds"] = partial(contender.encode, samples)
            rematch[name, "decode_seconds"] = partial(contender.decode, streams)
    best = fastest(rematch, repeats)
    for name in {name for name, _ in best}:
        scores[name] = Score(
            scores[name].size, best[name, "encode_seconds"], best[name, "decode_seconds"]
        )
    return scores


def compare(results: list[Result], peer: str, names: list[str]) -> None:
    races, rows = [result.scores for result in results], []
    megabytes = sum(result.size for result in results) / 1e6
    for name in names:
        ours, theirs = (np.array([scores[key] for scores in races]) for key in (name, peer))
        size, encode, decode = map(statistics.geometric_mean, (ours / theirs).T)
        rates = [f"{megabytes / seconds:.1f}" for seconds in ours.sum(axis=0)[1:]]
        overall = [f"{ratio:.2f}" for ratio in (theirs.sum(axis=0) / ours.sum(axis=0))[1:]]
        speeds = " / ".join(rates), " / ".join(overall), f"{1 / encode:.2f} / {1 / decode:.2f}"
        rows.append([name, f"{size:.3f}", *speeds])
    header = ["size, geometric mean", "MB/s overall", "speed overall", "speed, geometric mean"]
    print_table(f"Against {peer}, encode / decode", ["codec", *header], rows)


def report(results: list[Result]) -> None:
    races = [scores for *_, scores in results]
    names = list(races[0])
    single = [name for name in names if "2 cores" not in name]
    rows = [
        [series, *(f"{8 * scores[name].size / samples:.3f}" for name in single)]
        for series, samples, _, scores in results
    ]
    print_table("Bits per sample", ["series", *single], rows)
    rows = [
        [
            series,
            *(
                f"{size / 1e6 / s.encode_seconds:.0f} / {size / 1e6 / s.decode_seconds:.0f}"
                for s in scores.values()
            ),
        ]
        for series, _, size, scores in results
    ]
    print_table("MB/s, encode / decode", ["series", *names], rows)

    compare(results, BASELINE, names)
    if LEARNED_PEER in names:
        compare(results, LEARNED_PEER, ["learned", "learned-best"])

    rows = []
    for name in (name for name in single if f"{name}, 2 cores" in names):
        one, two = (np.array([s[key][1:] for s in races]) for key in (name, f"{name}, 2 cores"))
        gains = one.sum(axis=0) / two.sum(axis=0), map(statistics.geometric_mean, (one / two).T)
        rows.append([name, *(" / ".join(f"{gain:.2f}" for gain in pair) for pair in gains)])
    print_table("Two cores over one, encode / decode", ["codec", "overall", "geometric mean"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", type=Path, help="series, or folders of series")
    parser.add_argument("--repeats", type=int, default=7, help="timings of each fast codec")
    parser.add_argument("--quick", action="store_true", help="only tree and JPEG-LS")
    parser.add_argument("--single-files", action="store_true", help="include one-file series")
    arguments = parser.parse_args()
    field, results = contenders(quick=arguments.quick), list[Result]()
    for name, volume in load_volumes(arguments.folders, single_files=arguments.single_files):
        print(f"Measuring {name}", file=sys.stderr)
        if not results:
            race(volume[:1], field, 1)  # loads every codec, so that none is timed doing so
        scores = race(volume, field, arguments.repeats)
        results.append(Result(name, volume.size, volume.nbytes, scores))
    if not results:
        parser.error("no series found; one-file series need --single-files")
    print(describe_machine())
    report(results)


if __name__ == "__main__":
    main()
