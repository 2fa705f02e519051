"""Explicit vectors for kernels, as LLVM vector types that compile for any CPU.

Lanes are int32 (wrapping), float32 or booleans. The usual operators work between two vectors, or
a vector and a scalar, which takes the vector's type. Comparisons give boolean vectors.

A *cursor* says which elements of a flat array form a vector:

- an integer: `LANES` consecutive elements from that index;
- a pair `(index, stride)`: a block of `BLOCK_LANES` elements, as `BLOCK_RUNS` runs of `BLOCK_RUN`
  consecutive elements, `stride` apart.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias, cast

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16
DOT_LANES = 8
BLOCK_RUN = 4
BLOCK_RUNS = 16
BLOCK_LANES = BLOCK_RUN * BLOCK_RUNS

Vector: TypeAlias = Any
Cursor: TypeAlias = int | tuple[int, int]

_INT32 = ir.IntType(32)


class _VectorType(types.Type):  # type: ignore[misc]
    def __init__(self, element: Any, lanes: int) -> None:
        self.element = element
        self.lanes = lanes
        super().__init__(f"Vector({element}, {lanes})")

    def of(self, element: Any) -> "_VectorType":
        return _VectorType(element, self.lanes)

    @property
    def is_float(self) -> bool:
        return bool(self.element == types.float32)

    @property
    def llvm(self) -> Any:
        scalars = {types.int32: _INT32, types.float32: ir.FloatType(), types.boolean: ir.IntType(1)}
        return ir.VectorType(scalars[self.element], self.lanes)


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: _VectorType) -> None:
        super().__init__(manager, vector, vector.llvm)


def _primitive(definition: Callable[..., Any]) -> Callable[..., Any]:
    return cast("Callable[..., Any]", intrinsic(definition))


def _first_vector(*kinds: Any) -> Any:
    return next((kind for kind in kinds if isinstance(kind, _VectorType)), None)


def _shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.VectorType(_INT32, len(picks))(picks))


def _widen(context: Any, builder: Any, value: Any, kind: Any, vector: _VectorType) -> Any:
    """`value` as a vector, repeating a scalar in every lane."""
    if isinstance(kind, _VectorType):
        return value
    scalar = context.cast(builder, value, kind, vector.element)
    single = builder.insert_element(vector.llvm(ir.Undefined), scalar, _INT32(0))
    return _shuffle(builder, single, single, [0] * vector.lanes)


def _define(operations: list[Any], emit: Callable[..., Any], *, compares: bool = False) -> None:
    """Give vectors a binary operator; `emit(builder, is_float, left, right)` generates it."""

    def result_type(left: Any, right: Any) -> Any:
        vector = _first_vector(left, right)
        return vector.of(types.boolean) if vector and compares else vector

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = _first_vector(*signature.args)
        pairs = zip(values, signature.args, strict=True)
        return emit(
            builder, vector.is_float, *(_widen(context, builder, *p, vector) for p in pairs)
        )

    for operation in operations:
        type_callable(operation)(lambda _context: result_type)
        lower_builtin(operation, _VectorType, _VectorType)(lower)
        lower_builtin(operation, _VectorType, types.Number)(lower)
        lower_builtin(operation, types.Number, _VectorType)(lower)


def _instruction(for_integers: str, for_floats: str = "") -> Callable[..., Any]:
    return lambda builder, is_float, left, right: getattr(
        builder, for_floats if is_float else for_integers
    )(left, right)


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, is_float, left, right: (
        builder.fcmp_ordered if is_float else builder.icmp_signed
    )(symbol, left, right)


def _extreme(symbol: str) -> Callable[..., Any]:
    return lambda builder, is_float, left, right: builder.select(
        _comparison(symbol)(builder, is_float, left, right), left, right
    )


def minimum(left: Vector, right: Vector) -> Vector:
    raise NotImplementedError("vectors exist only in kernels")


def maximum(left: Vector, right: Vector) -> Vector:
    raise NotImplementedError("vectors exist only in kernels")


_define([operator.add, operator.iadd], _instruction("add", "fadd"))
_define([operator.sub, operator.isub], _instruction("sub", "fsub"))
_define([operator.mul], _instruction("mul", "fmul"))
_define([operator.truediv], _instruction("", "fdiv"))
_define([operator.and_, operator.iand], _instruction("and_"))
_define([operator.or_, operator.ior], _instruction("or_"))
_define([operator.lshift], _instruction("shl"))
_define([operator.rshift], _instruction("ashr"))
_define([minimum], _extreme("<"))
_define([maximum], _extreme(">"))
_define([operator.eq], _comparison("=="), compares=True)
_define([operator.ne], _comparison("!="), compares=True)
_define([operator.lt], _comparison("<"), compares=True)
_define([operator.ge], _comparison(">="), compares=True)


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any, count: int) -> Any:
    """A pointer to `count` elements of a flat array, as one LLVM vector."""
    fields = context.make_array(kind)(context, builder, array)
    if config.BOUNDSCHECK:
        for end in (index, builder.add(index, index.type(count - 1))):
            outside = builder.icmp_unsigned(">=", end, fields.nitems)
            with cgutils.if_unlikely(builder, outside):
                context.call_conv.return_user_exc(builder, IndexError, ("vector out of bounds",))
    pointee = ir.VectorType(context.get_data_type(kind.dtype), count)
    return builder.bitcast(builder.gep(fields.data, [index]), pointee.as_pointer())


def _vector_at(array: Any, cursor: Any) -> _VectorType:
    element = types.float32 if array.dtype == types.float32 else types.int32
    return _VectorType(element, BLOCK_LANES if isinstance(cursor, types.BaseTuple) else LANES)


def _extend(builder: Any, loaded: Any, dtype: Any, vector: _VectorType) -> Any:
    if dtype.bitwidth == 32:
        return loaded
    return (builder.sext if dtype.signed else builder.zext)(loaded, vector.llvm)


@_primitive
def load(_typing: Any, array: Any, cursor: Any, offset: Any) -> Any:
    """The vector `offset` elements past `cursor`. Narrow integers widen to int32."""
    vector = _vector_at(array, cursor)

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        def run(index: Any, count: int) -> Any:
            index = builder.add(index, values[2])
            return builder.load(_address(context, builder, array, values[0], index, count), align=1)

        if vector.lanes == LANES:
            return _extend(builder, run(values[1], LANES), array.dtype, vector)
        start, stride = cgutils.unpack_tuple(builder, values[1])
        steps = (builder.mul(stride, stride.type(i)) for i in range(BLOCK_RUNS))
        runs = [run(builder.add(start, step), BLOCK_RUN) for step in steps]
        while len(runs) > 1:
            both = list(range(2 * runs[0].type.count))
            runs = [_shuffle(builder, *runs[i : i + 2], both) for i in range(0, len(runs), 2)]  # type: ignore[call-arg]
        return _extend(builder, runs[0], array.dtype, vector)

    where = types.intp if vector.lanes == LANES else types.UniTuple(types.intp, 2)
    return vector(array, where, types.intp), emit


@_primitive
def load_wide(_typing: Any, array: Any, _index: Any) -> Any:
    """`BLOCK_LANES` consecutive elements: a block that `store` wrote."""
    vector = _vector_at(array, types.UniTuple(types.intp, 2))

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        loaded = builder.load(_address(context, builder, array, *values, BLOCK_LANES), align=1)  # type: ignore[call-arg]
        return _extend(builder, loaded, array.dtype, vector)

    return vector(array, types.intp), emit


@_primitive
def store(_typing: Any, array: Any, _index: Any, vector: Any) -> Any:
    """Write every lane to consecutive elements, dropping high bits that do not fit."""

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        address = _address(context, builder, array, values[0], values[1], vector.lanes)
        lanes = values[2]
        if array.dtype.bitwidth < 32:
            narrow = ir.VectorType(context.get_data_type(array.dtype), vector.lanes)
            lanes = builder.trunc(lanes, narrow)
        builder.store(lanes, address, align=1)

    return types.none(array, types.intp, vector), emit


@_primitive
def lane_numbers(_typing: Any, like: Any) -> Any:
    """0, 1, 2, ... in as many lanes as `like` has."""
    vector = like.of(types.int32)
    return vector(like), lambda *_: vector.llvm(list(range(vector.lanes)))


@_primitive
def zeros(_typing: Any, like: Any) -> Any:
    return like(like), lambda *_: like.llvm(None)


@_primitive
def select(_typing: Any, mask: Any, chosen: Any, other: Any) -> Any:
    """`chosen` where `mask` holds and `other` elsewhere. Either may be a scalar."""
    vector = _first_vector(chosen, other) or mask.of(types.int32)

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        first = _widen(context, builder, values[1], chosen, vector)
        return builder.select(values[0], first, _widen(context, builder, values[2], other, vector))

    return vector(mask, chosen, other), emit


def _call(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


@_primitive
def absolute(_typing: Any, vector: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        if vector.is_float:
            return _call(builder, f"llvm.fabs.v{vector.lanes}f32", vector.llvm, list(values))
        arguments = [values[0], cgutils.false_bit]
        return _call(builder, f"llvm.abs.v{vector.lanes}i32", vector.llvm, arguments)

    return vector(vector), emit


@_primitive
def multiply_add(_typing: Any, vector: Any, factor: Any, _addend: Any) -> Any:
    """Floats, fused where the CPU can. Results differ between CPUs: not for decoders."""

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        arguments = [values[0], _widen(context, builder, values[1], factor, vector), values[2]]
        return _call(builder, f"llvm.fmuladd.v{vector.lanes}f32", vector.llvm, arguments)

    return vector(vector, factor, vector), emit


@_primitive
def multiply_pairs(_typing: Any, pairs: Any, _factors: Any) -> Any:
    """Read each lane and `factors` as two int16 halves, and sum the two products."""

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        halves = ir.VectorType(ir.IntType(16), 2 * pairs.lanes)
        wide = ir.VectorType(_INT32, 2 * pairs.lanes)
        factors = _widen(context, builder, values[1], types.int32, pairs)
        products = builder.mul(
            *(builder.sext(builder.bitcast(v, halves), wide) for v in (values[0], factors))
        )
        picks = (list(range(start, 2 * pairs.lanes, 2)) for start in (0, 1))
        return builder.add(*(_shuffle(builder, products, products, pick) for pick in picks))

    return pairs(pairs, types.int32), emit


def _conversion(instruction: str, element: Any) -> Callable[..., Any]:
    def convert(_typing: Any, vector: Any) -> Any:
        result = vector.of(element)

        def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
            return getattr(builder, instruction)(values[0], result.llvm)

        return result(vector), emit

    return _primitive(convert)


to_float = _conversion("sitofp", types.float32)
# Rounds towards zero. CPUs differ on NaN and on what does not fit, so clamp first.
to_int = _conversion("fptosi", types.int32)
# The IEEE 754 bit patterns. For positive floats: 2**23 * (127 + a piecewise linear log2).
float_bits = _conversion("bitcast", types.int32)
float_from_bits = _conversion("bitcast", types.float32)


@_primitive
def all_lanes(_typing: Any, mask: Any) -> Any:
    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        bits = builder.bitcast(values[0], ir.IntType(mask.lanes))
        return builder.icmp_signed("==", bits, bits.type(-1))

    return types.boolean(mask), emit


def _fold_halves(builder: Any, value: Any, vector: _VectorType, lanes: int) -> Any:
    while (count := value.type.count) > lanes:
        low = _shuffle(builder, value, value, list(range(count // 2)))
        high = _shuffle(builder, value, value, list(range(count // 2, count)))
        value = builder.fadd(low, high) if vector.is_float else builder.add(low, high)
    return value


@_primitive
def total(_typing: Any, vector: Any) -> Any:
    """The sum of all lanes, in a fixed order."""

    def emit(_context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        return builder.extract_element(_fold_halves(builder, values[0], vector, 1), _INT32(0))

    return vector.element(vector), emit


@_primitive
def add_dot(_typing: Any, sums: Any, _index: Any, left: Any, _right: Any) -> Any:
    """Add two float vectors' dot product to `DOT_LANES` partial sums. Not for decoders."""

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        result = None
        for start in range(0, left.lanes, LANES):
            picks = list(range(start, start + LANES))
            factors = [_shuffle(builder, value, value, picks) for value in values[2:]]
            if result is None:
                result = builder.fmul(*factors)
            else:
                result = _call(
                    builder, f"llvm.fmuladd.v{LANES}f32", result.type, [*factors, result]
                )
        address = _address(context, builder, sums, values[0], values[1], DOT_LANES)
        folded = _fold_halves(builder, result, left, DOT_LANES)
        builder.store(builder.fadd(builder.load(address, align=1), folded), address, align=1)

    return types.none(sums, types.intp, left, left), emit


@_primitive
def load_word(_typing: Any, data: Any, _index: Any) -> Any:
    """Eight bytes of a byte array as an int64, in the little-endian order of numba's targets."""

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        address = _address(context, builder, data, values[0], values[1], 8)
        return builder.bitcast(builder.load(address, align=1), ir.IntType(64))

    return types.int64(data, types.intp), emit


@_primitive
def store_word(_typing: Any, array: Any, _index: Any, _word: Any) -> Any:
    """Write an int64 over eight bytes' worth of an array's elements."""

    def emit(context: Any, builder: Any, _signature: Any, values: Any) -> None:
        count = 64 // array.dtype.bitwidth
        address = _address(context, builder, array, values[0], values[1], count)
        elements = ir.VectorType(context.get_data_type(array.dtype), count)
        builder.store(builder.bitcast(values[2], elements), address, align=1)

    return types.none(array, types.intp, types.int64), emit
