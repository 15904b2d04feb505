"""The first k columns of exp([[O, -B^H], [B, 0]]) in O(n k^2), for X = [top; B] and O = skew(top).

For any orthonormal U whose span holds B = U T, they are [E11; U E21], where E is the exponential of
the small matrix K = [[O, -T^H], [T, 0]]. A QR factorization gives U. It is not smooth where B loses
rank, and training starts at B = 0, so U is never differentiated: it is widened until it holds the
directions too, and then stays fixed.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._backends import choose
from .._backends.choice import forbids_host_sync, parse
from .._backends.linalg import qr
from .._backends.saved import NOTHING
from .._compat.precision import full_precision
from .._math import polynomial
from .._math.factors import (
    DEXP_ADJOINT,
    angles_of,
)
from .._math.matrices import skew
from .._math.planes import sinc, synthesize


def halves(M: Tensor) -> tuple[Tensor, Tensor]:
    """The first k rows of an n x k matrix, and the rest."""
    n, k = M.shape[-2:]
    return M.narrow(-2, 0, k), M.narrow(-2, k, n - k)


def _widened(top: Tensor, below: Tensor) -> Tensor:
    """The square matrix [[top, 0], [below, 0]]."""
    # `pad` may return the channels_last layout, which the kernels cannot read.
    return pad(torch.cat([top, below], -2), (0, below.shape[-2])).contiguous()


def small_generator(top: Tensor, T: Tensor) -> Tensor:
    """K, for O = skew(top)."""
    return skew(_widened(top, 2 * T))


def reduced_generator(X: Tensor) -> tuple[Tensor, Tensor]:
    """U and K, for n >= 2k."""
    top, B = halves(X)
    U, T = qr(B)
    return U, small_generator(top, T)


@full_precision
def columns(backend: str, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The columns, and what `gradient` needs: U transposed, and the factors of K."""
    U, K = reduced_generator(X)
    chosen = choose(backend, K)
    factors = chosen.factor(K, False)
    E11, E21 = halves(chosen.compose(factors)[..., : X.shape[-1]])
    # QR stores U by columns, so its transpose is contiguous and needs no copy.
    return torch.cat([E11, U @ E21], -2), U.mT, factors


@full_precision
def gradient(backend: str, Ut: Tensor, factors: Tensor, G: Tensor) -> Tensor:
    """The gradient of the small problem with U fixed, plus the part of G2 outside the span of U.

    That part sees only the mean of exp(tK) over t from 0 to 1, so this is exact at any rank of B.
    """
    G1, G2 = halves(G)
    inside = Ut.conj() @ G2
    cotangent = _widened(G1, inside)
    S = choose(backend, cotangent).apply(factors, cotangent, DEXP_ADJOINT)
    S11, S21 = halves(S[..., : G.shape[-1]])
    half = angles_of(factors) / 2
    c, s = sinc(half) * half.cos(), sinc(half) * half.sin()
    mean = synthesize(factors[..., :-1, :], c, s, size=G.shape[-1]).mH
    return torch.cat([S11, (G2 @ mean).add_(Ut.mT @ (2 * S21 - inside @ mean))], -2)


@full_precision
def derivative(backend: str, X: Tensor, directions: Tensor, adjoint: bool) -> Tensor:
    """The derivative of the columns in the directions on axis -3.

    If `adjoint`, the first of them is a cotangent G, and this is the gradient of the inner product
    of G with the derivative in the others.
    """
    tops, belows = zip(*map(halves, (X, *directions.unbind(-3))), strict=True)
    U = qr(torch.cat(belows, -1))[0]
    small = [(top, U.mH @ below) for top, below in zip(tops, belows, strict=True)]
    K, *moves = (small_generator(*pair) for pair in small)
    max_norm = parse(backend).max_norm if forbids_host_sync(backend, K) else None
    first = _widened(*small[1]) if adjoint else moves[0].contiguous()
    if len(moves) == 1:
        chosen, K = choose(backend, K), K.contiguous()
        D = chosen.derivative(K, NOTHING, first, adjoint)
    elif adjoint:
        D = skew(polynomial.derivative(-K, [first, *(-dK for dK in moves[1:])], max_norm))
    else:
        D = polynomial.derivative(K, moves, max_norm)
    D11, D21 = halves(D[..., : X.shape[-1]])
    return torch.cat([D11, U @ (2 * D21 if adjoint else D21)], -2)
