"""The polar factor of any matrix, with its right singular vectors and its singular values.

Two ways are far quicker than LAPACK's SVD. The CPU library serves small real matrices, and the Gram
matrix serves those of a modest condition.
"""

from typing import NamedTuple, TypeGuard

import torch
from torch import Tensor

from .._backends.base import Backend
from .._backends.linalg import eigh
from .._backends.native import frames
from .._backends.native.cpu import Cpu
from .._backends.saved import LANES_MAX_N
from .._compat.precision import full_precision
from .._math.matrices import corrected, flat, power_of_two
from .._switch import NATIVE_POLAR, POLAR_BY_GRAM

# For fewer entries in all, the SVD takes less time than the calls that would replace it.
_LEAST_ENTRIES = 400


class Singular(NamedTuple):
    """X = W V diag(values) V^H, on a flat batch."""

    W: Tensor
    Vh: Tensor
    values: Tensor


def _by_svd(X: Tensor) -> Singular:
    """In single precision, cuSOLVER's vectors are at times far from orthonormal.

    So are anyone's for long columns of equal entries, whose roundings add up.
    """
    wide = X.cpu() if X.is_mps else X
    wide = wide.to(_double(X)) if X.is_cuda or X.shape[-2] >= 1000 else wide
    U, values, Vh = torch.linalg.svd(wide, full_matrices=False)
    return Singular(corrected(U @ Vh).to(X), Vh.resolve_conj().to(X), values.to(X.real))


def _double(X: Tensor) -> torch.dtype:
    return torch.promote_types(X.dtype, torch.float64)


def _by_gram(kernels: Backend, X: Tensor) -> tuple[Singular, Tensor]:
    """From the eigenvectors of X^H X in double precision, which squares the condition number."""
    wide, is_single = X.to(_double(X)), X.dtype != _double(X)
    squares, V = eigh(kernels.multiply(wide.mH, wide))
    is_served = squares[:, 0] > squares[:, -1] * (1e-12 if is_single else 1 / 16)
    values = squares.clamp(min=torch.finfo(torch.float64).tiny).sqrt()
    half = V * values.rsqrt()[:, None]
    W = kernels.multiply(wide, kernels.multiply(half, half.mH))
    if not is_single or (squares[:, 0] < 1e-9 * squares[:, -1]).any():
        W = corrected(W, multiply=kernels.multiply)
    Vh = V.mH.resolve_conj()
    return Singular(W.to(X.dtype), Vh.to(X.dtype), values.to(X.real.dtype)), is_served


def _singular(kernels: Backend, X: Tensor) -> Singular:
    n, k = X.shape[-2:]
    # A square matrix in double precision is seldom conditioned well enough for its Gram matrix.
    is_faster = (X.dtype != _double(X) or n >= 2 * k) and X.numel() >= _LEAST_ENTRIES
    if X.is_mps or kernels.name == "linalg" or not POLAR_BY_GRAM.taken(is_faster):
        return _by_svd(X)
    found, is_served = _by_gram(kernels, X)
    if not is_served.all():
        for part, again in zip(found, _by_svd(X[~is_served]), strict=True):
            part[~is_served] = again
    return found


def is_native(kernels: Backend, X: Tensor) -> TypeGuard[Cpu]:
    """Whether the CPU library takes these matrices. Each fills one of its SIMD lanes."""
    n, k = X.shape[-2:]
    if not isinstance(kernels, Cpu) or X.is_complex() or k > LANES_MAX_N:
        return False
    # Lanes that stay empty cost as much as the others. The limits were measured with AVX-512.
    return NATIVE_POLAR.taken(n * k * (k + 4) <= 100_000 + 30_000 * min(X.shape[:-2].numel(), 32))


def decompose(kernels: Backend, X: Tensor, proper: bool) -> tuple[Tensor, Tensor]:
    """The results of the operator `polar`. With `proper`, one value may be negative."""
    if is_native(kernels, X):
        return frames.polar(kernels, X, proper)
    return _decompose_in_python(kernels, X, proper)


@full_precision
def _decompose_in_python(kernels: Backend, X: Tensor, proper: bool) -> tuple[Tensor, Tensor]:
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
