"""exp(t A) for many times from one factorization: A is (..., n, n), and t is (..., times)."""

from torch import Tensor

from .._backends import choose
from .._math.batches import broadcast
from .._math.factors import scale_angles
from .._math.matrices import inner, skew
from .._switch import FUSED_TIME_POINTS
from .exponential import compose, derivative
from .fusion import Fusion, fused
from .operator import Gradients


def scaled(A: Tensor, factors: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
    """t A and its factors, with an axis for the times."""
    A, factors, t = broadcast(A.unsqueeze(-3), factors.unsqueeze(-3), t[..., None, None])
    return t * A, scale_angles(factors, t.detach())


class Flow(Fusion):
    @staticmethod
    def chain(A: Tensor, factors: Tensor, t: Tensor, backend: str) -> Tensor:
        return compose(*scaled(A, factors, t), backend)

    @staticmethod
    def alone(A: Tensor, factors: Tensor, t: Tensor, backend: str) -> Tensor:
        return choose(backend, A).flow(factors.contiguous(), t.contiguous())

    @staticmethod
    def forward(A: Tensor, factors: Tensor, t: Tensor, backend: str) -> tuple[Tensor, ...]:
        return Flow.alone(A, factors, t, backend), A, factors, t

    @staticmethod
    def backward(
        G: Tensor, _: object, A: Tensor, factors: Tensor, t: Tensor, backend: str
    ) -> Gradients:
        given = factors.contiguous(), t.contiguous(), G.contiguous()
        dA, dt = choose(backend, A).flow_adjoint(A, *given)
        return dA, None, dt

    @staticmethod
    def vjp(G: Tensor, _: object, A: Tensor, factors: Tensor, t: Tensor, backend: str) -> Gradients:
        D = derivative(*scaled(A, factors, t), G, True, backend)
        return skew((D * t[..., None, None]).sum(-3)), None, inner(D, skew(A).unsqueeze(-3))


flow = fused(Flow, FUSED_TIME_POINTS)
