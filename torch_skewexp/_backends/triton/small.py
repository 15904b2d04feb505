"""An exponential or its derivative in one launch, with each matrix in one program's registers.

Each matrix takes its own number of squarings, so any norm is served with no host sync. All that
meets a product is kept multiplied by SCALE, which saves a quarter of the work of splitting it.
"""

import math

import triton
import triton.language as tl
from torch import Tensor

from ..._math import layouts
from ..one_launch import Launch
from . import series
from .launch import as_real, launch, real_size, tile_side
from .series import (
    REPAIR_PERIOD,
    X1,
    X2,
    X3,
    X4,
    X5,
    X6,
    X7,
    Y2,
    dot_of_halves,
    exponent_of,
    power_of_two,
)
from .stored import (
    FULL,
    INFINITY_BITS,
    Form,
    Has,
    compiled_layout,
    is_suspect,
    largest_bits,
    load_stored,
    optional,
    skew_form,
    store_stored,
    within,
)

# Beyond this size of the real form, the derivative does not fit in shared memory.
MAX_SIDE = 64
_WARPS = {16: 1, 32: 2, 64: 4}


@triton.jit
def scaled_product(left: tl.tensor, right: tl.tensor, SCALE: tl.constexpr) -> tl.tensor:
    return dot_of_halves(left, right) * (1 / SCALE)


@triton.jit
def _repaired(
    E: tl.tensor, row: tl.tensor, column: tl.tensor, SCALE: tl.constexpr, COMPLEX: tl.constexpr
) -> tl.tensor:
    """Newton and Schulz's step on I + E."""
    if COMPLEX:
        # Rounding also leads away from the real forms, which are the matrices that commute with J.
        J = tl.where((row ^ column) == 1, (column - row).to(tl.float32) * SCALE, 0.0)
        E = (E - scaled_product(J, scaled_product(E, J, SCALE), SCALE)) * 0.5
    defect = E + tl.trans(E) + scaled_product(tl.trans(E), E, SCALE)
    return E - (defect + scaled_product(E, defect, SCALE)) * 0.5


@triton.jit
def expm1(
    A: tl.tensor,
    dA: tl.tensor,
    size: tl.tensor,
    is_bad: tl.tensor,
    radius: float,
    row: tl.tensor,
    column: tl.tensor,
    SKEW: tl.constexpr,
    SCALE: tl.constexpr,
    COMPLEX: tl.constexpr,
) -> tl.tuple:
    """exp(A) - I, or its derivative along dA if that is given; and a bound on the angles.

    `size` is the `largest_bits` of A. The norm of dA is at most 8. The result and dA are scaled.
    A bad matrix takes no squarings, and its result is of no use.
    """
    # The entries are brought below 4 first, so that the square cannot overflow.
    first = tl.maximum(exponent_of(size), 0)
    A *= power_of_two(-first) * SCALE
    B = scaled_product(A, A, SCALE)
    # Each angle counts twice in the trace of the fourth power.
    bound = tl.sqrt(
        tl.sqrt(tl.abs(tl.sum(B * (B if SKEW else tl.trans(B)))) * (0.5 / (SCALE * SCALE)))
    )
    second = tl.ceil(tl.log2(tl.maximum(bound / radius, 1.0))).to(tl.int32)
    shrink = power_of_two(-second)
    A, B = A * shrink, B * (shrink * shrink)

    inner = A * X1 + B * X2
    fourth = scaled_product(B, inner, SCALE)
    left = B * X3 + fourth
    right = A * X5 + B * X6 + fourth * X7 + tl.where(row == column, X4 * SCALE, 0.0)
    E = A + B * Y2 + scaled_product(left, right, SCALE)
    if dA is not None:
        # The direction is halved at each squaring instead, or at a huge norm it would underflow.
        dB = scaled_product(A, dA, SCALE) + scaled_product(dA, A, SCALE)
        dfourth = scaled_product(dB, inner, SCALE) + scaled_product(B, dA * X1 + dB * X2, SCALE)
        dE = dA + dB * Y2 + scaled_product(dB * X3 + dfourth, right, SCALE)
        dE += scaled_product(left, dA * X5 + dB * X6 + dfourth * X7, SCALE)

    squarings = tl.where(is_bad, 0, first + second)
    remaining = squarings
    while remaining > 0:
        remaining -= 1
        if dA is not None:
            dE += (scaled_product(dE, E, SCALE) + scaled_product(E, dE, SCALE)) * 0.5
        if dA is None or remaining > 0:
            E = E * 2.0 + scaled_product(E, E, SCALE)
            if SKEW and (squarings > 2) & (remaining % REPAIR_PERIOD == 0):
                E = _repaired(E, row, column, SCALE, COMPLEX)
    return E if dA is None else dE, bound * power_of_two(first)


@triton.jit
def _load_skew(
    place: tl.tuple, row: tl.tensor, column: tl.tensor, LAYOUT: tl.constexpr, COMPLEX: tl.constexpr
) -> tl.tuple:
    """A, and the S for which it is S - S^H. The place is the data, the item, n and the `Form`."""
    data, item, n, form = place
    S = load_stored(data, item, n, row, column, LAYOUT, COMPLEX) * form.straight
    S = within(S, form, n, row, column, COMPLEX)
    return S - tl.trans(S), S


@triton.jit
def _exp_kernel(
    stored: tl.tensor,
    result: tl.tensor,
    base: tl.tensor,
    memo: tl.tensor,
    flag: tl.tensor,
    form: tl.tuple,
    has: tl.tuple,
    n: int,
    radius: float,
    LAYOUT: tl.constexpr,
    SIDE: tl.constexpr,
    SCALE: tl.constexpr,
    COMPLEX: tl.constexpr,
) -> None:
    item = tl.program_id(0).to(tl.int64)
    row, column = tl.arange(0, SIDE)[:, None], tl.arange(0, SIDE)[None, :]
    place = stored, item, n, form
    A, S = _load_skew(place, row, column, LAYOUT, COMPLEX)
    size = largest_bits(A)
    is_bad = size >= INFINITY_BITS
    if has.check:
        # The largest entry of the skew part stands in for that of the input, which is no smaller.
        suspect = is_suspect(size, largest_bits((S + tl.trans(S)) * 2.0), n, COMPLEX)
        tl.store(flag, 1, suspect & has.flag)
        is_bad |= suspect & ~has.flag
    if has.memo:
        store_stored(memo, item, n, row, column, A, FULL, COMPLEX)
    E, _ = expm1(A, None, size, is_bad, radius, row, column, True, SCALE, COMPLEX)
    poison = tl.where(is_bad, float("nan"), 1 / SCALE)
    if has.base:
        frame = load_stored(base, item, n, row, column, FULL, COMPLEX)
        if has.memo:
            store_stored(memo, item + tl.num_programs(0), n, row, column, frame, FULL, COMPLEX)
        W = frame + scaled_product(frame * SCALE, E, SCALE) * poison
        store_stored(result, item, n, row, column, W, FULL, COMPLEX)
    else:
        Q = E * poison + tl.where(row == column, 1.0, 0.0)
        store_stored(result, item, n, row, column, Q, FULL, COMPLEX)


@triton.jit
def _derivative_kernel(
    stored: tl.tensor,
    result: tl.tensor,
    direction: tl.tensor,
    base: tl.tensor,
    form: tl.tuple,
    result_form: tl.tuple,
    has_base: tl.tensor,
    is_adjoint: tl.tensor,
    n: int,
    radius: float,
    LAYOUT: tl.constexpr,
    SIDE: tl.constexpr,
    SCALE: tl.constexpr,
    COMPLEX: tl.constexpr,
) -> None:
    """The adjoint of Dexp(A) is Dexp(-A), so for that the form has the opposite sign."""
    item = tl.program_id(0).to(tl.int64)
    row, column = tl.arange(0, SIDE)[:, None], tl.arange(0, SIDE)[None, :]
    place = stored, item, n, form
    A, _ = _load_skew(place, row, column, LAYOUT, COMPLEX)
    size = largest_bits(A)
    is_bad = size >= INFINITY_BITS
    dA = load_stored(direction, item, n, row, column, FULL, COMPLEX)
    exponent = exponent_of(largest_bits(dA))
    dA = dA * power_of_two(-exponent) * (SCALE * 2 / SIDE)
    if has_base:
        frame = load_stored(base, item, n, row, column, FULL, COMPLEX)
        dA = scaled_product(tl.trans(frame * SCALE), dA, SCALE)
    if not is_adjoint:
        dA = (dA - tl.trans(dA)) * 0.5
    Y, _ = expm1(A, dA, size, is_bad, radius, row, column, True, SCALE, COMPLEX)
    Y = Y * result_form.straight + tl.trans(Y) * result_form.transposed
    Y = Y * tl.where(is_bad, float("nan"), SIDE / (SCALE * 2)) * power_of_two(exponent)
    Y = within(Y, result_form, n, row, column, COMPLEX)
    store_stored(result, item, n, row, column, Y, LAYOUT, COMPLEX)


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
    if direction is None:
        Y, bound = expm1(M, None, size, ~is_near, radius, row, column, False, SCALE, COMPLEX)
        Y = Y * (1 / SCALE) + tl.where(row == column, 1.0, 0.0)
        tl.store(bounds + item, tl.where(is_near, bound, float("inf")))
    else:
        dM = load_stored(direction, item, n, row, column, FULL, COMPLEX)
        dM = tl.where((row >> COMPLEX) < n // 2, dM * SCALE, 0.0)
        Y, bound = expm1(M, dM, size, ~is_near, radius, row, column, False, SCALE, COMPLEX)
        Y *= 1 / SCALE
    Y = tl.where(is_near & (bound <= reach), Y, float("nan"))
    store_stored(result, item, n, row, column, Y, FULL, COMPLEX)


def fits(like: Tensor, n: int) -> bool:
    return real_size(n, like) <= MAX_SIDE


def _options(like: Tensor, n: int, limit: float) -> dict[str, float]:
    side = tile_side(real_size(n, like))
    scale, is_complex = series.scale_for(limit), int(like.is_complex())
    return {"SIDE": side, "SCALE": scale, "COMPLEX": is_complex, "num_warps": _WARPS[side]}


def run(call: Launch) -> Tensor:
    """Only the layouts FULL and LOWER are mixed in one call."""
    *batch, _, n = layouts.dense_shape(call.stored, call.layout)
    choices: list[object]
    if call.direction is None:
        tensors, has = optional(call.stored, call.result, call.base, call.memo, call.flag)
        kernel, choices = _exp_kernel, [skew_form(call.layout), Has(call.check, *has)]
    else:
        tensors, has = optional(call.stored, call.result, call.direction, call.base)
        form = skew_form(call.layout, -1 if call.adjoint else 1)
        result_form = skew_form(call.result_layout) if call.adjoint else Form(1.0, 0.0)
        kernel, choices = _derivative_kernel, [form, result_form, has[-1], call.adjoint]
    if call.result.numel() > 0:
        arguments = *tensors, *choices, n, series.radius(n), compiled_layout(call.layout)
        launch(
            kernel,
            (math.prod(batch),),
            call.result,
            *arguments,
            **_options(call.result, n, series.LIMIT),
        )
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
