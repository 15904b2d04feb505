"""One kernel for sums of matrix products, with the linear terms around them fused in.

All batches are flat, and all the matrices of a call are real, or all complex. The kernels
call `__len__`, since in Triton 3.6 `len` fails on a tuple that holds a None.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..tensor_cores import has_fast_halves
from .launch import as_real, launch, real_size, tile_count, tile_side
from .series import LIMIT, dot_of_halves, scale_for

# Larger tiles are faster, if there are enough of them to fill a GPU.
_ENOUGH_TILES = 128
# A sum that is longer than this is shared among several programs.
_LONG_SUM = 8192


class Matrix(NamedTuple):
    """A multiple of a batch of matrices with any strides, as a kernel takes it."""

    data: Tensor
    item_stride: int
    row_stride: int
    column_stride: int
    factor: float = 1.0
    imaginary_sign: float = 1.0
    # Each matrix is divided by its length as it is read, and is multiplied as it is written.
    lengths: Tensor | None = None

    def times(self, factor: float) -> "Matrix":
        return Matrix(*self[:4], self.factor * factor, *self[5:])

    def adjoint(self) -> "Matrix":
        data, item, row, column, factor, sign, lengths = self
        return Matrix(data, item, column, row, factor, -sign, lengths)


def matrix(tensor: Tensor, lengths: Tensor | None = None) -> Matrix:
    data = as_real(tensor)
    item, row, column = data.stride()[:3]
    return Matrix(data, item, row, column, 1.0, 1.0, lengths)


def lengths_of(X: Tensor) -> Tensor:
    """Frobenius norms, which bring any matrices within `LIMIT`. In float64 they cannot overflow."""
    real = as_real(X)
    return torch.linalg.vector_norm(real, dim=tuple(range(1, real.dim())), dtype=torch.float64)


Sum = tuple[Matrix, ...]


class Product(NamedTuple):
    left: Sum
    right: Sum
    depth: int  # This is the number of the left factor's columns.


class Result(NamedTuple):
    """`target` becomes `weight` times the sum of the products, plus the terms and `identity` I."""

    target: Matrix
    weight: float = 1.0
    terms: Sum = ()
    identity: float = 0.0


@triton.jit
def find_tile(
    rows: int, columns: int, M: tl.constexpr, N: tl.constexpr, COMPLEX: tl.constexpr
) -> tl.tuple:
    """This program's item, and its even rows and all its columns in the real form."""
    across = tl.cdiv(columns << COMPLEX, N)
    tiles = tl.cdiv(rows, M) * across
    item, tile = tl.program_id(0) // tiles, tl.program_id(0) % tiles
    row, column = tile // across * M + tl.arange(0, M), tile % across * N + tl.arange(0, N)
    return item.to(tl.int64), row[:, None] << COMPLEX, column[None, :]


@triton.jit
def _addresses(
    source: tl.tuple, item: tl.tensor, row: tl.tensor, column: tl.tensor, COMPLEX: tl.constexpr
) -> tl.tensor:
    place = (row >> COMPLEX) * source.row_stride + (column >> COMPLEX) * source.column_stride
    if COMPLEX:
        place += (row ^ column) & 1
    return source.data + item * source.item_stride + place


@triton.jit
def _length_at(lengths: tl.tensor, item: tl.tensor) -> tl.tensor:
    """Below this least length, the halves resolve all that float32 does."""
    return tl.maximum(tl.load(lengths + item), 2.0**-112)


@triton.jit
def load(
    source: tl.tuple,
    item: tl.tensor,
    row: tl.tensor,
    column: tl.tensor,
    inside: tl.tensor,
    scale: float,
    COMPLEX: tl.constexpr,
) -> tl.tensor:
    """Entries of the real form of a `Matrix`, times `scale`."""
    x = tl.load(_addresses(source, item, row, column, COMPLEX), inside, 0.0)
    factor = source.factor * scale
    if source.lengths is not None:
        factor = (factor / _length_at(source.lengths, item)).to(tl.float32)
    if COMPLEX:
        sign = (column & 1) - (row & 1)
        x *= tl.where(sign == 0, 1.0, sign * source.imaginary_sign)
    return x * factor


@triton.jit
def store(
    target: tl.tuple,
    item: tl.tensor,
    row: tl.tensor,
    column: tl.tensor,
    inside: tl.tensor,
    x: tl.tensor,
    COMPLEX: tl.constexpr,
) -> None:
    if target.lengths is not None:
        # A length may be beyond float32 where the entries are not, so it goes in as two roots.
        root = tl.sqrt(_length_at(target.lengths, item)).to(tl.float32)
        x = x * root * root
    tl.store(_addresses(target, item, row, column, COMPLEX), x, inside)


@triton.jit
def _load_sum(
    terms: tl.tuple,
    item: tl.tensor,
    row: tl.tensor,
    column: tl.tensor,
    inside: tl.tensor,
    scale: float,
    COMPLEX: tl.constexpr,
) -> tl.tensor:
    total = load(terms[0], item, row, column, inside, scale, COMPLEX)
    for place in tl.static_range(1, tl.constexpr(terms.__len__())):
        total += load(terms[place], item, row, column, inside, scale, COMPLEX)
    return total


@triton.jit
def _product_kernel(
    products: tl.tuple,
    results: tl.tuple,
    rows: int,
    columns: int,
    span: tl.tensor,
    scale: float,
    M: tl.constexpr,
    N: tl.constexpr,
    K: tl.constexpr,
    COMPLEX: tl.constexpr,
) -> None:
    """With `span`, each program sums only that much of the depth, and has a result of its own.

    The one `Result` comes in a tuple, since Triton 3.6 would otherwise lose its constants.
    """
    item, row, column = find_tile(rows, columns, M, N, COMPLEX)
    has_row, has_column = row < rows << COMPLEX, column < columns << COMPLEX
    total = tl.zeros((M, N), tl.float32)
    for place in tl.static_range(tl.constexpr(products.__len__())):
        begin, end = 0, products[place].depth << COMPLEX
        if span is not None:
            begin = tl.program_id(1) * span
            end = tl.minimum(end, begin + span)
        for start in range(begin, end, K):
            across, down = start + tl.arange(0, K)[None, :], start + tl.arange(0, K)[:, None]
            inside_left, inside_right = has_row & (across < end), has_column & (down < end)
            left = _load_sum(products[place].left, item, row, across, inside_left, scale, COMPLEX)
            right = _load_sum(
                products[place].right, item, down, column, inside_right, scale, COMPLEX
            )
            total += dot_of_halves(left, right)
    total *= 1 / (scale * scale)
    if span is not None:
        item = item * tl.num_programs(1) + tl.program_id(1)
    inside = has_row & has_column
    total *= results[0].weight
    if results[0].terms.__len__() > 0:
        total += _load_sum(results[0].terms, item, row, column, inside, 1.0, COMPLEX)
    total += tl.where(row == column, results[0].identity, 0.0)
    store(results[0].target, item, row, column, inside, total, COMPLEX)


class _Tiling(NamedTuple):
    height: int
    width: int
    programs: int


def tiling(like: Tensor, largest: int = 64) -> _Tiling:
    """How `find_tile` covers a batch of matrices like these."""
    batch, rows, columns = like.shape
    columns = real_size(columns, like)
    height, width = tile_side(rows, largest), tile_side(columns, largest)
    return _Tiling(height, width, batch * tile_count(rows, height) * tile_count(columns, width))


def _product_tiling(like: Tensor) -> _Tiling:
    small = tiling(like)
    # The other devices have too little shared memory for large tiles.
    if small.programs < 2 * _ENOUGH_TILES or like.is_complex() or not has_fast_halves(like.device):
        return small
    large = tiling(like, 128)
    has_little_padding = math.prod(large) <= 1.25 * math.prod(small)
    return large if large.programs >= _ENOUGH_TILES and has_little_padding else small


def _run(
    like: Tensor,
    tiles: _Tiling,
    products: Sequence[Product],
    result: Result,
    scale: float,
    span: int | None = None,
) -> None:
    parts = 1 if span is None else tile_count(real_size(products[0].depth, like), span)
    launch(
        _product_kernel,
        (tiles.programs, parts),
        like,
        *(tuple(products), (result,), *like.shape[1:], span, scale),
        *(tiles.height, tiles.width, 32, int(like.is_complex())),
        num_warps=8 if tiles.height * tiles.width > 64 * 128 else 4,
        num_stages=3,
    )


def combine(
    like: Tensor, products: Sequence[Product], result: Result, limit: float = LIMIT
) -> None:
    """Fills a result of the shape of `like`. No entry of a factor may be above `limit`."""
    _run(like, _product_tiling(like), products, result, scale_for(limit))


def multiply(like: Tensor, products: Sequence[Product], weight: float, terms: Sum = ()) -> Tensor:
    """As `combine`, for a new tensor."""
    out = like.new_empty(like.shape)
    combine(out, products, Result(matrix(out), weight, terms))
    return out


def inner_products(
    out: Tensor, left: Matrix, right: Matrix, rows: int, weight: float = 1.0, identity: float = 0.0
) -> Tensor:
    """Fills `out` with weight * left^H right + identity * I, for factors of many rows."""
    products, tiles = [Product((left.adjoint(),), (right,), rows)], _product_tiling(out)
    if rows <= _LONG_SUM or tiles.programs >= _ENOUGH_TILES:
        combine(out, products, Result(matrix(out), weight, (), identity))
        return out
    span = 1024 * tile_count(real_size(rows, out) * tiles.programs, 1024 * 2 * _ENOUGH_TILES)
    count = tile_count(real_size(rows, out), span)
    parts = out.new_empty(len(out), count, *out.shape[1:])
    result = Result(matrix(parts.flatten(0, 1)), weight, (), identity / count)
    _run(out, tiles, products, result, scale_for(LIMIT), span=span)
    return torch.sum(parts, 1, out=out)


def of_any_scale(A: Tensor, B: Tensor) -> Tensor:
    """A @ B. Each factor is divided by its length as it is read."""
    left, right = (lengths_of(M).clamp_(min=2.0**-56) for M in (A, B))
    out = A.new_empty(*A.shape[:-1], B.shape[-1])
    products = [Product((matrix(A, left),), (matrix(B, right),), A.shape[-1])]
    combine(out, products, Result(matrix(out, left * right)), limit=2.0)
    return out


def corrected(W: Tensor) -> Tensor:
    """Newton and Schulz's step on a tall W whose singular values are at most about 1."""
    (batch, n, k), old = W.shape, matrix(W)
    defect = inner_products(W.new_empty(batch, k, k), old, old, n, identity=-1.0)
    return multiply(W, [Product((old,), (matrix(defect),), k)], -0.5, (old,))
