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
    height: int | None = None  # The rows from this one on read as zeros.

    def times(self, factor: float) -> "Matrix":
        return Matrix(*self[:4], self.factor * factor, *self[5:])

    def adjoint(self) -> "Matrix":
        data, item, row, column, factor, sign, lengths, _ = self
        return Matrix(data, item, column, row, factor, -sign, lengths)


def matrix(tensor: Tensor, lengths: Tensor | None = None, height: int | None = None) -> Matrix:
    data = as_real(tensor)
    item, row, column = data.stride()[:3]
    return Matrix(data, item, row, column, 1.0, 1.0, lengths, height)


def lengths_of(X: Tensor) -> Tensor:
    """Frobenius norms, which bring any matrices within `LIMIT`. In float64 they cannot overflow."""
    real = as_real(X)
    return torch.linalg.vector_norm(real, dim=tuple(range(1, real.dim())), dtype=torch.float64)


Sum = tuple[Matrix, ...]


def times(terms: Sum, factor: float) -> Sum:
    return tuple(term.times(factor) for term in terms)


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
def length_at(lengths: tl.tensor, item: tl.tensor) -> tl.tensor:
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
    if source.height is not None:
        inside &= (row >> COMPLEX) < source.height
    x = tl.load(_addresses(source, item, row, column, COMPLEX), inside, 0.0)
    factor = source.factor * scale
    if source.lengths is not None:
        factor = (factor / length_at(source.lengths, item)).to(tl.float32)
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
        x = times_length(x, target.lengths, item)
    tl.store(_addresses(target, item, row, column, COMPLEX), x, inside)


@triton.jit
def times_length(x: tl.tensor, lengths: tl.tensor, item: tl.tensor) -> tl.tensor:
    """A length may be beyond float32 where the entries are not, so it goes in as two roots."""
    root = tl.sqrt(length_at(lengths, item)).to(tl.float32)
    return x * root * root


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
    sums: tl.tensor,
    rows: int,
    columns: int,
    span: tl.tensor,
    scale: float,
    M: tl.constexpr,
    N: tl.constexpr,
    K: tl.constexpr,
    COMPLEX: tl.constexpr,
) -> None:
    """With `sums`, the product is rough, and each tile stores only the sum of its squares.

    With `span`, each program sums only that much of the depth, and has a result of its own.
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
            if sums is None:
                total += dot_of_halves(left, right)
            else:
                total = tl.dot(left.to(tl.bfloat16), right.to(tl.bfloat16), total)
    total *= 1 / (scale * scale)
    if sums is not None:
        tl.store(sums + tl.program_id(0), tl.sum(total * total))
    if span is not None:
        item = item * tl.num_programs(1) + tl.program_id(1)
    inside = has_row & has_column
    for place in tl.static_range(tl.constexpr(results.__len__())):
        y = total * results[place].weight
        if results[place].terms.__len__() > 0:
            y += _load_sum(results[place].terms, item, row, column, inside, 1.0, COMPLEX)
        y += tl.where(row == column, results[place].identity, 0.0)
        store(results[place].target, item, row, column, inside, y, COMPLEX)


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
    results: Sequence[Result],
    scale: float,
    sums: Tensor | None = None,
    span: int | None = None,
) -> None:
    parts = 1 if span is None else tile_count(real_size(products[0].depth, like), span)
    launch(
        _product_kernel,
        (tiles.programs, parts),
        like,
        *(tuple(products), tuple(results), sums, *like.shape[1:], span, scale),
        *(tiles.height, tiles.width, 32, int(like.is_complex())),
        num_warps=8 if tiles.height * tiles.width > 64 * 128 else 4,
        num_stages=3,
    )


def combine(
    like: Tensor, products: Sequence[Product], *results: Result, limit: float = LIMIT
) -> None:
    """Fills results of the shape of `like`. No entry of a factor may be above `limit`."""
    _run(like, _product_tiling(like), products, results, scale_for(limit))


def multiply(
    like: Tensor,
    products: Sequence[Product],
    weight: float = 1.0,
    terms: Sum = (),
    identity: float = 0.0,
    limit: float = LIMIT,
) -> Tensor:
    """As `combine`, for one new tensor."""
    out = like.new_empty(like.shape)
    combine(out, products, Result(matrix(out), weight, terms, identity), limit=limit)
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
    _run(out, tiles, products, [result], scale_for(LIMIT), span=span)
    return torch.sum(parts, 1, out=out)


def of_any_scale(A: Tensor, B: Tensor) -> Tensor:
    """A @ B. Each factor is divided by its length as it is read."""
    left, right = (lengths_of(M).clamp_(min=2.0**-56) for M in (A, B))
    out = A.new_empty(*A.shape[:-1], B.shape[-1])
    products = [Product((matrix(A, left),), (matrix(B, right),), A.shape[-1])]
    combine(out, products, Result(matrix(out, left * right)), limit=2.0)
    return out


def sums_of_square(B: Tensor) -> Tensor:
    """Numbers for each matrix that add up to the squared norm of B @ B, within a few percent."""
    tiles, factor = _product_tiling(B), (matrix(B),)
    sums = B.new_empty((len(B), tiles.programs // len(B)), dtype=torch.float32)
    _run(B, tiles, [Product(factor, factor, B.shape[-1])], [], 1.0, sums)
    return sums


def corrected(E: Tensor, lacks_identity: bool = False, identity: float = 0.0) -> Tensor:
    """Newton and Schulz's step on a tall W whose singular values are at most about 1.

    W is E, or I + E if that `lacks_identity`. The result then lacks it too, but for `identity` I.
    """
    (batch, n, k), old = E.shape, matrix(E)
    if lacks_identity:
        defect = multiply(E, [Product((old.adjoint(),), (old,), n)], 1.0, (old, old.adjoint()))
    else:
        defect = inner_products(E.new_empty(batch, k, k), old, old, n, identity=-1.0)
    terms = (old, matrix(defect).times(-0.5)) if lacks_identity else (old,)
    return multiply(E, [Product((old,), (matrix(defect),), k)], -0.5, terms, identity)
