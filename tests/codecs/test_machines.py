"""Streams travel between CPUs and C libraries, and damaged ones stay within bounds."""

import os
import platform
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import medcomp
from medcomp.codecs.registry import CODECS
from scripts.freeze_streams import FOLDER, digest
from tests.codecs.volumes import LOSSLESS, sealed
from tests.images import tissue
from tests.trees import ROOT

MACHINES = {
    "generic": {"NUMBA_CPU_NAME": "generic", "NUMBA_BOUNDSCHECK": "1"},
    "haswell": {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": ""},
    "plain libm": {"GLIBC_TUNABLES": "glibc.cpu.hwcaps=-AVX2,-FMA,-FMA4"},
}
SAMPLE = tissue((5, 60, 170))


def decode_frozen():
    paths = sorted(FOLDER.iterdir())
    assert {path.name.split(".")[0] for path in paths} == {codec.name for codec in CODECS}
    for path in paths:
        for jobs in (1, 2):
            decoded = medcomp.decode(path.read_bytes(), jobs)
            assert digest(decoded) == path.name.split(".")[2], path.name


def refusals(stream, count):
    """Bytes are changed or cut off behind the checksum, and most often near the start."""
    random, refused = np.random.default_rng(0), 0
    for _ in range(count):
        body = np.frombuffer(stream[:-4], np.uint8).copy()
        places = 8 + (random.random(random.integers(1, 4)) ** 2 * (len(body) - 8)).astype(int)
        body[places] = random.integers(0, 256, len(places))
        try:
            medcomp.decode(sealed(body[: places[0] if random.random() < 0.1 else None]), 1)
        except medcomp.DamagedError:
            refused += 1
    return refused


def visit(folder):
    """Run in a process of its own, with one of the machines' settings and a cold cache."""
    decode_frozen()
    if not os.environ.get("NUMBA_BOUNDSCHECK"):
        return
    for codec, count in zip(LOSSLESS, (600, 100, 20), strict=True):
        Path(folder, codec).write_bytes(medcomp.encode(SAMPLE, codec))
        arrays = map(tissue, [(3, 40, 50), (1, 300), (300, 1), (40, 3, 3), (2, 130, 9)])
        assert sum(refusals(medcomp.encode(a, codec), count) for a in arrays) > 2 * count
    for path in FOLDER.iterdir():
        if path.name.split(".")[0] not in LOSSLESS:
            assert 0 < refusals(path.read_bytes(), 120) < 120, path.name


def can_run(machine):
    if machine != "haswell":
        return True
    return platform.machine() == "x86_64" and np._core._multiarray_umath.__cpu_features__["AVX2"]


@pytest.fixture(scope="module")
def visits(tmp_path_factory):
    """Each machine's folder and pending process. Compiling takes long, so they run side by side."""
    script = "import sys, tests.codecs.test_machines as test; test.visit(sys.argv[1])"

    def run(settings, folder):
        settings = os.environ | settings | {"MEDCOMP_CACHE_DIR": str(folder)}
        command = [sys.executable, "-W", "error::RuntimeWarning", "-c", script, folder]
        return subprocess.run(command, env=settings, cwd=ROOT, capture_output=True, text=True)

    folders = {machine: tmp_path_factory.mktemp("machine") for machine in filter(can_run, MACHINES)}
    with ThreadPoolExecutor(2) as pool:
        yield {name: (at, pool.submit(run, MACHINES[name], at)) for name, at in folders.items()}


def test_frozen_streams_decode_here():
    decode_frozen()


@pytest.mark.parametrize("machine", MACHINES)
def test_frozen_streams_decode_on_other_machines(visits, machine):
    if machine not in visits:
        pytest.skip("this CPU cannot run code for Haswell")
    done = visits[machine][1].result()
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("codec", LOSSLESS)
def test_streams_from_another_cpu_decode_here(visits, codec):
    folder, pending = visits["generic"]
    pending.result()
    assert np.array_equal(medcomp.decode((folder / codec).read_bytes()), SAMPLE)
