"""The first k columns of an exponential, as in `_algorithms/thin.py`, and their derivatives."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._algorithms import gram
from .._algorithms.thin import columns, derivative, gradient
from .._backends.choice import by_products
from .._math.factors import factor_shape
from .._switch import GRAM_FORM
from .operator import Gradients, HostSync, Rule, operator, total


class Thin(Rule):
    @staticmethod
    def kernel(X: Tensor, backend: str) -> tuple[Tensor, Tensor, Tensor]:
        return columns(backend, X)

    @staticmethod
    def fake(X: Tensor, backend: str) -> tuple[Tensor, Tensor, Tensor]:
        *batch, n, k = X.shape
        K = X.new_empty((*batch, 2 * k, 2 * k))
        return X.new_empty(X.shape), X.new_empty((*batch, k, n - k)), X.new_empty(factor_shape(K))

    @staticmethod
    def save(tensors: Sequence[Tensor], results: Sequence[Tensor]) -> Sequence[Tensor]:
        return tensors[0], *results[1:]

    @staticmethod
    def vjp(
        G: Tensor, _: object, X: Tensor, Ut: Tensor, factors: Tensor, backend: str
    ) -> Gradients:
        return (thin_adjoint(X, Ut, factors, G, backend),)

    @staticmethod
    def jvp(
        tangents: tuple[Tensor], X: Tensor, Ut: Tensor, factors: Tensor, backend: str
    ) -> Tensor:
        return thin_series(X, [tangents[0]], False, backend)


class ThinByProducts(Rule):
    """The columns in the form of `_algorithms/gram.py`. The second result is unused, and empty."""

    host_sync = HostSync.WITHOUT_MAX_NORM

    @staticmethod
    def kernel(X: Tensor, backend: str) -> tuple[Tensor, Tensor]:
        Y = gram.columns(backend, X, *gram.measure(backend, X))
        return Y, X.new_empty((*X.shape[:-2], 0, 0))

    @staticmethod
    def fake(X: Tensor, backend: str) -> tuple[Tensor, Tensor]:
        return X.new_empty(X.shape), X.new_empty((*X.shape[:-2], 0, 0))

    @staticmethod
    def vjp(G: Tensor, _: object, X: Tensor, backend: str) -> Gradients:
        return (thin_series(X, [G], True, backend),)

    @staticmethod
    def jvp(tangents: tuple[Tensor], X: Tensor, backend: str) -> Tensor:
        return thin_series(X, [tangents[0]], False, backend)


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
            thin_series(X, [G, H], True, backend) if needed[0] else None,
            None,
            None,
            thin_series(X, [H], False, backend) if needed[3] else None,
        )

    @staticmethod
    def jvp(
        tangents: Gradients, X: Tensor, Ut: Tensor, factors: Tensor, G: Tensor, backend: str
    ) -> Tensor:
        dX, _, _, dG = tangents
        return total(
            None if dX is None else thin_series(X, [G, dX], True, backend),
            None if dG is None else thin_adjoint(X, Ut, factors, dG, backend),
        )


class ThinSeries(Rule):
    """A derivative of any order.

    With f the columns, <G, D^m f[Y_1, ..., Y_m]> is linear in G and symmetric in the Y. Leaving out
    G gives the plain form, and leaving out a Y the adjoint one, so the rules close on themselves.
    """

    host_sync = HostSync.WITHOUT_MAX_NORM

    @staticmethod
    def kernel(X: Tensor, directions: Tensor, adjoint: bool, backend: str) -> Tensor:
        is_gradient = adjoint and directions.shape[-3] == 1
        if is_gradient and by_products(backend, X) and GRAM_FORM.taken():
            return gram.gradient(backend, X, *gram.measure(backend, X), directions[..., 0, :, :])
        return derivative(backend, X, directions, adjoint)

    @staticmethod
    def fake(X: Tensor, *_: object) -> Tensor:
        return X.new_empty(X.shape)

    @staticmethod
    def vjp(
        H: Tensor,
        needed: Sequence[bool],
        X: Tensor,
        directions: Tensor,
        adjoint: bool,
        backend: str,
    ) -> Gradients:
        given = directions.unbind(-3)
        G, *Ys = (*given, H) if adjoint else (H, *given)

        def without(i: int) -> Tensor:
            if adjoint and i == 0:
                return thin_series(X, Ys, False, backend)
            place = i - adjoint
            return thin_series(X, [G, *Ys[:place], *Ys[place + 1 :]], True, backend)

        return (
            thin_series(X, [G, *Ys], True, backend) if needed[0] else None,
            torch.stack([without(i) for i in range(len(given))], -3) if needed[1] else None,
        )

    @staticmethod
    def jvp(
        tangents: Gradients, X: Tensor, directions: Tensor, adjoint: bool, backend: str
    ) -> Tensor:
        (dX, moves), given = tangents, directions.unbind(-3)
        moved = enumerate(() if moves is None else moves.unbind(-3))
        return total(
            None if dX is None else thin_series(X, [*given, dX], adjoint, backend),
            *(
                thin_series(X, [*given[:i], dY, *given[i + 1 :]], adjoint, backend)
                for i, dY in moved
            ),
        )


_thin = operator("thin(Tensor X, str backend) -> (Tensor, Tensor, Tensor)", Thin)
_by_products = operator(
    "thin_by_products(Tensor X, str backend) -> (Tensor, Tensor)", ThinByProducts
)
thin_adjoint = operator(
    "thin_adjoint(Tensor X, Tensor Ut, Tensor factors, Tensor G, str backend) -> Tensor",
    ThinAdjoint,
)
_thin_series = operator(
    "thin_series(Tensor X, Tensor directions, bool adjoint, str backend) -> Tensor", ThinSeries
)


def thin(X: Tensor, backend: str) -> Tensor:
    if by_products(backend, X) and GRAM_FORM.taken():
        return _by_products(X, backend)
    return _thin(X, backend)


def thin_series(X: Tensor, directions: Sequence[Tensor], adjoint: bool, backend: str) -> Tensor:
    return _thin_series(X, torch.stack(list(directions), -3), adjoint, backend)
