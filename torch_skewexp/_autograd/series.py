"""The derivatives of every order of the exponential of a general matrix."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._math import polynomial
from .operator import Gradients, Rule, operator, total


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


_series = operator("series", Series)


def series(A: Tensor, *directions: Tensor) -> Tensor:
    if directions:
        return _series(A, torch.stack(directions, -3))
    return _series(A, A.new_empty((*A.shape[:-2], 0, *A.shape[-2:])))
