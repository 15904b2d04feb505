"""The ways in which a skew matrix A is stored, as in csrc/skewexp.h."""

import math

import torch
from torch import Tensor

from .matrices import skew

FULL = 0  # A is the skew part of a square matrix.
LOWER = 1  # A is tril(X) - tril(X)^H, for a square matrix X.
PACKED = 2  # A vector holds the strict lower triangle of A, row by row.
PACKED_HALF = 3  # A vector holds half the strict upper triangle, row by row, as in PEFT.


def pairs(n: int) -> int:
    return n * (n - 1) // 2


def dense_shape(stored: Tensor, layout: int) -> tuple[int, ...]:
    if layout < PACKED:
        return stored.shape
    n = math.isqrt(2 * int(stored.shape[-1])) + 1
    return (*stored.shape[:-1], n, n)


def shape_in_layout(dense: tuple[int, ...], layout: int) -> tuple[int, ...]:
    return dense if layout < PACKED else (*dense[:-2], pairs(dense[-1]))


def stored_shape(A: Tensor, layout: int) -> tuple[int, ...]:
    return shape_in_layout(A.shape, layout)


def _places(n: int, layout: int, device: torch.device) -> tuple[Tensor, ...]:
    if layout == PACKED:
        return torch.tril_indices(n, n, -1, device=device).unbind()
    return torch.triu_indices(n, n, 1, device=device).unbind()


def to_skew(stored: Tensor, layout: int) -> Tensor:
    if layout == FULL:
        return skew(stored)
    if layout == LOWER:
        triangle = stored.tril()
    else:
        triangle = stored.new_zeros(dense_shape(stored, layout))
        rows, columns = _places(triangle.shape[-1], layout, stored.device)
        triangle[..., rows, columns] = stored if layout == PACKED else 2 * stored
    return triangle - triangle.mH


def to_skew_adjoint(G: Tensor, layout: int) -> Tensor:
    """The adjoint of `to_skew`."""
    if layout == FULL:
        return skew(G)
    if layout == LOWER:
        return (G - G.mH).tril_()
    rows, columns = _places(G.shape[-1], layout, G.device)
    stored = (G - G.mH)[..., rows, columns]
    return stored if layout == PACKED else stored.mul_(2)
