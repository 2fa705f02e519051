"""Adds the frozen streams that tests/frozen lacks, and never touches one that it has.

    python -m scripts.freeze_streams

They stand for what users have stored: every later release must decode them to the same samples.
"""

import hashlib
from pathlib import Path

import numpy as np

import medcomp
from medcomp.coding.kernel import Array

FOLDER = Path(__file__).parent.parent / "tests" / "frozen"
CODECS = ("tree", "learned", "learned-best")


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


def main() -> None:
    FOLDER.mkdir(exist_ok=True)
    for name, array in make_arrays().items():
        for codec in CODECS:
            if not any(FOLDER.glob(f"{codec}.{name}.*")):
                stream = medcomp.encode(array, codec)
                path = FOLDER / f"{codec}.{name}.{digest(medcomp.decode(stream))}.mcs"
                path.write_bytes(stream)
                print(f"Wrote {path.name}")


if __name__ == "__main__":
    main()
