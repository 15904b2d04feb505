"""The first k columns of exp([[O, -B^H], [B, 0]]) in O(n k^2), for X = [top; B] and O = skew(top).

They come from the QR factorization B = U T, and the exponential E of the 2k x 2k matrix
K = [[O, -T^H], [T, 0]]: the columns are [E11; U E21].
"""

import torch
from torch import Tensor

from .._backends import choose
from .._math.factors import (
    DEXP_ADJOINT,
    angles_of,
)
from .._math.matrices import skew
from .._math.planes import sinc, synthesize
from .._torch.precision import full_precision


def _halves(M: Tensor) -> tuple[Tensor, Tensor]:
    """The first k rows of an n x k matrix, and the rest."""
    n, k = M.shape[-2:]
    return M.narrow(-2, 0, k), M.narrow(-2, k, n - k)


def _left(M: Tensor) -> tuple[Tensor, Tensor]:
    """Blocks 11 and 21 of a 2k x 2k matrix."""
    return _halves(M.narrow(-1, 0, M.shape[-1] // 2))


def _blocks(first: Tensor, below: Tensor, beside: Tensor | None = None) -> Tensor:
    zero = torch.zeros_like(first)
    top = torch.cat([first, zero if beside is None else beside], -1)
    return torch.cat([top, torch.cat([below, zero], -1)], -2).contiguous()  # never channels_last


def reduced_generator(X: Tensor) -> tuple[Tensor, Tensor]:
    """U and K, for n >= 2k."""
    top, B = _halves(X)
    U, T = torch.linalg.qr(B)
    return U, _blocks(skew(top), T, -T.mH)


@full_precision
def columns(backend: str, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The columns, and what `gradient` needs: U transposed, and the factors of K."""
    U, K = reduced_generator(X)
    chosen = choose(backend, K)
    factors = chosen.factor(K, False)
    E11, E21 = _left(chosen.compose(factors))
    return torch.cat([E11, U @ E21], -2), U.mT, factors  # QR leaves U by columns


@full_precision
def gradient(backend: str, Ut: Tensor, factors: Tensor, G: Tensor) -> Tensor:
    """The gradient of the small problem with U fixed, plus the part of G2 outside the span of U.

    That part sees only the mean of exp(tK) over t from 0 to 1, so this is exact at any rank of B.
    """
    G1, G2 = _halves(G)
    inside = Ut.conj() @ G2
    cotangent = _blocks(G1, inside)
    S11, S21 = _left(choose(backend, cotangent).apply(factors, cotangent, DEXP_ADJOINT))
    half = angles_of(factors) / 2
    c, s = sinc(half) * half.cos(), sinc(half) * half.sin()
    mean = synthesize(factors[..., :-1, :], c, s, size=G.shape[-1]).mH
    return torch.cat([S11, (G2 @ mean).add_(Ut.mT @ (2 * S21 - inside @ mean))], -2)
