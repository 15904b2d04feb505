"""The factors of a skew matrix: its planes and angles. Exported programs index into them.

Factors of real n x n matrices have 2h + 1 rows of n numbers, with h = ceil(n / 2). Rows j and h + j
are orthonormal vectors x and y with A x = angle y and A y = -angle x. The last row holds the h
angles, in no order and of either sign. For odd n the last y and its angle are zero.

Factors of complex matrices have n + 1 rows: V^H and then the angles, for A = V diag(i angles) V^H.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# The bits of a linear map, as in csrc/skewexp.h. Flipping both BACK bits gives the adjoint.
LEFT_BACK, RIGHT_BACK, INVERSE = 1, 2, 4
BOTH_BACK = LEFT_BACK | RIGHT_BACK
DEXP, DEXP_ADJOINT, DEXP_INVERSE = 0, BOTH_BACK, BOTH_BACK | INVERSE
TRIVIALIZED, TRIVIALIZED_INVERSE = LEFT_BACK, RIGHT_BACK | INVERSE


def factor_shape(A: Tensor) -> tuple[int, ...]:
    *batch, n, _ = A.shape
    return (*batch, n + 1 if A.is_complex() else (n + 1) // 2 * 2 + 1, n)


def no_factors(A: Tensor) -> Tensor:
    return A.new_empty((*A.shape[:-2], 0, A.shape[-1]))


def angles_of(factors: Tensor) -> Tensor:
    last = factors[..., -1, :]
    return last.real if factors.is_complex() else last[..., : (factors.shape[-1] + 1) // 2]


def scale_angles(factors: Tensor, t: Tensor | float) -> Tensor:
    """The factors of t A. A tensor t has the batch shape of the factors, and then (1, 1)."""
    scaled = factors.clone()
    scaled[..., -1:, :] *= t
    return scaled


def sinc(x: Tensor) -> Tensor:
    """sin(x) / x. torch.sinc takes half turns, and the division by pi would round x."""
    return torch.where(x == 0, 1, x.sin() / x)


def rotate_pairs(x: Tensor, y: Tensor, c: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
    """(x + iy)(c + is), in real arithmetic."""
    return c * x - s * y, s * x + c * y


def rotation_less_one(half: Tensor) -> tuple[Tensor, Tensor]:
    """cos - 1 and sin of twice these angles. As a squared sine, a tiny one is not rounded away."""
    sine = half.sin()
    return -2 * sine * sine, 2 * sine * half.cos()


def rotate_planes(Z: Tensor, c: Tensor, s: Tensor) -> Tensor:
    """Multiplies by c + is the rows of Z, which are laid out as those of the factors."""
    if Z.is_complex():
        return torch.complex(c, s) * Z
    x, y = Z.tensor_split(2, -2)
    return torch.cat(rotate_pairs(x, y, c, s), -2)


def synthesize(W: Tensor, c: Tensor, s: Tensor, size: int | None = None) -> Tensor:
    """The matrix that acts as c + is on each plane in the rows W, or its leading block."""
    W = W[..., :size]
    return W.mH @ rotate_planes(W, c[..., None], s[..., None])


class Planes(NamedTuple):
    """Rows and angles as in the factors, but apart."""

    rows: Tensor
    angles: Tensor

    def at(self, index: Tensor) -> "Planes":
        return Planes(self.rows[index], self.angles[index])

    def generator(self) -> Tensor:
        return synthesize(self.rows, torch.zeros_like(self.angles), self.angles)

    def rotation(self) -> Tensor:
        return synthesize(self.rows, self.angles.cos(), self.angles.sin())

    def sorted(self) -> "Planes":
        """With descending angles. Real planes are turned over where their angle is negative."""
        if self.rows.is_complex():
            angles, order = self.angles.sort(dim=-1, descending=True, stable=True)
            return Planes(self.rows.take_along_dim(order[..., None], -2), angles)
        x, y = self.rows.tensor_split(2, -2)
        halves = x, torch.where(self.angles[..., None] < 0, -y, y)
        angles, order = self.angles.abs().sort(dim=-1, descending=True, stable=True)
        rows = [half.take_along_dim(order[..., None], -2) for half in halves]
        return Planes(torch.cat(rows, -2), angles)


def sorted_planes(factors: Tensor) -> Planes:
    return Planes(factors[..., :-1, :], angles_of(factors)).sorted()


def rounding(angles: Tensor, n: int) -> Tensor:
    """How far the contract lets rounding move an angle. The last axis is kept."""
    return 10 * torch.finfo(angles.dtype).eps * (math.sqrt(n) + angles.abs().amax(-1, True))


def _gaps(angles: Tensor, complex_: bool) -> Tensor:
    """The differences of half angles and, for real matrices, their sums: (..., 1 or 2, h, h)."""
    half = angles / 2
    a, b = half.unsqueeze(-1), half.unsqueeze(-2)
    return torch.stack([a - b] if complex_ else [a - b, a + b], -3)


def distance_to_locus(angles: Tensor, n: int, complex_: bool) -> Tensor:
    if n == 0:
        return angles.sum(-1) + math.inf
    gaps = _gaps(angles, complex_).abs()
    distances = (gaps - math.pi * (gaps / math.pi).round().clamp(min=1)).abs()
    index = torch.arange(angles.shape[-1], device=angles.device)
    # The angle of the null direction is fixed at zero, so the other must go the whole way.
    if n % 2 == 1 and not complex_:
        distances = distances * (1 + (index == n // 2))
    return distances.masked_fill(index[:, None] >= index, math.inf).flatten(-3).amin(-1)


def lost(gap: Tensor, tolerance: Tensor) -> Tensor:
    """Marks the gaps between half angles whose sinc is zero, to rounding."""
    return (gap.abs() > 1) & (gap.sin().abs() <= tolerance)


def on_locus(factors: Tensor) -> Tensor:
    """Marks the matrices in which an inverse map may leave a direction out."""
    angles, n = angles_of(factors), factors.shape[-1]
    if angles.numel() == 0 or angles.abs().max() < 3 or (n <= 2 and not factors.is_complex()):
        return angles.new_zeros(angles.shape[:-1], dtype=torch.bool)
    # A kernel's sines round differently, so this test is a little wider than the kernel's.
    tolerance = 1.25 * rounding(angles, n)[..., None, None]
    return lost(_gaps(angles, factors.is_complex()).triu(1), tolerance).flatten(-3).any(-1)
