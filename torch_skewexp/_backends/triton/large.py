"""The exponential of matrices of any size, with one launch for each product of the polynomial.

All batches are flat, and one number of squarings serves a whole batch. A *bound* on A is the eighth
root of half the squared Frobenius norm of the real form of A^4. It is at least the largest angle.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..._compat.host_sync import before_host_sync
from ..._math.layouts import FULL
from .launch import as_real, launch, real_size, tile_count
from .product import (
    Matrix,
    Product,
    Result,
    Sum,
    combine,
    corrected,
    matrix,
    multiply,
    sums_of_square,
    times,
    times_length,
)
from .series import COEFFICIENTS, GRAM_LIMIT, LIMIT, REPAIR_PERIOD, radius
from .stored import is_suspect, largest_bits, load_stored, store_stored

X1, X2, X3, X4, X5, X6, X7, Y2 = COEFFICIENTS
# The first product comes before the norm is known. It takes entries up to this size.
LARGEST_ENTRY = 2.0**14
# Up to this many squarings, the result is orthogonal to within a third of the contract.
FEW_SQUARINGS = 4
# The rough product may put a bound off by this factor.
MARGIN = 1.01
_SIDE = 64


@triton.jit
def _convert_kernel(
    source: tl.tensor,
    target: tl.tensor,
    lengths: tl.tensor,
    surveys: tl.tensor,
    n: int,
    straight: float,
    transposed: float,
    FROM: tl.constexpr,
    TO: tl.constexpr,
    SIDE: tl.constexpr,
    COMPLEX: tl.constexpr,
) -> None:
    across = tl.cdiv(n << COMPLEX, SIDE)
    item, tile = tl.program_id(0) // (across * across), tl.program_id(0) % (across * across)
    item = item.to(tl.int64)
    row = (tile // across * SIDE + tl.arange(0, SIDE))[:, None]
    column = (tile % across * SIDE + tl.arange(0, SIDE))[None, :]
    S = load_stored(source, item, n, row, column, FROM, COMPLEX)
    facing = load_stored(source, item, n, column, row, FROM, COMPLEX)
    Y = S * straight + facing * transposed
    if lengths is not None:
        Y = times_length(Y, lengths, item)
    store_stored(target, item, n, row, column, Y, TO, COMPLEX)
    if surveys is not None:
        tl.store(surveys + 2 * tl.program_id(0), largest_bits(S))
        tl.store(surveys + 2 * tl.program_id(0) + 1, largest_bits(S + facing))


def convert(
    source: Tensor,
    target: Tensor,
    layouts: tuple[int, int],
    weights: tuple[float, float],
    lengths: Tensor | None = None,
    check: bool = False,
) -> Tensor | None:
    """Fills `target` with a combination of S and S^H, for the S that `source` stores.

    Both are contiguous, and at least one has the layout FULL. With `check`, it returns what
    `measure` needs for that.
    """
    shape = (source if layouts[0] == FULL else target).shape
    batch, n = shape[:-2].numel(), shape[-1]
    tiles = tile_count(real_size(n, source), _SIDE) ** 2
    surveys = source.new_empty((batch, tiles, 2), dtype=torch.int32) if check else None
    arguments = as_real(source), as_real(target), lengths, surveys, n, *weights, *layouts
    launch(_convert_kernel, (batch * tiles,), source, *arguments, _SIDE, int(source.is_complex()))
    return surveys


@triton.jit
def _verdict_kernel(
    sums: tl.tensor,
    surveys: tl.tensor,
    verdicts: tl.tensor,
    sum_count: int,
    survey_count: int,
    n: int,
    reach: float,
    COMPLEX: tl.constexpr,
) -> None:
    """Writes a matrix's bound, whether it is suspect, and the two parts of its poison."""
    item, lane = tl.program_id(0).to(tl.int64), tl.arange(0, 256)
    total = tl.zeros((256,), tl.float32)
    for start in range(0, sum_count, 256):
        total += tl.load(sums + item * sum_count + start + lane, start + lane < sum_count, 0.0)
    bound = tl.sqrt(tl.sqrt(tl.sqrt(tl.sum(total) * (1.0 if COMPLEX else 0.5))))
    suspect = bound < 0
    if surveys is not None:
        size, asymmetry = tl.zeros((256,), tl.int32), tl.zeros((256,), tl.int32)
        for start in range(0, survey_count, 256):
            places, inside = surveys + 2 * (item * survey_count + start + lane), start + lane
            size = tl.maximum(size, tl.load(places, inside < survey_count, 0))
            asymmetry = tl.maximum(asymmetry, tl.load(places + 1, inside < survey_count, 0))
        suspect = is_suspect(tl.max(size), tl.max(asymmetry), n, COMPLEX)
    tl.store(verdicts + 4 * item, tl.where(bound <= reach, bound, float("inf")))
    tl.store(verdicts + 4 * item + 1, suspect.to(tl.float32))
    poison = tl.where((bound <= reach) & ~suspect, 0.0, float("nan"))
    tl.store(verdicts + 4 * item + 2 + tl.arange(0, 2), poison)


class Measured(NamedTuple):
    A: Tensor
    square: Tensor
    verdicts: Tensor

    def read(self) -> tuple[float, bool]:
        """The largest bound, or inf beyond the reach, and whether any matrix is suspect."""
        before_host_sync(self.A)
        bounds, suspects, *_ = zip(*self.verdicts.tolist(), strict=True)
        return max(bounds), any(suspects)

    def poison(self) -> Matrix:
        """Zero, or NaN for a matrix that is suspect or out of reach."""
        return Matrix(self.verdicts[:, 2], 4, 0, 0)


def measure(A: Tensor, reach: float, limit: float, surveys: Tensor | None = None) -> Measured:
    """No entry of a matrix within reach is above `limit`."""
    n, factor = A.shape[-1], (matrix(A),)
    square = multiply(A, [Product(factor, factor, n)], limit=limit)
    sums, verdicts = sums_of_square(square), A.new_empty((len(A), 4), dtype=torch.float32)
    counts = sums.shape[1], 0 if surveys is None else surveys.shape[1]
    arguments = sums, surveys, verdicts, *counts, n, reach, int(A.is_complex())
    launch(_verdict_kernel, (len(A),), A, *arguments)
    return Measured(A, square, verdicts)


def squarings_for(bound: float, n: int) -> int:
    return math.ceil(math.log2(max(1, bound / radius(n))))


def _scaled(A: Tensor, square: Tensor, squarings: int) -> tuple[Matrix, Matrix, Sum]:
    """The argument of the polynomial, its square, and the second factor of the second product."""
    first, second = matrix(A).times(2.0**-squarings), matrix(square).times(4.0**-squarings)
    return first, second, (first.times(X1), second.times(X2))


def exponential(
    measured: Measured,
    squarings: int,
    identity: float,
    *,
    keep: bool,
    is_gram: bool = False,
) -> tuple[Tensor, list[Tensor]]:
    """exp(A) - I + identity * I. With `keep`, also the stages that `derivative` needs.

    `is_gram` says that A is not skew, but the generator of `_math/gram.py`.
    """
    like, n, limit = measured.A, measured.A.shape[-1], GRAM_LIMIT if is_gram else LIMIT
    is_long = squarings > FEW_SQUARINGS and not is_gram
    A, B, inner = _scaled(like, measured.square, squarings)
    left, right = torch.empty_like(like), torch.empty_like(like)
    combine(
        like,
        [Product((B,), inner, n)],
        Result(matrix(left), 1.0, (B.times(X3), measured.poison())),
        Result(matrix(right), X7, (A.times(X5), B.times(X6)), X4),
        limit=limit,
    )
    stages = [like, measured.square, left, right] if keep else []
    products = [Product((matrix(left),), (matrix(right),), n)]
    E = multiply(like, products, 1.0, (A, B.times(Y2)), identity * (squarings == 0), limit)
    for remaining in reversed(range(squarings)):
        stages += [E] * keep
        repairs = is_long and remaining % REPAIR_PERIOD.value == 0
        old, last = matrix(E), identity * (remaining == 0)
        products, terms = [Product((old,), (old,), n)], (old.times(2.0),)
        E = multiply(like, products, 1.0, terms, 0.0 if repairs else last, limit)
        if repairs:
            E = corrected(E, lacks_identity=True, identity=last)
    return E, stages


def derivative(stages: Sequence[Tensor], dA: Sum, limit: float = LIMIT) -> Tensor:
    """The derivative of `exponential` in a direction whose norm is at most 1.

    The direction is halved at each squaring, and not at the start, where it might underflow.
    """
    like, square, left, right, *squares = stages
    n = like.shape[-1]
    A, B, inner = _scaled(like, square, len(squares))
    dB = matrix(multiply(like, [Product((A,), dA, n), Product(dA, (A,), n)], limit=limit))
    dleft, dright = matrix(torch.empty_like(like)), matrix(torch.empty_like(like))
    combine(
        like,
        [Product((dB,), inner, n), Product((B,), (*times(dA, X1), dB.times(X2)), n)],
        Result(dleft, 1.0, (dB.times(X3),)),
        Result(dright, X7, (*times(dA, X5), dB.times(X6))),
        limit=limit,
    )
    products = [Product((dleft,), (matrix(right),), n), Product((matrix(left),), (dright,), n)]
    dE = multiply(like, products, 1.0, (*dA, dB.times(Y2)), limit=limit)
    del dB, dleft, dright, products
    for E in map(matrix, squares):
        old = matrix(dE)
        products = [Product((old,), (E,), n), Product((E,), (old,), n)]
        dE = multiply(like, products, 0.5, (old,), limit=limit)
    return dE
