"""The angles of A, differentiable once."""

import torch
from torch import Tensor

from .._math.factors import (
    angles_of,
)
from .._math.matrices import skew
from .operator import Gradients, HostSync, Rule, operator
from .product import product


class Frozen(Rule):
    """The factors, marked as depending on A, so that differentiating them is an error, not zero."""

    host_sync = HostSync.NEVER

    @staticmethod
    def kernel(A: Tensor, factors: Tensor) -> Tensor:
        return factors.clone()

    @staticmethod
    def fake(A: Tensor, factors: Tensor) -> Tensor:
        return factors.new_empty(factors.shape)

    @staticmethod
    def vjp(*_: object) -> Gradients:
        raise NotImplementedError(
            "the vectors of schur have no derivative, and its angles and conjugate_distance have "
            "no second one, since they are not smooth where angles meet: detach them, or use "
            "expm and the dexp functions"
        )

    jvp = vjp  # type: ignore[assignment]


def _pairs(A: Tensor, factors: Tensor) -> tuple[Tensor, Tensor]:
    """Rows x and y such that each angle is Re(y A x^H)."""
    W = frozen(A, factors)[..., :-1, :]
    if W.is_complex():
        return W, W * -1j
    half = W.shape[-2] // 2
    return W[..., :half, :], W[..., half:, :]


class Angles(Rule):
    host_sync = HostSync.NEVER

    @staticmethod
    def kernel(A: Tensor, factors: Tensor) -> Tensor:
        return angles_of(factors).clone(memory_format=torch.contiguous_format)

    fake = kernel

    @staticmethod
    def vjp(G: Tensor, _: object, A: Tensor, factors: Tensor) -> Gradients:
        x, y = _pairs(A, factors)
        return skew(product(y.mH, G.unsqueeze(-1) * x)), None

    @staticmethod
    def jvp(tangents: tuple[Tensor, None], A: Tensor, factors: Tensor) -> Tensor:
        x, y = _pairs(A, factors)
        return (product(y, skew(tangents[0])) * x.conj()).sum(-1).real


frozen = operator("frozen(Tensor A, Tensor factors) -> Tensor", Frozen)
angles = operator("angles(Tensor A, Tensor factors) -> Tensor", Angles)
