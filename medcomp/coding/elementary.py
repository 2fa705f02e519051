"""Elementary functions on float vectors that give the same bits on every CPU, unlike libm's.

They are approximations, built from integer operations and IEEE add and multiply.
"""

from medcomp.coding.kernel import inline
from medcomp.coding.simd import (
    Vector,
    float_bits,
    float_from_bits,
    maximum,
    minimum,
    to_float,
    to_int,
)

_MANTISSA_BITS = 23
_FRACTION_BITS = 20


@inline
def clamp(vector: Vector, lowest: float, highest: float) -> Vector:
    """NaN becomes `lowest`."""
    return minimum(maximum(vector, lowest), highest)


@inline
def nearest(vector: Vector) -> Vector:
    """The nearest integers, for magnitudes below 2**22. Ties go to the even one."""
    return float_bits(vector + 12582912.0) - 0x4B400000  # at 1.5 * 2**23, floats step by one


@inline
def exp2(vector: Vector) -> Vector:
    """2**x within 0.02 %, for |x| below 126. It never falls as x rises."""
    fixed = to_int(vector * (1 << _FRACTION_BITS))
    fraction = to_float(fixed & (1 << _FRACTION_BITS) - 1) * (1 / (1 << _FRACTION_BITS))
    mantissa = ((fraction * 0.0781 + 0.2261) * fraction + 0.6957) * fraction + 1
    return float_from_bits(float_bits(mantissa) + (fixed >> _FRACTION_BITS << _MANTISSA_BITS))


@inline
def log2(vector: Vector) -> Vector:
    """log2(x) within 0.01, for positive x."""
    bits = float_bits(vector)
    fraction = to_float(bits & (1 << _MANTISSA_BITS) - 1) * (1 / (1 << _MANTISSA_BITS))
    return to_float((bits >> _MANTISSA_BITS) - 127) + fraction * (1.346 - fraction * 0.346)


@inline
def rough_inverse_root(vector: Vector) -> Vector:
    """1 / sqrt(x) within 3.5 %, for positive x: halving the bits halves the logarithm."""
    return float_from_bits(0x5F375A86 - (float_bits(vector) >> 1))
