"""Hides the warnings and log records of pydicom and pynetdicom, which may quote a header."""

import contextlib
import logging
import threading
import warnings


class _Quiet:
    """Threads share one set of warning filters, so the first in and the last out change it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._entered = 0
        self._filters = contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._entered:
                self._filters.enter_context(warnings.catch_warnings(action="ignore"))
                for log in map(logging.getLogger, ("pydicom", "pynetdicom")):
                    self._filters.callback(setattr, log, "propagate", log.propagate)
                    log.propagate = False
            self._entered += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._entered -= 1
            if not self._entered:
                self._filters.close()


quietly = _Quiet()
