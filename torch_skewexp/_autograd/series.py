"""The derivatives of every order of the exponential of a general matrix."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._backends.choice import forbids_host_sync, parse
from .._math import polynomial
from .operator import Gradients, HostSync, Rule, operator, total


class Series(Rule):
    """D^k exp(A)[X_1, ..., X_k], with the directions on axis -3; for k = 0, exp(A) - I.

    Schur vectors are not smooth at repeated angles, so this is a polynomial. The rules close on
    themselves, because tr(G^H D^k exp(A)[X...]) is symmetric in G^H and all the directions.
    """

    @staticmethod
    def kernel(A: Tensor, directions: Tensor) -> Tensor:
        return polynomial.derivative(A, directions.unbind(-3))

    @staticmethod
    def fake(A: Tensor, *_: object) -> Tensor:
        return A.new_empty(A.shape)

    @staticmethod
    def vjp(
        G: Tensor, needed: Sequence[bool], A: Tensor, directions: Tensor, backend: str = "auto"
    ) -> Gradients:
        Xs, count = directions.mH.unbind(-3), directions.shape[-3] * needed[1]
        others = [series(backend, A.mH, G, *Xs[:i], *Xs[i + 1 :]) for i in range(count)]
        return (
            series(backend, A.mH, G, *Xs) if needed[0] else None,
            torch.stack(others, -3) if others else None,
        )

    @staticmethod
    def jvp(tangents: Gradients, A: Tensor, directions: Tensor, backend: str = "auto") -> Tensor:
        (dA, dXs), Xs = tangents, directions.unbind(-3)
        moved = enumerate(() if dXs is None else dXs.unbind(-3))
        return total(
            None if dA is None else series(backend, A, dA, *Xs),
            *(series(backend, A, dX, *Xs[:i], *Xs[i + 1 :]) for i, dX in moved),
        )


class BoundedSeries(Series):
    host_sync = HostSync.NEVER

    @staticmethod
    def kernel(A: Tensor, directions: Tensor, backend: str) -> Tensor:  # type: ignore[override]
        return polynomial.derivative(A, directions.unbind(-3), parse(backend).max_norm)


_series = operator("series(Tensor A, Tensor directions) -> Tensor", Series)
_bounded = operator(
    "series_bounded(Tensor A, Tensor directions, str backend) -> Tensor", BoundedSeries
)


def series(backend: str, A: Tensor, *directions: Tensor) -> Tensor:
    """There is at least one direction."""
    stacked = torch.stack(directions, -3)
    return _bounded(A, stacked, backend) if forbids_host_sync(backend, A) else _series(A, stacked)
