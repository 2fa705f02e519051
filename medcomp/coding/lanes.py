"""Vector primitives that move and count lanes. See `simd.py` for the vectors."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from medcomp.coding.kernel import Array
from medcomp.coding.simd import LANES, _address, _call, _primitive, _shuffle


@_primitive
def transpose(_typing: Any, source: Any, _rows: Any, target: Any, _columns: Any) -> Any:
    """Copy a square of `LANES` rows, transposed. Each side is given as (index, stride)."""

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        def addresses(kind: Any, array: Any, place: Any) -> list[Any]:
            start, stride = cgutils.unpack_tuple(builder, place)
            steps = (builder.mul(stride, stride.type(i)) for i in range(LANES))
            return [
                _address(context, builder, kind, array, builder.add(start, step), LANES)
                for step in steps
            ]

        rows = [builder.load(address, align=1) for address in addresses(source, *values[:2])]
        half = LANES // 2
        zips = [[at + i // 2 + i % 2 * LANES for i in range(LANES)] for at in (0, half)]
        for _ in range(half.bit_length()):  # that many perfect shuffles make a transposition
            rows = [
                _shuffle(builder, rows[i], rows[i + half], z) for i in range(half) for z in zips
            ]
        for row, address in zip(rows, addresses(target, *values[2:]), strict=True):
            builder.store(row, address, align=1)

    place = types.UniTuple(types.intp, 2)
    return types.none(source, place, target, place), emit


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
