"""A thin layer's weight and its gradient, in the form of `_math/gram.py`.

With the signs S and the rows B of the generator, let the *frame* be [[S, 0], [0, B]]. The weight is
(I - Y T Y^H) frame F[:, :k], for the exponential F of the small generator M, and the reflections of
`_math/reflections.py`. All batches are flat.
"""

from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._compat.host_sync import before_host_sync
from ..._compat.precision import full_precision
from ..._math import polynomial
from ..tensor_cores import is_narrow
from . import large, narrow, small
from .launch import launch, real_size, tile_count
from .product import (
    Product,
    Result,
    combine,
    corrected,
    find_tile,
    inner_products,
    lengths_of,
    load,
    matrix,
    multiply,
    store,
    tiling,
)
from .series import GRAM_LIMIT

# Rounding in B^H B grows with the square of the norm, so this form serves bounds up to here.
_REACH = 4 * polynomial.RADIUS
_LARGEST_MAX_NORM = _REACH / 2
# Above this bound, the squarings lose so much orthogonality that the weight is corrected.
_EXACT_BOUND = 3
# Rounding may put a bound off by this factor.
_MARGIN = 1.01


@triton.jit
def _pack_kernel(
    X: tl.tuple,
    reflectors: tl.tuple,
    signs: tl.tuple,
    panel: tl.tuple,
    generator: tl.tuple,
    n: int,
    k: int,
    M: tl.constexpr,
    N: tl.constexpr,
    COMPLEX: tl.constexpr,
) -> None:
    """Fills the panel [frame, Y], and all of the generator but its block -B^H B."""
    item, row, column = find_tile(n, k, M, N, COMPLEX)
    width = k << COMPLEX
    inside = (row < n << COMPLEX) & (column < width)
    on_top, on_diagonal = inside & (row < width), (row >> COMPLEX) == (column >> COMPLEX)
    sign = load(signs, item, row, column, on_top & on_diagonal, 1.0, COMPLEX)
    size = tl.abs(sign)
    if COMPLEX:
        other = load(signs, item, row, column ^ 1, on_top & on_diagonal, 1.0, COMPLEX)
        size = tl.sqrt_rn(sign * sign + other * other)
    identity = tl.where(row == column, 1.0, 0.0)
    # A zero, such as the average of two opposite signs, counts as 1.
    sign = tl.where(size == 0, identity, tl.div_rn(sign, tl.where(size == 0, 1.0, size)))
    x = load(X, item, row, column, inside & ((column >> COMPLEX) <= (row >> COMPLEX)), 1.0, COMPLEX)
    y = load(reflectors, item, row, column, inside, 1.0, COMPLEX)
    store(panel, item, row, column, inside, sign, COMPLEX)
    store(panel, item, row, column + width, inside, tl.where(on_top, 0.0, x), COMPLEX)
    store(panel, item, row, column + 2 * width, inside, y, COMPLEX)
    facing = load(X, item, column, row, on_top & (column >= row), 1.0, COMPLEX)
    store(generator, item, row, column, on_top, x - facing, COMPLEX)
    store(generator, item, row + width, column, on_top, identity, COMPLEX)
    store(generator, item, row + width, column + width, on_top, identity * 0.0, COMPLEX)


@triton.jit
def _diagonal_kernel(
    gram: tl.tuple, taus: tl.tuple, k: int, N: tl.constexpr, COMPLEX: tl.constexpr
) -> None:
    """Turns the diagonal of Y^H Y into that of the inverse of T."""
    item = tl.program_id(0).to(tl.int64)
    place = (tl.program_id(1) * N + tl.arange(0, N)) << COMPLEX
    inside = place < k << COMPLEX
    half = load(gram, item, place, place, inside, 0.5, COMPLEX)
    store(gram, item, place, place, inside, half, COMPLEX)
    if COMPLEX:
        real = load(taus, item, place, place, inside, 1.0, COMPLEX)
        imaginary = load(taus, item, place, place + 1, inside, 1.0, COMPLEX)
        size = tl.where(inside, real * real + imaginary * imaginary, 1.0)
        store(gram, item, place, place + 1, inside, -tl.div_rn(imaginary, size), COMPLEX)


@triton.jit
def _top_kernel(
    D: tl.tuple, result: tl.tuple, k: int, M: tl.constexpr, N: tl.constexpr, COMPLEX: tl.constexpr
) -> None:
    """Fills the first k rows of the gradient with tril(D^H - D)."""
    item, row, column = find_tile(k, k, M, N, COMPLEX)
    inside = (row < k << COMPLEX) & (column < k << COMPLEX)
    lower = inside & ((column >> COMPLEX) <= (row >> COMPLEX))
    facing = load(D, item, column, row, lower, 1.0, COMPLEX)
    top = facing - load(D, item, row, column, lower, 1.0, COMPLEX)
    store(result, item, row, column, inside, top, COMPLEX)


def _reach(X: Tensor, max_norm: float | None) -> float:
    """The largest bound that is served, which is at least that of a generator within `max_norm`."""
    count = real_size(X.shape[-1], X)  # This is how many angles the real form has.
    if max_norm is None:
        return _REACH
    if small.fits(X, 2 * X.shape[-1]):
        return _MARGIN * max(1, max_norm * count**0.25)
    # The blocks of M^4 are as large as the third, fourth and fifth powers of the angles.
    return _MARGIN * max(1, count * max_norm**6 * (1 + max_norm**2) ** 2) ** (1 / 8)


def _exponential(M: Tensor, reach: float) -> tuple[Tensor, list[Tensor], Tensor]:
    """exp(M), its stages and its bounds."""
    bounds = M.new_empty(len(M), dtype=torch.float32)
    if small.fits(M, M.shape[-1]):
        return small.run_gram(M, reach, bounds, None), [], bounds
    return *large.gram_exponential(M, reach, bounds), bounds


def _along_diagonal(numbers: Tensor) -> Tensor:
    """A view of k numbers for each matrix, in which entry (j, j) is number j."""
    return numbers.unsqueeze(1).expand(-1, numbers.shape[-1], -1)


def weight(
    X: Tensor, reflectors: Tensor, taus: Tensor, signs: Tensor, max_norm: float | None
) -> tuple[Tensor, list[Tensor]] | None:
    """The weight, and a memo that shares no memory with the inputs.

    None if the generator is, or may be, out of reach.
    """
    if max_norm is not None and max_norm > _LARGEST_MAX_NORM:
        return None
    bound = reach = _reach(X, max_norm)
    if is_narrow(X):
        W, memo, bounds = narrow.weight(X, reflectors, signs, reach)
    else:
        W, memo, bounds = _weight(X, reflectors, taus, signs, reach)
    if max_norm is None:
        before_host_sync(X)
        if not (bound := max(bounds.tolist())) <= reach:
            return None
    return corrected(W) if bound > _EXACT_BOUND else W, memo


@full_precision
def _weight(
    X: Tensor, reflectors: Tensor, taus: Tensor, signs: Tensor, reach: float
) -> tuple[Tensor, list[Tensor], Tensor]:
    (batch, n, k), is_complex, tiles = X.shape, int(X.is_complex()), tiling(X)
    panel, M = X.new_empty(batch, n, 3 * k), X.new_empty(batch, 2 * k, 2 * k)
    operands = map(matrix, (X, reflectors, _along_diagonal(signs), panel, M))
    launch(_pack_kernel, (tiles.programs,), X, *operands, n, k, *tiles[:2], is_complex)
    B, Y = matrix(panel[..., k : 2 * k]), panel[..., 2 * k :]
    inner_products(M[:, :k, k:], B, B, n, -1.0)
    F, stages, bounds = _exponential(M, reach)

    frame, columns = matrix(panel), (matrix(F),)
    gram = inner_products(X.new_empty(batch, k, 3 * k), matrix(Y), frame, n)
    T_inverse = gram[..., 2 * k :]
    operands = map(matrix, (T_inverse, _along_diagonal(taus)))
    launch(_diagonal_kernel, (batch, tile_count(k, 128)), X, *operands, k, 128, is_complex)
    YT = torch.linalg.solve_triangular(T_inverse, Y, upper=True, left=False).resolve_conj()
    along_Y = matrix(multiply(T_inverse, [Product((matrix(gram),), columns, 2 * k)], -1.0))
    W = torch.empty_like(X)
    products = [Product((frame,), columns, 2 * k), Product((matrix(YT),), (along_Y,), k)]
    combine(W, products, Result(matrix(W)))
    return W, [panel, T_inverse, YT, F, M, *stages], bounds


def gradient(memo: Sequence[Tensor], G: Tensor, max_norm: float | None) -> Tensor:
    """The gradient in X, in the layout of G. It follows `_math/gram.py`."""
    if is_narrow(G):
        return narrow.gradient(memo, G)
    (_, n, k), (panel, T_inverse, YT, F, M, *stages) = G.shape, memo
    M, lengths = M.contiguous(), lengths_of(G)
    unit = matrix(G, lengths)
    along_Y = inner_products(T_inverse.new_empty(T_inverse.shape), matrix(YT), unit, n)
    products = [Product((matrix(panel[..., 2 * k :]),), (matrix(along_Y),), k)]
    reflected = matrix(multiply(G, products, -1.0, (unit,)))
    direction = torch.empty_like(M)  # Its lower half stands for zeros, and is never written.
    inner_products(direction[:, :k], reflected, matrix(panel), n)
    if not stages:
        D = small.run_gram(M, _reach(G, max_norm), None, direction)
    else:
        D = large.gram_derivative(stages, direction)
    D21, result = matrix(D[:, k:]).times(-1.0), torch.empty_like(G)
    products = [
        Product((reflected,), (matrix(F[:, k:]).adjoint(),), k),
        Product((matrix(panel[..., k : 2 * k]),), (D21, D21.adjoint()), k),
    ]
    combine(G, products, Result(target := matrix(result, lengths)), limit=GRAM_LIMIT)
    tiles = tiling(T_inverse)
    launch(_top_kernel, (tiles.programs,), G, matrix(D), target, k, *tiles[:2], int(G.is_complex()))
    return result


def inputs(memo: Sequence[Tensor], like: Tensor) -> list[Tensor]:
    """An X and a base that stand for those which the memo was made from."""
    if is_narrow(like):
        return narrow.inputs(memo, like)
    panel, T_inverse, _, _, M, *_ = memo
    S, B, Y = panel.chunk(3, -1)
    k = Y.shape[-1]
    top = (M[:, :k, :k].tril() + M[:, :k, :k].tril(-1)) / 2
    taus = T_inverse.diagonal(dim1=-2, dim2=-1).reciprocal()
    found = torch.cat([top, B[:, k:]], -2), Y, taus, S.diagonal(dim1=-2, dim2=-1)
    return [T.reshape(*like.shape[:-2], *T.shape[1:]) for T in found]
