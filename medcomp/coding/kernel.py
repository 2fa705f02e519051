"""Decorators that compile functions with numba.

Compiled code runs without the GIL and without numba's reference counting, so it cannot allocate:
callers pass every buffer. It checks no bounds either, so bound whatever a stream controls.
"""

from collections.abc import Callable
from typing import Any, ParamSpec, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from medcomp.coding.kernel_cache import KernelCache

Array: TypeAlias = NDArray[Any]

# Casts for kernels. An unsigned index spares numba its test for negative ones.
int64 = cast("Callable[[Any], int]", np.int64)
unsigned = cast("Callable[[Any], int]", np.uint64)

_P = ParamSpec("_P")
_R = TypeVar("_R")
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def kernel(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Compile, at its first call, a function that Python calls."""
    dispatcher = numba.njit(nogil=True, **_OPTIONS)(function)
    dispatcher._cache = KernelCache(function.__name__)
    return cast("Callable[_P, _R]", dispatcher)


def inline(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Compile a function into the kernels that call it. Called from Python, it runs as Python."""
    numba.extending.register_jitable(forceinline=True, **_OPTIONS)(function)
    return function
