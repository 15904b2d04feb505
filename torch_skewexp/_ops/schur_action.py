"""exp(t A) X and its gradient in the Schur basis, for any norm and any number of time points.

Each column of X, of shape (..., n, K), has a time point of its own in t, of shape (..., 1, K).
Given the factors, the value costs n^2 K. The gradient costs that and n^3 once, and keeps no n x n
matrix for a time point.
"""

import functools
import math

import numpy as np
import torch
from torch import Tensor

from .._backends.base import Backend
from .._math.factors import angles_of, rotate_planes, rotation_less_one

# Two angles are close if their gap, times the longest time point of a group, is at most this.
_CLOSE = 2.0
# The time points of a group are within this ratio of each other.
_RATIO = 4
# The gradient takes the columns in chunks of about this many numbers, to bound its memory.
_CHUNK = 2**16


def apply_exponential(kernels: Backend, factors: Tensor, X: Tensor, t: Tensor) -> Tensor:
    W, half = factors[..., :-1, :], angles_of(factors).unsqueeze(-1) / 2 * t
    Z = rotate_planes(kernels.multiply(W, X), *rotation_less_one(half))
    return kernels.multiply(W.mH, Z).add_(X)


@functools.cache
def gauss_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes on [0, 1], which lie symmetrically, and weights."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def _phase(angles: Tensor) -> Tensor:
    return torch.complex(angles.cos(), angles.sin())


def _coordinates(kernels: Backend, factors: Tensor, X: Tensor) -> Tensor:
    """X in a basis of eigenvectors. A real plane has a conjugate pair, of which this keeps one."""
    Z = kernels.multiply(factors[..., :-1, :], X)
    return Z if Z.is_complex() else torch.complex(*Z.tensor_split(2, -2)) * math.sqrt(0.5)


def _outer(kernels: Backend, left: Tensor, right: Tensor, is_real: bool) -> Tensor:
    """left @ right^H, where the right factor of a real problem gets its conjugate rows back."""
    if not is_real:
        return kernels.multiply(left, right.mH)
    # Both halves come from the same four real products.
    parts = [torch.cat([M.real, M.imag], -2) for M in (left, right)]
    product = kernels.multiply(parts[0], parts[1].mT)
    (rr, ri), (ir, ii) = (rows.tensor_split(2, -1) for rows in product.tensor_split(2, -2))
    return torch.cat([torch.complex(rr + ii, ir - ri), torch.complex(rr - ii, ir + ri)], -1)


def _both_sums(
    kernels: Backend, factors: Tensor, X: Tensor, t: Tensor, G: Tensor
) -> tuple[Tensor, Tensor]:
    """The sum in `_gradient_in_basis` by Gauss's rule, and the numerator of its closed form."""
    x, g = _coordinates(kernels, factors, X), _coordinates(kernels, factors, G)
    angles, is_real = angles_of(factors).unsqueeze(-1) * t, not X.is_complex()
    whole = _phase(angles)
    ends = torch.cat([g, -g * whole.conj()], -1), torch.cat([x * whole, x], -1)
    nodes, weights = gauss_rule(4 if t.dtype == torch.float32 else 7)
    # The nodes are symmetric, so the phases at 1 - s are those at s in reverse.
    phases, g = [_phase(angles * float(node)) for node in nodes], g * t
    left = [(g * phase.conj()).mul_(float(w)) for phase, w in zip(phases, weights, strict=True)]
    right = [x * phase for phase in reversed(phases)]
    by_rule = _outer(kernels, torch.cat(left, -1), torch.cat(right, -1), is_real)
    return by_rule, _outer(kernels, *ends, is_real)


def _gradient_in_basis(
    kernels: Backend, factors: Tensor, X: Tensor, t: Tensor, G: Tensor
) -> Tensor:
    """For the angles a and the coordinates x and g of each column, entry (i, j) is the sum of

        t g_i conj(x_j) * the mean over s in [0, 1] of exp(-i t (s a_i + (1 - s) a_j)).

    The closed form of that mean is (exp(-i t a_j) - exp(-i t a_i)) / (i t (a_i - a_j)), so the sum
    over all columns is one matrix product. It cancels where t (a_i - a_j) is small. There a few
    nodes of Gauss's rule are exact to rounding, and they make the sum one product too. What counts
    as small depends on t, so the time points go in groups of similar length.
    """
    angles = angles_of(factors)
    others = angles if X.is_complex() else torch.cat([angles, -angles], -1)
    gaps = angles.unsqueeze(-1) - others.unsqueeze(-2)
    widest = gaps.abs().amax((-2, -1), keepdim=True)
    total = torch.zeros_like(gaps, dtype=gaps.dtype.to_complex())
    pending = torch.ones_like(t, dtype=torch.bool)
    while pending.any():
        longest = t.abs().where(pending, 0).amax(-1, keepdim=True)
        later = pending & (t.abs() < longest / _RATIO) & (longest * widest > _CLOSE)
        group, pending = pending & ~later, later
        is_close = gaps.abs() * longest <= _CLOSE
        columns = group.flatten(0, -2).any(0).nonzero()[:, 0]
        for chunk in columns.split(max(X.shape[-2], _CHUNK // X.shape[:-1].numel())):
            some_G = G[..., chunk].where(group[..., chunk], 0)
            by_rule, numerator = _both_sums(kernels, factors, X[..., chunk], t[..., chunk], some_G)
            total += torch.where(is_close, by_rule, numerator * -1j / gaps)
    return total


def gradient(kernels: Backend, factors: Tensor, X: Tensor, t: Tensor, G: Tensor) -> Tensor:
    """A matrix whose skew part is the gradient in A, for the cotangent G."""
    W, M = factors[..., :-1, :], _gradient_in_basis(kernels, factors, X, t, G)
    if not X.is_complex():  # This goes from the conjugate pairs back to the real planes.
        same, opposite = M.tensor_split(2, -1)
        rows = torch.cat([same + opposite, (same - opposite) * 1j], -1)
        M = torch.cat([rows.real, rows.imag], -2)
    return kernels.multiply(W.mH, kernels.multiply(M, W))
