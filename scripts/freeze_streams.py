"""Adds the frozen streams that tests/frozen lacks, and never touches one that it has.

    python -m scripts.freeze_streams

They stand for what users have stored: every later release must decode them to the same samples.
"""

import hashlib
import itertools
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import medcomp
from medcomp.codecs.stream import write_stream
from medcomp.coding.kernel import Array

FOLDER = Path(__file__).parent.parent / "tests" / "frozen"
LOSSLESS = ("tree", "learned", "learned-best")
# For each general codec, settings that between them use every part of its format.
GENERAL: dict[str, dict[str, dict[str, Any]]] = {
    "vq": {
        "pixels": {"size": 20},
        "subband": {"size": 9, "subband": True, "domain": "dct"},
        "estimated": {"size": 40, "subband": True, "estimate_dc": True, "domain": "hartley"},
    },
    "fractal": {"cosine": {"psnr": 36}, "image": {"domains": "image", "tolerances": "fine"}},
    "pso-quadtree": {"threshold": {}, "target": {"psnr": 38}},
    "spiht": {"plain": {"ratio": 6}, "deferred": {"psnr": 30, "defer_refinement": True}},
}


def digest(array: Array) -> str:
    described = f"{array.dtype.str} {array.shape}".encode() + array.tobytes()
    return hashlib.sha256(described).hexdigest()[:16]


def make_arrays() -> dict[str, Array]:
    random = np.random.default_rng(0)

    def tissue(shape: tuple[int, ...], peak: int) -> Array:
        waves = sum(np.sin(axis / 5 + i) for i, axis in enumerate(np.indices(shape)))
        return np.array(np.maximum(peak * (waves + 0.8) + random.normal(0, peak / 200, shape), 0))

    # Large enough for every codec to cut it in parts, and for each to learn for long.
    padded = np.full((17, 500, 500), -2000, np.int16)
    padded[:, 170:290, 200:270] = tissue((17, 120, 70), 200) - 1024
    cycle = np.tile(random.integers(0, 2000, (4, 24, 24)), (5, 1, 1))
    in_time = 16 * (cycle + random.integers(0, 4, cycle.shape))
    in_time[9, 9, 9] = 65535
    labels = random.permutation(256)[(tissue((90, 110), 400) // 100).astype(int)]
    return {
        "padded": padded,
        "in-time": in_time.astype(np.uint16),
        "labels": labels.astype(np.uint8),
    }


def make_streams() -> Iterator[tuple[str, Callable[[], bytes]]]:
    arrays = make_arrays()
    for (name, array), codec in itertools.product(arrays.items(), LOSSLESS):
        yield f"{codec}.{name}", partial(medcomp.encode, array, codec)
    stack, picture = arrays["padded"][:4, 160:205, 195:265], arrays["padded"][0, 170:290, 200:270]
    picture = ((picture + 1024) // 4).astype(np.uint8)
    for codec, settings in GENERAL.items():
        for name, options in settings.items():
            yield (
                f"{codec}.{name}-stack",
                partial(write_stream, stack, b"", codec, 1, options, -2000),
            )
            yield f"{codec}.{name}-picture", partial(medcomp.encode, picture, codec, **options)


def main() -> None:
    FOLDER.mkdir(exist_ok=True)
    for name, make in make_streams():
        if not any(FOLDER.glob(f"{name}.*")):
            stream = make()
            path = FOLDER / f"{name}.{digest(medcomp.decode(stream))}.mcs"
            path.write_bytes(stream)
            print(f"Wrote {path.name}")


if __name__ == "__main__":
    main()
