"""The polar factor of any matrix, with its right singular vectors and its singular values.

Two ways are far quicker than LAPACK's SVD. Each serves only some matrices, and marks the others.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._backends.base import Backend
from .._backends.linalg import eigh
from .._backends.native.cpu import Cpu
from .._backends.saved import LANES_MAX_N
from .._compat.precision import full_precision
from .._math.factors import angles_of
from .._math.matrices import corrected, eye_like, flat, power_of_two
from .._switch import POLAR_BY_GRAM, POLAR_BY_SCHUR

# For fewer entries in all, the SVD takes less time than the calls that would replace it.
_LEAST_ENTRIES = 400


class Singular(NamedTuple):
    """X = W V diag(values) V^H, on a flat batch."""

    W: Tensor
    Vh: Tensor
    values: Tensor


def _by_svd(X: Tensor) -> Singular:
    """In single precision, cuSOLVER's vectors are at times far from orthonormal."""
    wide = X.cpu() if X.is_mps else X.to(_double(X)) if X.is_cuda else X
    U, values, Vh = torch.linalg.svd(wide, full_matrices=False)
    return Singular(corrected(U @ Vh).to(X), Vh.resolve_conj().to(X), values.to(X.real))


def _double(X: Tensor) -> torch.dtype:
    return torch.promote_types(X.dtype, torch.float64)


def _by_schur(kernels: Backend, X: Tensor) -> tuple[Singular, Tensor]:
    """For a real square X. Its singular values are the angles of [[0, -X^T], [X, 0]].

    With the two halves interleaved, the CPU library's reflections never mix them. So even at
    repeated and zero angles, each plane has one vector in each half.
    """
    count, n, _ = X.shape
    A = X.new_zeros(count, n, 2, n, 2)
    torch.mul(X, 2, out=A[:, :, 1, :, 0])  # The factors are those of the skew part.
    factors = kernels.factor(A.view(count, 2 * n, 2 * n), False)
    x, y, angles = factors[:, :n], factors[:, n:-1], angles_of(factors)
    Vh, Uh = x[..., 0::2] + y[..., 0::2], y[..., 1::2] - x[..., 1::2]
    W = kernels.multiply(Uh.mul_(torch.ones_like(angles).copysign_(angles)[..., None]).mT, Vh)
    defect = kernels.multiply(W.mT, W).flatten(1).sub_(eye_like(W).flatten()).abs_().amax(-1)
    return Singular(W, Vh, angles.abs()), defect <= 10 * torch.finfo(X.dtype).eps * math.sqrt(n)


def _by_gram(kernels: Backend, X: Tensor) -> tuple[Singular, Tensor]:
    """From the eigenvectors of X^H X in double precision, which squares the condition number."""
    wide = X.to(_double(X))
    squares, V = eigh(kernels.multiply(wide.mH, wide))
    is_served = squares[:, 0] > squares[:, -1] * (1 / 16 if X.dtype == wide.dtype else 1e-12)
    values = squares.clamp(min=torch.finfo(torch.float64).tiny).sqrt()
    half = V * values.rsqrt()[:, None]
    W = kernels.multiply(wide, kernels.multiply(half, half.mH)).to(X.dtype)
    found = Singular(
        corrected(W, multiply=kernels.multiply),
        V.mH.resolve_conj().to(X.dtype),
        values.to(X.real.dtype),
    )
    return found, is_served


def _singular(kernels: Backend, X: Tensor) -> Singular:
    n, k = X.shape[-2:]
    is_small = n == k and 2 * n <= LANES_MAX_N and not X.is_complex()
    # A square matrix in double precision is seldom conditioned well enough for its Gram matrix.
    may_serve = X.dtype != _double(X) or n >= 2 * k
    is_worth_it = X.numel() >= _LEAST_ENTRIES
    if isinstance(kernels, Cpu) and is_small and POLAR_BY_SCHUR.taken(is_worth_it):
        found, is_served = _by_schur(kernels, X)
    elif (
        not X.is_mps and kernels.name != "linalg" and POLAR_BY_GRAM.taken(may_serve and is_worth_it)
    ):
        found, is_served = _by_gram(kernels, X)
    else:
        return _by_svd(X)
    if not is_served.all():
        for part, again in zip(found, _by_svd(X[~is_served]), strict=True):
            part[~is_served] = again
    return found


@full_precision
def decompose(kernels: Backend, X: Tensor, proper: bool) -> tuple[Tensor, Tensor]:
    """The results of the operator `polar`. With `proper`, one value may be negative."""
    shape, X = X.shape, flat(X)
    size = X.abs().amax((-2, -1), keepdim=True)
    scale, poison = power_of_two(size), size * 0
    X = X * (1 / scale)
    if is_spoiled := poison.any():
        X = X.where(poison == 0, 0)
    W, Vh, values = _singular(kernels, X)
    if proper:
        least = values.argmin(-1, keepdim=True)
        flips = 2.0 * (torch.linalg.det(W) < 0).to(W.dtype)[:, None]
        v = Vh.take_along_dim(least[..., None], 1)
        W = W - (W * v).sum(-1, keepdim=True) * (v * flips[..., None])
        values = values.scatter(-1, least, values.take_along_dim(least, -1) * (1 - flips))
    basis = torch.cat([Vh, (values[:, None] * scale + poison).to(Vh.dtype)], -2)
    W = W + poison if is_spoiled else W
    return W.contiguous().view(shape), basis.view(*shape[:-2], *basis.shape[1:])
