"""exp(t A) X as in `_algorithms/action.py`, and its derivatives.

The gradient costs what the value does. A tangent in A, and second derivatives, take the rules of
the whole exponential, and cost n^3 for each time point.
"""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .._algorithms.action import act, act_vjp, by_time, side_by_side
from .._backends import choose
from .._math.layouts import FULL
from .._math.matrices import inner
from .._switch import FUSED_ACTION
from .exponential import d2exp, derivative, factor
from .fusion import Forward, Fusion, fused
from .operator import Gradients, Rule, operator, total
from .product import product
from .time_points import scaled


def _time_gradient(A: Tensor, X: Tensor, t: Tensor, dX: Tensor) -> Tensor:
    return inner(by_time(dX, t), by_time(product(A, X), t))


class Action(Rule):
    acts_on_columns = True

    @staticmethod
    def kernel(A: Tensor, X: Tensor, t: Tensor, backend: str) -> Tensor:
        return act(backend, A, X, t, False)[0]

    @staticmethod
    def fake(A: Tensor, X: Tensor, *_: object) -> Tensor:
        return X.new_empty(X.shape)

    @staticmethod
    def vjp(
        G: Tensor, needed: Sequence[bool], A: Tensor, X: Tensor, t: Tensor, backend: str
    ) -> Gradients:
        dX = _action(A, G, -t, backend) if needed[1] or needed[2] else None
        return (
            action_adjoint(A, X, t, G, backend) if needed[0] else None,
            dX,
            _time_gradient(A, X, t, dX) if needed[2] else None,  # type: ignore[arg-type]
        )

    @staticmethod
    def jvp(tangents: Gradients, A: Tensor, X: Tensor, t: Tensor, backend: str) -> Tensor:
        dA, dX, dt = tangents
        terms = []
        if dt is not None:
            dX = total(dX, side_by_side(dt[..., None, None] * by_time(product(A, X), t)))
        if dX is not None:
            terms.append(_action(A, dX, t, backend))
        if dA is not None:
            dM = t[..., None, None] * dA.unsqueeze(-3)
            dQ = derivative(*scaled(A, factor(A, backend), t), dM, False, backend)
            terms.append(side_by_side(product(dQ, by_time(X, t))))
        return total(*terms)


class ActionAdjoint(Rule):
    """The sum over the time points of t D, where D is the adjoint of Dexp(t A) on G X^H."""

    @staticmethod
    def kernel(A: Tensor, X: Tensor, t: Tensor, G: Tensor, backend: str) -> Tensor:
        dA, _ = act_vjp(backend, A, None, X, t, G, True)
        return choose(backend, A).to_skew_adjoint(total(dA), FULL)

    @staticmethod
    def fake(A: Tensor, *_: object) -> Tensor:
        return A.new_empty(A.shape)

    @staticmethod
    def vjp(
        H: Tensor, _: object, A: Tensor, X: Tensor, t: Tensor, G: Tensor, backend: str
    ) -> Gradients:
        X, G, each = by_time(X, t), by_time(G, t), t[..., None, None]
        (M, factors), outer = scaled(A, factor(A, backend), t), product(G, X.mH)
        H = H.unsqueeze(-3).expand_as(M)
        E, dM = derivative(M, factors, H, False, backend), d2exp(M, outer, each * H, True, backend)
        return (
            (each * dM).sum(-3),
            side_by_side(each * product(E.mH, G)),
            inner(dM, A.unsqueeze(-3)) + inner(E, outer),
            side_by_side(each * product(E, X)),
        )

    @staticmethod
    def jvp(
        tangents: Gradients, A: Tensor, X: Tensor, t: Tensor, G: Tensor, backend: str
    ) -> Tensor:
        dA, dX, dt, dG = tangents
        terms = [
            None if dX is None else action_adjoint(A, dX, t, G, backend),
            None if dG is None else action_adjoint(A, X, t, dG, backend),
        ]
        if dA is None and dt is None:
            return total(*terms)
        (M, factors), each = scaled(A, factor(A, backend), t), t[..., None, None]
        outer = product(by_time(G, t), by_time(X, t).mH)
        dM = None if dA is None else each * dA.unsqueeze(-3)
        if dt is not None:
            dt = dt[..., None, None]
            dM = total(dM, dt * A.unsqueeze(-3))
            terms.append((dt * derivative(M, factors, outer, True, backend)).sum(-3))
        return total(*terms, (each * d2exp(M, outer, total(dM), True, backend)).sum(-3))


_action = operator("action(Tensor A, Tensor X, Tensor t, str backend) -> Tensor", Action)
action_adjoint = operator(
    "action_adjoint(Tensor A, Tensor X, Tensor t, Tensor G, str backend) -> Tensor", ActionAdjoint
)


class FusedAction(Fusion):
    """Takes both gradients from one series, or from the factors that the value took.

    A must come from `to_skew`, whose adjoint takes the skew part of the gradient.
    """

    tensor_count = 3
    chain = staticmethod(_action)

    @staticmethod
    def forward_only(A: Tensor, X: Tensor, t: Tensor, backend: str) -> Tensor:
        return Action.kernel(A, X.contiguous(), t, backend)

    @staticmethod
    def forward(A: Tensor, X: Tensor, t: Tensor, backend: str) -> Forward:
        Y, factors = act(backend, A, X.contiguous(), t, A.requires_grad)
        return Y, [factors, A, X, t], [backend]

    @staticmethod
    def backward(
        G: Tensor,
        needed: Sequence[bool],
        factors: Tensor | None,
        A: Tensor,
        X: Tensor,
        t: Tensor,
        backend: str,
    ) -> Gradients:
        factors = None if factors is None else factors.contiguous()
        given = A.contiguous(), factors, X.contiguous(), t, G.contiguous()
        dA, dX = act_vjp(backend, *given, needed[0])
        return dA, dX, _time_gradient(A, X, t, dX) if needed[2] else None

    @staticmethod
    def vjp(G: Tensor, needed: Sequence[bool], factors: Tensor | None, *rest: Any) -> Gradients:
        return Action.vjp(G, needed, *rest)


action = fused(FusedAction, FUSED_ACTION)
