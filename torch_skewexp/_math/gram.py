"""The columns of `_ops/thin.py` from matrix products alone, for devices on which QR is slow.

They are [F11; B F21], for the exponential F of M = [[O, -B^H B], [I, 0]]. The same holds for any
polynomial, so ours errs as it does on the skew generator. But rounding in B^H B grows with the
square of the norm, so this form reaches only a few units.

A GPU launches a kernel for each operation, so results are written straight into their places.
"""

import math

import torch
from torch import Tensor

from .._compat.host_sync import read
from .._compat.precision import full_precision
from . import polynomial
from .matrices import corrected, flat

REACH = 4 * polynomial.RADIUS


def is_thin(X: Tensor) -> bool:
    return X.shape[-2] > 2 * X.shape[-1]


def halves(M: Tensor) -> tuple[Tensor, Tensor]:
    """The first k rows of an n x k matrix, and the rest."""
    n, k = M.shape[-2:]
    return M.narrow(-2, 0, k), M.narrow(-2, k, n - k)


def thin_form(X: Tensor) -> Tensor:
    """The [top; B] that a layer's trainable tensor stands for. This map is its own adjoint."""
    lower = X.tril()
    halves(lower)[0].mul_(2)
    return lower


def _quarters(M: Tensor) -> list[Tensor]:
    """The four blocks of a square matrix, row by row."""
    return [block for rows in M.chunk(2, -2) for block in rows.chunk(2, -1)]


def generator(top: Tensor, B: Tensor, out: Tensor | None = None) -> Tensor:
    """M for O = skew(top), with the batch flattened. It has the skew generator's eigenvalues."""
    top, B, k = flat(top), flat(B), top.shape[-1]
    M = top.new_zeros((len(top), 2 * k, 2 * k)) if out is None else out.zero_()
    M11, M12, M21, _ = _quarters(M)
    M11.add_(top, alpha=0.5).sub_(top.mH, alpha=0.5)
    M12.baddbmm_(B.mH, B, alpha=-1)
    M21.diagonal(dim1=-2, dim2=-1).fill_(1)
    return M


def trace_of_square(M: Tensor) -> Tensor:
    """In modulus. For a power of the generator, it is the squared norm of the skew one's power."""
    return (M * M.mT).sum((-2, -1)).abs()


@full_precision
def measure(X: Tensor, max_norm: float | None) -> tuple[Tensor, float] | None:
    """The powers of M, and a bound as in `polynomial.py`. None if X is empty or out of reach."""
    size = 2 * X.shape[-1]
    bound = 0 if max_norm is None else polynomial.bound_for(max_norm, size)
    if bound > REACH or X.numel() == 0:
        return None
    powers = X.new_empty(len(polynomial.POWERS), 1, X.shape[:-2].numel(), size, size)
    generator(*halves(X), out=powers[0, 0])
    sizes = trace_of_square(polynomial.raise_powers(powers)[-1, 0])
    if max_norm is not None:
        return powers.where((sizes <= bound**12)[:, None, None], math.nan), bound
    bound = read([sizes.amax() if len(sizes) > 1 else sizes[0]])[0] ** (1 / 12)
    return (powers, bound) if bound <= REACH else None


@full_precision
def columns(X: Tensor, powers: Tensor, bound: float) -> Tensor:
    """The last two arguments are from `measure`."""
    k = X.shape[-1]
    E11, _, F21, _ = _quarters(polynomial.expm1(powers, polynomial.squarings_for(bound, 1))[0])
    Y = X @ F21.view(*X.shape[:-2], k, k)  # Its first k rows are replaced next.
    halves(flat(Y))[0].copy_(E11).diagonal(dim1=-2, dim2=-1).add_(1)
    return corrected(Y) if bound > polynomial.RADIUS else Y  # Squarings lose orthogonality.


@full_precision
def gradient(X: Tensor, powers: Tensor, bound: float, G: Tensor) -> Tensor:
    """The gradient in M is the conjugate transpose of a derivative, whose direction is one too."""
    scale = polynomial.scale_of(G := flat(G))
    G = G / scale
    B, (G1, G2) = halves(flat(X))[1], halves(G)
    jets = torch.nn.functional.pad(powers, (0, 0, 0, 0, 0, 0, 0, 1)).contiguous()
    along_F11, along_F21, _, _ = _quarters(jets[0, 1])
    along_F11.copy_(G1.mH)
    along_F21.baddbmm_(G2.mH, B)
    polynomial.raise_powers(jets, 1)
    F, D = polynomial.expm1(jets, polynomial.squarings_for(bound, 1), only_last=False)
    F21, (D11, _, D21, _) = _quarters(F)[2], _quarters(D)
    result = (G @ F21.mH).baddbmm_(flat(X), D21 + D21.mH, alpha=-1)
    torch.sub(D11.mH, D11, out=halves(result)[0]).mul_(0.5)
    return result.mul_(scale).view(X.shape)
