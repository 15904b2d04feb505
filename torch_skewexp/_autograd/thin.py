"""The first k columns of an exponential, as in `_algorithms/thin.py`.

QR is not smooth where B loses rank, and training starts at B = 0, so derivatives other than the
gradient use F = exp([[O, -B^H B], [I, 0]]), by which the columns are [F11; B F21].
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._algorithms.thin import _blocks, _halves, _left, columns, gradient
from .._math.factors import (
    factor_shape,
)
from .._math.matrices import eye_like, skew
from .operator import Gradients, Rule, operator, total
from .product import product
from .series import series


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
    def kernel(X: Tensor, backend: str) -> tuple[Tensor, Tensor, Tensor]:
        return columns(backend, X)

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
    @staticmethod
    def kernel(X: Tensor, Ut: Tensor, factors: Tensor, G: Tensor, backend: str) -> Tensor:
        return gradient(backend, Ut, factors, G)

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
