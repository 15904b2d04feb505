"""The first k columns of exp([[O, -B^H], [B, 0]]) in O(n k^2), for X = [top; B] and O = skew(top).

The value and the gradient come from the QR factorization B = U T, and the exponential E of the
2k x 2k matrix K = [[O, -T^H], [T, 0]]: the columns are [E11; U E21]. QR is not smooth where B loses
rank, and training starts at B = 0, so other derivatives use F = exp([[O, -B^H B], [I, 0]]), by
which the columns are [F11; B F21].
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._backends import choose
from .._backends.base import DEXP_ADJOINT, angles_of, factor_shape
from .._backends.precision import full_precision
from .._backends.spectral import eye_like, sinc, skew, synthesize
from .operator import Gradients, Rule, operator, total
from .series import product, series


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


def _smooth(X: Tensor, dX: Tensor) -> tuple[Tensor, Tensor]:
    """The generator of F, and its change as X moves by dX."""
    (top, B), (d_top, dB) = _halves(X), _halves(dX)
    cross = product(B.mH, dB)
    M = _blocks(skew(top), eye_like(top).expand_as(top), -product(B.mH, B))
    return M, _blocks(skew(d_top), torch.zeros_like(d_top), -cross - cross.mH)


def _push(X: Tensor, dX: Tensor) -> Tensor:
    (M, dM), B, dB = _smooth(X, dX), _halves(X)[1], _halves(dX)[1]
    F21, (dF11, dF21) = _left(series(M))[1], _left(series(M, dM))
    return torch.cat([dF11, product(dB, F21) + product(B, dF21)], -2)


def _hessian(X: Tensor, G: Tensor, dX: Tensor) -> Tensor:
    """The change of the gradient as X moves by dX.

    With S = Dexp(M^H)[[G1, 0], [B^H G2, 0]], the gradient is
    [skew(S11); G2 F21^H - B (S12 + S12^H)].
    """
    (M, dM), B, dB, (G1, G2) = _smooth(X, dX), _halves(X)[1], _halves(dX)[1], _halves(G)
    cotangent, d_below = _blocks(G1, product(B.mH, G2)), product(dB.mH, G2)
    S = series(M.mH, cotangent)
    dS = series(M.mH, cotangent, dM.mH) + series(M.mH, _blocks(torch.zeros_like(d_below), d_below))
    S12, dS12, dF21 = _left(S.mH)[1], _left(dS.mH)[1], _left(series(M, dM))[1]
    below = product(G2, dF21.mH) - product(dB, S12 + S12.mH) - product(B, dS12 + dS12.mH)
    return torch.cat([skew(_left(dS)[0]), below], -2)


class Thin(Rule):
    results = 3

    @staticmethod
    @full_precision
    def kernel(X: Tensor, backend: str) -> tuple[Tensor, Tensor, Tensor]:
        U, K = reduced_generator(X)
        chosen = choose(backend, K)
        factors = chosen.factor(K, False)
        E11, E21 = _left(chosen.compose(factors))
        return torch.cat([E11, U @ E21], -2), U.mT, factors  # QR leaves U by columns

    @staticmethod
    def fake(X: Tensor, backend: str) -> tuple[Tensor, Tensor, Tensor]:
        *batch, n, k = X.shape
        K = X.new_empty((*batch, 2 * k, 2 * k))
        return X.new_empty(X.shape), X.new_empty((*batch, k, n - k)), X.new_empty(factor_shape(K))

    @staticmethod
    def keep(tensors: Sequence[Tensor], results: Sequence[Tensor]) -> Sequence[Tensor]:
        return tensors[0], *results[1:]

    @staticmethod
    def vjp(
        G: Tensor, _: object, X: Tensor, Ut: Tensor, factors: Tensor, backend: str
    ) -> Gradients:
        return (thin_adjoint(X, Ut, factors, G, backend),)

    @staticmethod
    def jvp(tangents: tuple[Tensor], X: Tensor, *_: object) -> Tensor:
        return _push(X, tangents[0])


class ThinAdjoint(Rule):
    """The gradient of the small problem with U fixed, plus the part of G2 outside the span of U.

    That part sees only the mean of exp(tK) over t from 0 to 1, so this is exact at any rank of B.
    """

    @staticmethod
    @full_precision
    def kernel(X: Tensor, Ut: Tensor, factors: Tensor, G: Tensor, backend: str) -> Tensor:
        G1, G2 = _halves(G)
        inside = Ut.conj() @ G2
        cotangent = _blocks(G1, inside)
        S11, S21 = _left(choose(backend, cotangent).apply(factors, cotangent, DEXP_ADJOINT))
        half = angles_of(factors) / 2
        c, s = sinc(half) * half.cos(), sinc(half) * half.sin()
        mean = synthesize(factors[..., :-1, :], c, s, size=X.shape[-1]).mH
        return torch.cat([S11, (G2 @ mean).add_(Ut.mT @ (2 * S21 - inside @ mean))], -2)

    @staticmethod
    def fake(X: Tensor, *_: object) -> Tensor:
        return X.new_empty(X.shape)

    @staticmethod
    def vjp(
        H: Tensor,
        needed: Sequence[bool],
        X: Tensor,
        Ut: Tensor,
        factors: Tensor,
        G: Tensor,
        backend: str,
    ) -> Gradients:
        return (
            _hessian(X, G, H) if needed[0] else None,
            None,
            None,
            _push(X, H) if needed[3] else None,
        )

    @staticmethod
    def jvp(
        tangents: Gradients, X: Tensor, Ut: Tensor, factors: Tensor, G: Tensor, backend: str
    ) -> Tensor:
        dX, _, _, dG = tangents
        return total(
            None if dX is None else _hessian(X, G, dX),
            None if dG is None else thin_adjoint(X, Ut, factors, dG, backend),
        )


thin = operator("thin", Thin)
thin_adjoint = operator("thin_adjoint", ThinAdjoint)
