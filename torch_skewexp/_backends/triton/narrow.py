"""The weight of `thin.py` and its gradient in one launch each, for a few real columns.

One program serves a matrix, and goes over its rows a tile at a time. Beside the frame Z it reads
the tile L = [B, Y]. So L^T Z holds B^T B above Y^T Z, and all that has to do with the reflections
lies in the rows from k to 2k of a small matrix. As in `small.py`, factors are kept scaled.
"""

import math
from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from . import series
from .launch import launch, tile_side
from .series import dot_of_halves, exponent_of, power_of_two
from .small import expm1, scaled_product
from .stored import INFINITY_BITS, largest_bits

SCALE = tl.constexpr(series.scale_for(series.GRAM_LIMIT))
_ROWS = {16: 128, 32: 64}


@triton.jit
def _addresses(view: tl.tuple, row: tl.tensor, column: tl.tensor) -> tl.tensor:
    """A view is the data and its three strides."""
    return view[0] + tl.program_id(0).to(tl.int64) * view[1] + (row * view[2] + column * view[3])


@triton.jit
def _columns(view: tl.tuple, n: int, k: int, row: tl.tensor, column: tl.tensor) -> tl.tensor:
    """An n x k matrix, with zeros all around it."""
    return tl.load(_addresses(view, row, column), (row < n) & (column >= 0) & (column < k), 0.0)


@triton.jit
def _tiles(
    X: tl.tuple, Y: tl.tuple, signs: tl.tensor, n: int, k: int, row: tl.tensor, column: tl.tensor
) -> tl.tuple:
    """These rows of Z and L."""
    Z = tl.where(row < k, tl.where(row == column, signs, 0.0), _columns(X, n, k, row, column - k))
    L = tl.where(row < k, 0.0, _columns(X, n, k, row, column)) + _columns(Y, n, k, row, column - k)
    return Z * SCALE, L * SCALE


@triton.jit
def _inverse(gram: tl.tensor, k: int, row: tl.tensor, column: tl.tensor) -> tl.tensor:
    """T, by back substitution, from L^T L. Its inverse is the upper half of Y^T Y."""
    is_own = (row >= k) & (row < 2 * k)
    halves = tl.where(is_own, tl.sum(tl.where(row == column, gram, 0.0), 1)[:, None] * 0.5, 1.0)
    above = tl.where(is_own & (row < column), tl.div_rn(gram, halves), 0.0)
    T = tl.where(is_own & (row == column), tl.div_rn(SCALE * SCALE, halves), 0.0)
    for step in range(1, k):
        known = tl.sum(tl.where(row == 2 * k - step, T, 0.0), 0)
        T -= tl.sum(tl.where(column == 2 * k - step, above, 0.0), 1)[:, None] * known[None, :]
    return T


@triton.jit
def _weight_kernel(
    X: tl.tuple,
    Y: tl.tuple,
    signs: tl.tuple,
    W: tl.tuple,
    copies: tl.tuple,
    memo: tl.tensor,
    bounds: tl.tensor,
    n: int,
    k: int,
    radius: float,
    reach: float,
    ROWS: tl.constexpr,
    SIDE: tl.constexpr,
) -> None:
    """`copies` gets X, Y and the signs, one below the other. `memo` gets M, F, T and L^T Z."""
    row, column = tl.arange(0, SIDE)[:, None], tl.arange(0, SIDE)[None, :]
    sign = _columns(signs, 1, k, column * 0, column)
    sign = tl.where(sign == 0, 1.0, tl.div_rn(sign, tl.where(sign == 0, 1.0, tl.abs(sign))))
    tl.store(_addresses(copies, 2 * n, column), sign, column < k)
    crossed, gram = tl.zeros((SIDE, SIDE), tl.float32), tl.zeros((SIDE, SIDE), tl.float32)
    for start in range(0, n, ROWS):
        Z, L = _tiles(X, Y, sign, n, k, start + tl.arange(0, ROWS)[:, None], column)
        crossed += dot_of_halves(tl.trans(L), Z) * (1 / SCALE)
        gram += dot_of_halves(tl.trans(L), L) * (1 / SCALE)

    top = tl.where(row > column, _columns(X, k, k, row, column), 0.0)
    M = tl.where(
        row < k,
        top - tl.trans(top) - crossed * (1 / SCALE),
        tl.where((row - k == column) & (column < k), 1.0, 0.0),
    )
    size = largest_bits(M)
    is_near = size.to(tl.float32, bitcast=True) <= reach * reach
    E, bound = expm1(M, None, size, ~is_near, radius, row, column, False, SCALE, 0)
    tl.store(bounds + tl.program_id(0), tl.where(is_near, bound, float("inf")))
    F = tl.where(is_near & (bound <= reach), E + tl.where(row == column, SCALE, 0.0), float("nan"))
    T = _inverse(gram, k, row, column)
    places = memo + tl.program_id(0).to(tl.int64) * 4 * SIDE * SIDE + row * SIDE + column
    tl.store(places, M)
    tl.store(places + SIDE * SIDE, F)
    tl.store(places + 2 * SIDE * SIDE, T)
    tl.store(places + 3 * SIDE * SIDE, crossed)

    along_Y = scaled_product(T, scaled_product(tl.where(row < k, 0.0, crossed), F, SCALE), SCALE)
    for start in range(0, n, ROWS):
        rows = start + tl.arange(0, ROWS)[:, None]
        Z, L = _tiles(X, Y, sign, n, k, rows, column)
        inside = (rows < n) & (column < k)
        weight = (dot_of_halves(Z, F) - dot_of_halves(L, along_Y)) * (1 / (SCALE * SCALE))
        tl.store(_addresses(W, rows, column), weight, inside)
        tl.store(_addresses(copies, rows, column), _columns(X, n, k, rows, column), inside)
        tl.store(_addresses(copies, rows + n, column), _columns(Y, n, k, rows, column), inside)


@triton.jit
def _gradient_kernel(
    X: tl.tuple,
    G: tl.tuple,
    result: tl.tuple,
    memo: tl.tensor,
    n: int,
    k: int,
    radius: float,
    length: float,
    ROWS: tl.constexpr,
    SIDE: tl.constexpr,
) -> None:
    """X is the copies. `length` is at least the norm of a G whose entries are below 4."""
    row, column = tl.arange(0, SIDE)[:, None], tl.arange(0, SIDE)[None, :]
    Y = X[0] + n * X[2], X[1], X[2], X[3]
    sign = tl.load(_addresses(X, 2 * n, column), column < k, 0.0)
    size = 0
    for start in range(0, n, ROWS):
        size = tl.maximum(
            size, largest_bits(_columns(G, n, k, start + tl.arange(0, ROWS)[:, None], column))
        )
    shrink, grow = power_of_two(-exponent_of(size)), power_of_two(exponent_of(size))
    along_Z, along_L = tl.zeros((SIDE, SIDE), tl.float32), tl.zeros((SIDE, SIDE), tl.float32)
    for start in range(0, n, ROWS):
        rows = start + tl.arange(0, ROWS)[:, None]
        Z, L = _tiles(X, Y, sign, n, k, rows, column)
        unit = _columns(G, n, k, rows, column) * shrink * (SCALE / length)
        along_Z += dot_of_halves(tl.trans(unit), Z) * (1 / SCALE)
        along_L += dot_of_halves(tl.trans(L), unit) * (1 / SCALE)

    # The reflected cotangent is G - Y P.
    places = memo + tl.program_id(0).to(tl.int64) * 4 * SIDE * SIDE + row * SIDE + column
    P = scaled_product(tl.trans(tl.load(places + 2 * SIDE * SIDE)), along_L, SCALE)
    direction = along_Z - scaled_product(tl.trans(P), tl.load(places + 3 * SIDE * SIDE), SCALE)
    M, turned = tl.load(places), tl.trans(tl.load(places + SIDE * SIDE))
    size = largest_bits(M)
    D, _ = expm1(
        M,
        direction,
        size,
        largest_bits(turned) >= INFINITY_BITS,
        radius,
        row,
        column,
        False,
        SCALE,
        0,
    )
    D += turned * 0.0  # This is NaN if the generator was out of reach.
    top = tl.where(row > column, (tl.trans(D) - D) * (length / SCALE) * grow, 0.0)
    tl.store(_addresses(result, row, column), top, (row < k) & (column < k))

    # The rest of the gradient comes out in the columns from k to 2k.
    swap = tl.where((row - k == column) | (column - k == row), SCALE, 0.0)
    swapped = scaled_product(swap, scaled_product(tl.where(column < k, D, 0.0), swap, SCALE), SCALE)
    factor = tl.where(row < k, tl.trans(D) + swapped, scaled_product(P, turned, SCALE))
    for start in range(0, n, ROWS):
        rows = start + tl.arange(0, ROWS)[:, None]
        L = _tiles(X, Y, sign, n, k, rows, column)[1]
        unit = _columns(G, n, k, rows, column) * shrink * (SCALE / length)
        rest = (dot_of_halves(unit, turned) - dot_of_halves(L, factor)) * (length / (SCALE * SCALE))
        inside = (rows >= k) & (rows < n) & (column >= k) & (column < 2 * k)
        tl.store(_addresses(result, rows, column - k), rest * grow, inside)


def _view(M: Tensor) -> tuple[object, ...]:
    return M, *M.stride()


def weight(
    X: Tensor, reflectors: Tensor, signs: Tensor, reach: float
) -> tuple[Tensor, list[Tensor], Tensor]:
    """The weight, which is NaN beyond the reach; a memo; and the bounds."""
    (batch, n, k), W = X.shape, torch.empty_like(X)
    side = tile_side(2 * k)
    copies, memo, bounds = (
        X.new_empty(batch, 2 * n + 1, k),
        X.new_empty(batch, 4, side, side),
        X.new_empty(batch),
    )
    views = map(_view, (X, reflectors, signs.unsqueeze(1), W, copies))
    numbers = n, k, series.radius(2 * k), reach
    launch(_weight_kernel, (batch,), X, *views, memo, bounds, *numbers, _ROWS[side], side)
    return W, [copies, memo], bounds


def gradient(saved: Sequence[Tensor], G: Tensor) -> Tensor:
    (batch, n, k), (copies, memo), result = G.shape, saved, torch.empty_like(G)
    side, length = tile_side(2 * k), 4.0 * 2 ** math.ceil(math.log2(n * k) / 2)
    views, numbers = map(_view, (copies, G, result)), (n, k, series.radius(2 * k), length)
    launch(_gradient_kernel, (batch,), G, *views, memo.contiguous(), *numbers, _ROWS[side], side)
    return result


def inputs(saved: Sequence[Tensor], like: Tensor) -> list[Tensor]:
    """As in `thin.py`. The taus of real reflections are not used."""
    X, Y, signs = saved[0].split(like.shape[-2], 1)
    signs = signs.reshape(*like.shape[:-2], -1)
    return [X.reshape(like.shape), Y.reshape(like.shape), torch.ones_like(signs), signs]
