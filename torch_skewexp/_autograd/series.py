"""Products, and the derivatives of every order of the exponential of a general matrix."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._backends import polynomial
from .._backends.precision import full_precision
from .._checks import broadcast
from .operator import Gradients, Rule, operator, total


class Product(Rule):
    """A @ B that autocast and TF32 leave alone, in compiled code too."""

    @staticmethod
    @full_precision
    def kernel(A: Tensor, B: Tensor) -> Tensor:
        return A @ B

    @staticmethod
    def fake(A: Tensor, B: Tensor) -> Tensor:
        return A.new_empty((*A.shape[:-1], B.shape[-1]))

    @staticmethod
    def vjp(G: Tensor, needed: Sequence[bool], A: Tensor, B: Tensor) -> Gradients:
        return product(G, B.mH) if needed[0] else None, product(A.mH, G) if needed[1] else None

    @staticmethod
    def jvp(tangents: Gradients, A: Tensor, B: Tensor) -> Tensor:
        dA, dB = tangents
        return total(None if dA is None else product(dA, B), None if dB is None else product(A, dB))


class Series(Rule):
    """D^k exp(A)[X_1, ..., X_k], with the directions on axis -3; for k = 0, exp(A) - I.

    Schur vectors are not smooth at repeated angles, so this is a polynomial. The rules close on
    themselves, because tr(G^H D^k exp(A)[X...]) is symmetric in G^H and all the directions.
    """

    @staticmethod
    def kernel(A: Tensor, directions: Tensor) -> Tensor:
        return polynomial.derivative(A, directions.unbind(-3))

    @staticmethod
    def fake(A: Tensor, directions: Tensor) -> Tensor:
        return A.new_empty(A.shape)

    @staticmethod
    def vjp(G: Tensor, needed: Sequence[bool], A: Tensor, directions: Tensor) -> Gradients:
        Xs = directions.mH.unbind(-3)
        others = [series(A.mH, G, *Xs[:i], *Xs[i + 1 :]) for i in range(len(Xs) * needed[1])]
        return series(A.mH, G, *Xs) if needed[0] else None, torch.stack(
            others, -3
        ) if others else None

    @staticmethod
    def jvp(tangents: Gradients, A: Tensor, directions: Tensor) -> Tensor:
        (dA, dXs), Xs = tangents, directions.unbind(-3)
        moved = enumerate(() if dXs is None else dXs.unbind(-3))
        return total(
            None if dA is None else series(A, dA, *Xs),
            *(series(A, dX, *Xs[:i], *Xs[i + 1 :]) for i, dX in moved),
        )


_product = operator("product", Product)
_series = operator("series", Series)


def product(A: Tensor, B: Tensor) -> Tensor:
    return _product(*broadcast(A, B))


def series(A: Tensor, *directions: Tensor) -> Tensor:
    if directions:
        return _series(A, torch.stack(directions, -3))
    return _series(A, A.new_empty((*A.shape[:-2], 0, *A.shape[-2:])))
