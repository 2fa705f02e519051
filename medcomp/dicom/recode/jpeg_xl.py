"""Baseline JPEG through JPEG XL's reversible transcoding, whose way back the standard fixes.

libjxl runs in helper processes, so that a crash or a hang on a damaged frame costs only that
frame. Run as a script, this file is the helper.
"""

import contextlib
import os
import struct
import subprocess
import sys
import threading
from typing import IO

from medcomp.dicom.frames import UnsuitableError

_ENCODE, _DECODE, _REFUSED = range(3)
_HEAD = struct.Struct("<BQ")
_PATIENCE_SECONDS = 120
_MAX_REPLY_BYTES = 1 << 28
_COMMAND = [sys.executable, "-P", "-m", "medcomp.dicom.recode.jpeg_xl"]

_idle: list["subprocess.Popen[bytes]"] = []  # each ends when its input closes, with this process
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)


def from_jpeg(codestream: bytes) -> bytes:
    return _ask(_ENCODE, codestream)


def to_jpeg(transcoded: bytes) -> bytes:
    return _ask(_DECODE, transcoded)


def _ask(request: int, data: bytes) -> bytes:
    helper = _take_helper()
    assert helper.stdin
    assert helper.stdout
    watchdog = threading.Timer(_PATIENCE_SECONDS, helper.kill)
    watchdog.start()
    try:
        _send(helper.stdin, request, data)
        status, reply = _receive(helper.stdout)
    except (OSError, EOFError):
        with contextlib.suppress(OSError), helper:
            helper.kill()
        raise UnsuitableError("the JPEG XL library crashed or hung") from None
    finally:
        watchdog.cancel()
    _idle.append(helper)
    if status == _REFUSED:
        raise UnsuitableError("JPEG XL refuses this JPEG, as it does all of 12 bits")
    return reply


def _take_helper() -> "subprocess.Popen[bytes]":
    with contextlib.suppress(IndexError):
        while (helper := _idle.pop()).poll() is not None:
            pass
        return helper
    pipe, paths = subprocess.PIPE, os.pathsep.join(map(os.path.abspath, sys.path))
    environment = os.environ | {"PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"}
    return subprocess.Popen(
        _COMMAND, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, env=environment
    )


def _send(pipe: IO[bytes], kind: int, data: bytes) -> None:
    pipe.write(_HEAD.pack(kind, len(data)) + data)
    pipe.flush()


def _receive(pipe: IO[bytes]) -> tuple[int, bytes]:
    head = pipe.read(_HEAD.size)
    if len(head) == _HEAD.size:
        kind, size = _HEAD.unpack(head)
        if size <= _MAX_REPLY_BYTES and len(data := pipe.read(size)) == size:
            return kind, data
    raise EOFError


def _serve() -> None:
    import imagecodecs

    convert = {_ENCODE: imagecodecs.jpegxl_encode_jpeg, _DECODE: imagecodecs.jpegxl_decode_jpeg}
    with contextlib.suppress(EOFError):
        while True:
            kind, data = _receive(sys.stdin.buffer)
            try:
                reply = bytes(convert[kind](data, numthreads=1))
            except (RuntimeError, ValueError):
                kind, reply = _REFUSED, b""
            _send(sys.stdout.buffer, kind, reply)


if __name__ == "__main__":
    _serve()
