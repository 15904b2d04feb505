"""The columns of `thin.py` from matrix products alone, for devices on which QR is slow.

They are [F11; B F21], for the exponential F of M = [[O, -B^H B], [I, 0]]. The same holds for any
polynomial, so ours errs as it does on the skew generator. But rounding in B^H B grows with the
square of the norm, so beyond a few units QR takes over.
"""

import math

import torch
from torch import Tensor

from .._backends import choose
from .._backends.choice import parse
from .._backends.saved import State
from .._compat.host_sync import read
from .._compat.precision import full_precision
from .._math import polynomial
from .._math.matrices import eye_like, skew
from . import thin

REACH = 4 * polynomial.RADIUS


def generator(X: Tensor) -> Tensor:
    """M, which has the eigenvalues of the skew generator."""
    top, B = thin.halves(X)
    M = X.new_zeros((*X.shape[:-2], 2 * X.shape[-1], 2 * X.shape[-1]))
    (M11, M12), (M21, _) = (rows.chunk(2, -1) for rows in M.chunk(2, -2))
    M11.copy_(skew(top))
    M12.sub_(B.mH @ B)
    M21.diagonal(dim1=-2, dim2=-1).fill_(1)
    return M


def trace_of_square(M: Tensor) -> Tensor:
    """In modulus. For a power of the generator, it is the squared norm of the skew one's power."""
    return (M * M.mT).sum((-2, -1)).abs()


def _exponentiate(M: Tensor, *direction: Tensor, backend: str) -> tuple[Tensor | None, float]:
    """The jet of exp(M) - I, unless M is out of reach; and a bound, as in `polynomial.py`."""
    max_norm = parse(backend).max_norm
    bound = 0 if max_norm is None else polynomial.bound_for(max_norm, M.shape[-1])
    if bound > REACH:
        return None, bound
    powers = polynomial.powers_of(M, direction)
    sizes = trace_of_square(powers[-1, 0])
    if max_norm is None:
        bound = read([sizes.amax()])[0] ** (1 / 12)
    if not bound <= REACH:
        return None, bound
    E = polynomial.expm1(powers, polynomial.squarings_for(bound, 1), only_last=False)
    if max_norm is not None:
        E.masked_fill_(~(sizes <= bound**12)[:, None, None], math.nan)
    return E.view(-1, *M.shape), bound


@full_precision
def columns(backend: str, X: Tensor) -> tuple[Tensor, float]:
    """The columns, and a bound on the generators."""
    if X.numel() == 0:
        return torch.empty_like(X), 0
    k, (E, bound) = X.shape[-1], _exponentiate(generator(X), backend=backend)
    if E is None:
        U, K = thin.reduced_generator(X)
        E11, E21 = thin.halves(
            choose(backend, K).exp(K.contiguous(), False, State.NOTHING)[0][..., :k]
        )
        return torch.cat([E11, U @ E21], -2), bound
    E11, F21 = thin.halves(E[0, ..., :k])
    Y = torch.cat([E11 + eye_like(X), thin.halves(X)[1] @ F21], -2)
    if bound > polynomial.RADIUS:  # Squarings lose orthogonality, which this Newton step restores.
        Y -= Y @ (Y.mH @ Y - eye_like(X)).mul_(0.5)
    return Y, bound


@full_precision
def gradient(backend: str, X: Tensor, G: Tensor) -> Tensor:
    if X.numel() == 0:
        return torch.empty_like(X)
    k, scale = X.shape[-1], polynomial.scale_of(G)
    B, (G1, G2) = thin.halves(X)[1], thin.halves(G / scale)
    cotangent = torch.nn.functional.pad(torch.cat([G1, B.mH @ G2], -2), (0, k))
    E, _ = _exponentiate(generator(X).mH, cotangent, backend=backend)
    if E is None:
        return thin.derivative(backend, X, G.unsqueeze(-3), True)
    (_, F21_adjoint), (dM11, dM12) = (half.chunk(2, -1) for half in E[..., :k, :])
    return torch.cat([skew(dM11), G2 @ F21_adjoint - B @ (dM12 + dM12.mH)], -2).mul_(scale)
