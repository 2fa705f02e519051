"""Runs a parser's cases in a child process, whose memory and time are capped. Needs Linux."""

import faulthandler
import mmap
import os
import resource
import signal
import sys
import tempfile
import traceback
import warnings
from collections.abc import Callable
from pathlib import Path
from random import Random
from typing import NamedTuple, NoReturn, TypeAlias

from numba.core import event

from medcomp.dicom.frames import UnsuitableError
from medcomp.errors import MedcompError

# Gets an empty folder, and returns whether its input was accepted. It may also refuse by raising.
Case: TypeAlias = Callable[[Random, Path], bool]

_MEMORY_BYTES = 3 << 29  # on top of what the process has mapped
_CPU_SECONDS = 10  # for a case, apart from compiling
_WAIT_SECONDS = 600
_MOST_FAULTS = 20
_ACCEPTED, _REFUSED, _FAULTY = 1, 2, 3


class Tally(NamedTuple):
    accepted: int
    refused: int
    faults: int


class _Clock(event.Listener):  # type: ignore[misc]
    """Counts a case's CPU time down, and stands still while numba compiles."""

    def __init__(self) -> None:
        self._paused: list[float] = []

    def on_start(self, _: object) -> None:
        self._paused.append(signal.setitimer(signal.ITIMER_PROF, 0)[0])

    def on_end(self, _: object) -> None:
        signal.setitimer(signal.ITIMER_PROF, self._paused.pop())


def run(name: str, case: Case, numbers: range) -> Tally:
    """A case's number is its seed. Each fault is printed, with the command that repeats it."""
    with mmap.mmap(-1, len(numbers)) as outcomes, tempfile.TemporaryDirectory() as scratch:
        while (first := outcomes.find(b"\0")) >= 0 and _tally(outcomes).faults < _MOST_FAULTS:
            if not (child := os.fork()):
                _work(name, case, numbers[first:], memoryview(outcomes)[first:], scratch)
            status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
            if (failed := outcomes.find(b"\0")) >= 0:
                outcomes[failed] = _FAULTY
                what = f"Ended by {signal.Signals(-status).name}" if status < 0 else "Failed"
                command = f"python -m scripts.fuzz {name} --case {numbers[failed]}"
                print(f"{what}: {command}\n", file=sys.stderr, flush=True)
        return _tally(outcomes)


def cap_memory(room: int) -> None:
    """From now on, this process can map only `room` more bytes."""
    mapped = int(Path("/proc/self/statm").read_text().split()[0]) * mmap.PAGESIZE
    resource.setrlimit(resource.RLIMIT_AS, (mapped + room, mapped + room))


def _tally(outcomes: mmap.mmap) -> Tally:
    return Tally(*map(outcomes[:].count, (_ACCEPTED, _REFUSED, _FAULTY)))


def _work(name: str, case: Case, numbers: range, outcomes: memoryview, scratch: str) -> NoReturn:
    """The child ends at its first fault, which it leaves without an outcome."""
    try:
        cap_memory(_MEMORY_BYTES)
        warnings.simplefilter("error", RuntimeWarning)
        faulthandler.enable(2)
        event.register("numba:compiler_lock", _Clock())
        for alarm in signal.SIGPROF, signal.SIGALRM:  # their default action ends even a kernel
            signal.signal(alarm, signal.SIG_DFL)
            faulthandler.register(alarm, 2, chain=True)
        for place, number in enumerate(numbers):
            signal.setitimer(signal.ITIMER_PROF, _CPU_SECONDS)
            signal.alarm(_WAIT_SECONDS)
            with tempfile.TemporaryDirectory(dir=scratch) as folder:
                accepted = _attempt(case, Random(f"{name} {number}"), Path(folder))
            outcomes[place] = _ACCEPTED if accepted else _REFUSED
    except BaseException:
        traceback.print_exc()
    finally:
        sys.stderr.flush()
        os._exit(0)


def _attempt(case: Case, chance: Random, folder: Path) -> bool:
    try:
        return case(chance, folder)
    except (MedcompError, UnsuitableError) as error:
        # A refusal on purpose has no cause. One that has comes from a catch-all.
        if error.__cause__ or isinstance(error.__context__, MemoryError):
            raise
        return False
