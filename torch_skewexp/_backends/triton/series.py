"""What all the kernels share of their polynomial, and of its products."""

import math

import triton
import triton.language as tl

# This is Taylor's polynomial of degree 8 in three products, in the nested form of
# Bader, Blanes and Casas (2019).
_ROOT = math.sqrt(177)
_X1, _X2, _X3 = (1 + _ROOT) / 132, (1 + _ROOT) / 528, 2 / 3
_X4, _X5 = (29 * _ROOT - 271) / 210, 11 * (_ROOT - 1) / 840
_X6, _X7 = 11 * (_ROOT - 9) / 3360, (89 - _ROOT) / 2240
_Y2 = (857 - 58 * _ROOT) / 630
X1, X2, X3, X4, X5, X6, X7, Y2 = map(tl.constexpr, (_X1, _X2, _X3, _X4, _X5, _X6, _X7, _Y2))

# No entry of a factor is above this, where the generator is skew and a direction has a norm of 1.
LIMIT = 16.0
# The same for the generator of `_math/gram.py`, which holds the squares of its angles.
GRAM_LIMIT = 256.0
# Each squaring doubles the loss of orthogonality, so a long run is repaired after this many.
REPAIR_PERIOD = tl.constexpr(6)


def radius(n: int) -> float:
    """The norm up to which the polynomial's derivative takes at most a quarter of the contract."""
    return min(0.75, (2.5 * 2.0**-23 * math.sqrt(n) * math.factorial(8)) ** (1 / 8))


def scale_for(limit: float) -> float:
    """The power of two that takes entries below `limit` to the top of float16's range."""
    return 2.0 ** math.floor(math.log2(2**16 / limit))


@triton.jit
def halves(x: tl.tensor, dtype: tl.constexpr) -> tl.tuple:
    high = x.to(dtype)
    return high, (x - high.to(tl.float32)).to(dtype)


@triton.jit
def dot(
    left_high: tl.tensor, left_low: tl.tensor, right_high: tl.tensor, right_low: tl.tensor
) -> tl.tensor:
    """Tensor cores round towards zero as they add, so the sum starts anew, with its small terms."""
    return tl.dot(left_high, right_high, tl.dot(left_high, right_low, tl.dot(left_low, right_high)))


@triton.jit
def dot_of_halves(left: tl.tensor, right: tl.tensor) -> tl.tensor:
    """For factors that have been scaled. See Note [Float32 from halves]."""
    left_high, left_low = halves(left, tl.float16)
    right_high, right_low = halves(right, tl.float16)
    return dot(left_high, left_low, right_high, right_low)


@triton.jit
def power_of_two(exponent: tl.tensor) -> tl.tensor:
    return ((exponent + 127) << 23).to(tl.float32, bitcast=True)


@triton.jit
def exponent_of(bits: tl.tensor) -> tl.tensor:
    """It is clamped so that its power of two and the reciprocal of that are normal."""
    return tl.minimum(tl.maximum((bits >> 23) - 127, -126), 126)
