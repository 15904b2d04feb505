"""An exponential or its derivative in one launch, with each matrix in one program's registers.

Each matrix takes its own number of squarings, so any norm is served with no host sync.
"""

import math

import triton
import triton.language as tl
from torch import Tensor

from ..._math import layouts
from ..one_launch import Launch
from . import series
from .launch import as_real, launch, real_size, tile_side
from .series import REPAIR_PERIOD, X1, X2, X3, X4, X5, X6, X7, Y2, dot_of_halves
from .stored import (
    FULL,
    INFINITY_BITS,
    MULTIPLES,
    is_suspect,
    largest_bits,
    load_stored,
    store_stored,
)

# Beyond this size of the real form, the derivative does not fit in shared memory.
MAX_SIDE = 64
_WARPS = {16: 1, 32: 2, 64: 4}


@triton.jit
def _product(left: tl.tensor, right: tl.tensor, SCALE: tl.constexpr) -> tl.tensor:
    return dot_of_halves(left * SCALE, right * SCALE) * (1 / (SCALE * SCALE))


@triton.jit
def _power_of_two(exponent: tl.tensor) -> tl.tensor:
    return ((exponent + 127) << 23).to(tl.float32, bitcast=True)


@triton.jit
def _exponent(bits: tl.tensor) -> tl.tensor:
    """It is clamped so that its power of two and the reciprocal of that are normal."""
    return tl.minimum(tl.maximum((bits >> 23) - 127, -126), 126)


@triton.jit
def _repaired(
    E: tl.tensor, row: tl.tensor, column: tl.tensor, SCALE: tl.constexpr, COMPLEX: tl.constexpr
) -> tl.tensor:
    """Newton and Schulz's step on I + E."""
    if COMPLEX:
        # Rounding also leads away from the real forms, which are the matrices that commute with J.
        J = tl.where((row ^ column) == 1, (column - row).to(tl.float32), 0.0)
        E = (E - _product(J, _product(E, J, SCALE), SCALE)) * 0.5
    defect = E + tl.trans(E) + _product(tl.trans(E), E, SCALE)
    return E - (defect + _product(E, defect, SCALE)) * 0.5


@triton.jit
def _expm1(
    A: tl.tensor,
    dA: tl.tensor,
    size: tl.tensor,
    radius: float,
    row: tl.tensor,
    column: tl.tensor,
    SKEW: tl.constexpr,
    SCALE: tl.constexpr,
    COMPLEX: tl.constexpr,
) -> tl.tuple:
    """exp(A) - I, or its derivative along dA if that is given; and a bound on the angles.

    `size` is the `largest_bits` of A. The norm of dA is at most 8.
    """
    # The entries are brought below 4 first, so that the square cannot overflow.
    first = tl.maximum(_exponent(size), 0)
    A *= _power_of_two(-first)
    B = _product(A, A, SCALE)
    # Each angle counts twice in the trace of the fourth power.
    bound = tl.sqrt(tl.sqrt(tl.abs(tl.sum(B * (B if SKEW else tl.trans(B)))) * 0.5))
    second = tl.ceil(tl.log2(tl.maximum(bound / radius, 1.0))).to(tl.int32)
    shrink = _power_of_two(-second)
    A, B = A * shrink, B * (shrink * shrink)

    inner = A * X1 + B * X2
    fourth = _product(B, inner, SCALE)
    left = B * X3 + fourth
    right = A * X5 + B * X6 + fourth * X7 + tl.where(row == column, X4, 0.0)
    E = A + B * Y2 + _product(left, right, SCALE)
    if dA is not None:
        # The direction is halved at each squaring instead, or at a huge norm it would underflow.
        dB = _product(A, dA, SCALE) + _product(dA, A, SCALE)
        dfourth = _product(dB, inner, SCALE) + _product(B, dA * X1 + dB * X2, SCALE)
        dE = dA + dB * Y2 + _product(dB * X3 + dfourth, right, SCALE)
        dE += _product(left, dA * X5 + dB * X6 + dfourth * X7, SCALE)

    squarings = first + second
    remaining = squarings
    while remaining > 0:
        remaining -= 1
        if dA is not None:
            dE += (_product(dE, E, SCALE) + _product(E, dE, SCALE)) * 0.5
        if dA is None or remaining > 0:
            E = E * 2.0 + _product(E, E, SCALE)
            if SKEW and (squarings > 2) & (remaining % REPAIR_PERIOD == 0):
                E = _repaired(E, row, column, SCALE, COMPLEX)
    return E if dA is None else dE, bound * _power_of_two(first)


@triton.jit
def _skew_kernel(
    stored: tl.tensor,
    result: tl.tensor,
    direction: tl.tensor,
    base: tl.tensor,
    memo: tl.tensor,
    flag: tl.tensor,
    n: int,
    radius: float,
    multiple: float,
    result_multiple: float,
    LAYOUT: tl.constexpr,
    RESULT_LAYOUT: tl.constexpr,
    CHECK: tl.constexpr,
    ADJOINT: tl.constexpr,
    SIDE: tl.constexpr,
    SCALE: tl.constexpr,
    COMPLEX: tl.constexpr,
) -> None:
    item = tl.program_id(0).to(tl.int64)
    row, column = tl.arange(0, SIDE)[:, None], tl.arange(0, SIDE)[None, :]
    S = load_stored(stored, item, n, row, column, LAYOUT, COMPLEX) * multiple
    A = S - tl.trans(S)
    size = largest_bits(A)
    is_bad = size >= INFINITY_BITS
    if CHECK:
        # The largest entry of the skew part stands in for that of the input, which is no smaller.
        suspect = is_suspect(size, largest_bits((S + tl.trans(S)) * 2.0), n, COMPLEX)
        if flag is None:
            is_bad |= suspect
        else:
            tl.store(flag, 1, suspect)
    if base is not None:
        frame = load_stored(base, item, n, row, column, FULL, COMPLEX)
    if memo is not None:
        store_stored(memo, item, n, row, column, A, FULL, COMPLEX)
        store_stored(memo, item + tl.num_programs(0), n, row, column, frame, FULL, COMPLEX)
    A, size = tl.where(is_bad, 0.0, A), tl.where(is_bad, 0, size)

    if direction is None:
        E, _ = _expm1(A, None, size, radius, row, column, True, SCALE, COMPLEX)
        if base is None:
            Y = E + tl.where(row == column, 1.0, 0.0)
        else:
            Y = frame + _product(frame, E, SCALE)
    else:
        dA = load_stored(direction, item, n, row, column, FULL, COMPLEX)
        exponent = _exponent(largest_bits(dA))
        dA = dA * _power_of_two(-exponent) * (2 / SIDE)
        if base is not None:
            dA = _product(tl.trans(frame), dA, SCALE)
        if ADJOINT:  # The adjoint of Dexp(A) is Dexp(-A).
            Y, _ = _expm1(-A, dA, size, radius, row, column, True, SCALE, COMPLEX)
            Y = (Y - tl.trans(Y)) * result_multiple
        else:
            dA = (dA - tl.trans(dA)) * 0.5
            Y, _ = _expm1(A, dA, size, radius, row, column, True, SCALE, COMPLEX)
        Y = Y * (SIDE / 2) * _power_of_two(exponent)
    Y = tl.where(is_bad, float("nan"), Y)
    store_stored(result, item, n, row, column, Y, RESULT_LAYOUT, COMPLEX)


@triton.jit
def _gram_kernel(
    generator: tl.tensor,
    result: tl.tensor,
    direction: tl.tensor,
    bounds: tl.tensor,
    n: int,
    radius: float,
    reach: float,
    SIDE: tl.constexpr,
    SCALE: tl.constexpr,
    COMPLEX: tl.constexpr,
) -> None:
    item = tl.program_id(0).to(tl.int64)
    row, column = tl.arange(0, SIDE)[:, None], tl.arange(0, SIDE)[None, :]
    M = load_stored(generator, item, n, row, column, FULL, COMPLEX)
    size = largest_bits(M)
    is_near = size.to(tl.float32, bitcast=True) <= reach * reach
    M, size = tl.where(is_near, M, 0.0), tl.where(is_near, size, 0)
    if direction is None:
        Y, bound = _expm1(M, None, size, radius, row, column, False, SCALE, COMPLEX)
        Y += tl.where(row == column, 1.0, 0.0)
        tl.store(bounds + item, tl.where(is_near, bound, float("inf")))
    else:
        dM = load_stored(direction, item, n, row, column, FULL, COMPLEX)
        dM = tl.where((row >> COMPLEX) < n // 2, dM, 0.0)
        Y, bound = _expm1(M, dM, size, radius, row, column, False, SCALE, COMPLEX)
    Y = tl.where(is_near & (bound <= reach), Y, float("nan"))
    store_stored(result, item, n, row, column, Y, FULL, COMPLEX)


def fits(like: Tensor, n: int) -> bool:
    return real_size(n, like) <= MAX_SIDE


def _options(like: Tensor, n: int, limit: float) -> dict[str, float]:
    side = tile_side(real_size(n, like))
    scale, is_complex = series.scale_for(limit), int(like.is_complex())
    return {"SIDE": side, "SCALE": scale, "COMPLEX": is_complex, "num_warps": _WARPS[side]}


def run(call: Launch) -> Tensor:
    *batch, _, n = layouts.dense_shape(call.stored, call.layout)
    given = call.stored, call.result, call.direction, call.base, call.memo
    tensors = [T if T is None else as_real(T) for T in given]
    numbers = n, series.radius(n), MULTIPLES[call.layout], MULTIPLES[call.result_layout]
    choices = call.layout, call.result_layout, call.check, call.adjoint
    if call.result.numel() > 0:
        arguments, options = (*tensors, call.flag, *numbers), _options(call.result, n, series.LIMIT)
        launch(_skew_kernel, (math.prod(batch),), call.result, *arguments, *choices, **options)
    return call.result


def run_gram(M: Tensor, reach: float, bounds: Tensor | None, direction: Tensor | None) -> Tensor:
    """exp(M) for a flat batch of the generators of `_math/gram.py`, or NaN beyond `reach`.

    It fills `bounds`. With a direction, of which only the upper half is read, it is the derivative.
    """
    result, n = M.new_empty(M.shape), M.shape[-1]
    tensors = [T if T is None else as_real(T) for T in (M, result, direction, bounds)]
    options = _options(M, n, series.GRAM_LIMIT)
    launch(_gram_kernel, (len(M),), M, *tensors, n, series.radius(n), reach, **options)
    return result
