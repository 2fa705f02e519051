"""The codecs that are compared, each on one core unless its name says otherwise."""

import lzma
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import imagecodecs
import numpy as np

import medcomp
from medcomp.coding.kernel import Array


class Contender(NamedTuple):
    encode: Callable[[Array], list[bytes]]
    decode: Callable[[list[bytes]], Any]
    from_zero: bool = False  # wants unsigned samples; shifting them is free, and helps it
    slow: bool = False  # timed once


def _by_slice(
    encode: Callable[..., bytes], decode: Callable[..., Any], *, slow: bool = False, **options: Any
) -> Contender:
    return Contender(
        lambda volume: [encode(plane, **options) for plane in volume],
        lambda streams: [decode(stream) for stream in streams],
        from_zero=True,
        slow=slow,
    )


def _ours(jobs: int = 1, *, slow: bool = False, **options: Any) -> Contender:
    return Contender(
        lambda volume: [medcomp.encode(volume, jobs=jobs, **options)],
        lambda streams: medcomp.decode(streams[0], jobs=jobs),
        slow=slow,
    )


def _in_two_halves(task: Callable[[Any], list[Any]], items: Any) -> list[Any]:
    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(task, [items[: len(items) // 2], items[len(items) // 2 :]])
    return first + second


def contenders(*, quick: bool) -> dict[str, Contender]:
    jpeg_ls = _by_slice(imagecodecs.jpegls_encode, imagecodecs.jpegls_decode)
    found = {
        "tree": _ours(),
        "tree, 2 cores": _ours(jobs=2),
        "JPEG-LS": jpeg_ls,
        # Shows what two cores can give on this machine when nothing is shared.
        "JPEG-LS, 2 cores": Contender(
            partial(_in_two_halves, jpeg_ls.encode),
            partial(_in_two_halves, jpeg_ls.decode),
            from_zero=True,
        ),
    }
    if quick:
        return found
    found |= {
        "learned": _ours(codec="learned", slow=True),
        "learned, 2 cores": _ours(codec="learned", jobs=2, slow=True),
        "learned-best": _ours(codec="learned-best", slow=True),
        "tree, no inter-slice": _ours(inter_slice=False),
        "med": _ours(predictor="med"),
        "med, no inter-slice": _ours(predictor="med", inter_slice=False),
        "JPEG 2000": _by_slice(
            imagecodecs.jpeg2k_encode,
            imagecodecs.jpeg2k_decode,
            slow=True,
            reversible=True,
            codecformat="j2k",
            numthreads=1,
        ),
        "HTJ2K": _by_slice(imagecodecs.htj2k_encode, imagecodecs.htj2k_decode, reversible=True),
        "JPEG XL": _by_slice(
            imagecodecs.jpegxl_encode,
            imagecodecs.jpegxl_decode,
            slow=True,
            lossless=True,
            effort=7,
            numthreads=1,
        ),
        "xz": Contender(
            lambda volume: [lzma.compress(volume.tobytes(), preset=6)],
            lambda streams: np.frombuffer(lzma.decompress(streams[0]), np.uint8),
            slow=True,
        ),
    }
    try:
        import tomoz
    except ImportError:
        print("Tomoz is left out: install medcomp[bench] to measure it.", file=sys.stderr)
        return found
    return found | {
        "Tomoz": Contender(
            lambda volume: [tomoz.encode(volume, threads=1)],
            lambda streams: tomoz.decode(streams[0], threads=1),
            slow=True,
        )
    }
