"""Vector primitives that convert, move and count lanes. See `simd.py` for the vectors."""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numpy.typing import DTypeLike

from medcomp.coding.kernel import Array
from medcomp.coding.simd import _call, _primitive, _shuffle

_LINE = 64


@_primitive
def to_int(_typing: Any, vector: Any) -> Any:
    """Floats to integers, towards zero. The caller keeps them within 32 bits."""
    result = vector.of(types.int32)
    return result(vector), lambda _c, builder, _s, values: builder.fptosi(values[0], result.llvm)


@_primitive
def float_from_bits(_typing: Any, vector: Any) -> Any:
    """The inverse of `float_bits`."""
    result = vector.of(types.float32)
    return result(vector), lambda _c, builder, _s, values: builder.bitcast(values[0], result.llvm)


@_primitive
def prefetch(_typing: Any, array: Any, _index: Any) -> Any:
    """Ask for an element's cache line. The index may lie outside the array."""

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        data = context.make_array(array)(context, builder, values[0]).data
        address = builder.bitcast(builder.gep(data, [values[1]]), ir.IntType(8).as_pointer())
        read_into_all_caches = map(ir.IntType(32), (0, 3, 1))
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), [address, *read_into_all_caches])

    return types.none(array, types.intp), emit


@_primitive
def count_lanes(_typing: Any, mask: Any) -> Any:
    """In how many lanes `mask` holds."""

    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        bits = builder.zext(builder.bitcast(values[0], ir.IntType(mask.lanes)), ir.IntType(64))
        return _call(builder, "llvm.ctpop.i64", bits.type, [bits])

    return types.int64(mask), emit


@_primitive
def least(_typing: Any, vector: Any) -> Any:
    """The smallest lane of a float vector."""

    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        name = f"llvm.vector.reduce.fmin.v{vector.lanes}f32"
        smallest = _call(builder, name, ir.FloatType(), list(values))
        smallest.fastmath.add("nnan")
        return smallest

    return types.float32(vector), emit


def permutation(picks: Array) -> Callable[..., Any]:
    """A primitive whose result has lane `picks[i]` of its argument in lane `i`."""

    def permute(_typing: Any, vector: Any) -> Any:
        def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
            return _shuffle(builder, values[0], values[0], picks.tolist())

        return vector(vector), emit

    return _primitive(permute)


def aligned(values: Array, dtype: DTypeLike = np.float32) -> Array:
    """A flat copy that starts on a cache line, from which whole vectors load twice as fast."""
    size = values.size * np.dtype(dtype).itemsize
    memory = np.empty(size + _LINE, np.uint8)
    copy = memory[-memory.ctypes.data % _LINE :][:size].view(dtype)
    copy[:] = values.ravel()
    return copy
