"""How well angles are known, and how far they are from the conjugate locus."""

import math

import torch
from torch import Tensor

from .factors import angles_of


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
