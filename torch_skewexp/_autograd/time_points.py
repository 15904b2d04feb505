"""exp(t A) at many time points from one factorization. A is (..., n, n), and t is (..., T)."""

from torch import Tensor

from .._backends import choose
from .._math.batches import broadcast
from .._math.factors import scale_angles
from .._math.matrices import inner, skew
from .._switch import FUSED_TIME_POINTS
from .exponential import compose, derivative
from .fusion import Forward, Fusion, fused
from .operator import Gradients


def scaled(A: Tensor, factors: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
    """t A and its factors, with an axis for the time points."""
    A, factors, t = broadcast(A.unsqueeze(-3), factors.unsqueeze(-3), t[..., None, None])
    return t * A, scale_angles(factors, t.detach())


class ExpAtTimes(Fusion):
    tensor_count = 3

    @staticmethod
    def chain(A: Tensor, factors: Tensor, t: Tensor, backend: str) -> Tensor:
        return compose(*scaled(A, factors, t), backend)

    @staticmethod
    def forward_only(A: Tensor, factors: Tensor, t: Tensor, backend: str) -> Tensor:
        return choose(backend, A).exp_at_times(factors.contiguous(), t.contiguous())

    @staticmethod
    def forward(A: Tensor, factors: Tensor, t: Tensor, backend: str) -> Forward:
        return ExpAtTimes.forward_only(A, factors, t, backend), [A, factors, t], [backend]

    @staticmethod
    def backward(
        G: Tensor, _: object, A: Tensor, factors: Tensor, t: Tensor, backend: str
    ) -> Gradients:
        given = factors.contiguous(), t.contiguous(), G.contiguous()
        dA, dt = choose(backend, A).exp_at_times_adjoint(A, *given)
        return dA, None, dt

    @staticmethod
    def vjp(G: Tensor, _: object, A: Tensor, factors: Tensor, t: Tensor, backend: str) -> Gradients:
        D = derivative(*scaled(A, factors, t), G, True, backend)
        return skew((D * t[..., None, None]).sum(-3)), None, inner(D, skew(A).unsqueeze(-3))


exp_at_times = fused(ExpAtTimes, FUSED_TIME_POINTS)
