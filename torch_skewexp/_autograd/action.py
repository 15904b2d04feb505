"""exp(t A) X as in `_algorithms/action.py`, and its derivatives.

The gradient costs what the value does. A tangent in A, and second derivatives, take the rules of
the whole exponential, and cost n^3 for each time.
"""

from collections.abc import Sequence

from torch import Tensor

from .._algorithms.action import act, by_time, pull
from .._backends import choose
from .._math.factors import no_factors
from .._math.layouts import FULL
from .._math.matrices import inner
from .._switch import FUSED_ACTION, FUSED_DENSE_ACTION
from .exponential import bend, derivative, exp, factor
from .flow import scaled
from .fusion import Fusion, fused
from .operator import Gradients, Rule, operator, total
from .product import product


def side_by_side(X: Tensor) -> Tensor:
    """The inverse of `by_time`."""
    *batch, times, n, k = X.shape
    return X.movedim(-3, -2).reshape(*batch, n, times * k)


def _time_gradient(A: Tensor, X: Tensor, t: Tensor, dX: Tensor) -> Tensor:
    return inner(by_time(dX, t), by_time(product(A, X), t))


class Action(Rule):
    on_columns = True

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
    """The sum over the times of t D, where D is the adjoint of Dexp(t A) on G X^H."""

    @staticmethod
    def kernel(A: Tensor, X: Tensor, t: Tensor, G: Tensor, backend: str) -> Tensor:
        dA, _ = pull(backend, A, no_factors(A), X, t, G, True)
        return choose(backend, A).fold(total(dA), FULL)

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
        E, dM = derivative(M, factors, H, False, backend), bend(M, outer, each * H, True, backend)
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
        return total(*terms, (each * bend(M, outer, total(dM), True, backend)).sum(-3))


_action = operator("action", Action)
action_adjoint = operator("action_adjoint", ActionAdjoint)


class FusedAction(Fusion):
    """Takes both gradients from one series, or from the factors that the value took.

    A must come from `unfold`, whose adjoint takes the skew part of the gradient.
    """

    chain = staticmethod(_action)

    @staticmethod
    def alone(A: Tensor, X: Tensor, t: Tensor, backend: str) -> Tensor:
        return Action.kernel(A, X.contiguous(), t, backend)

    @staticmethod
    def forward(A: Tensor, X: Tensor, t: Tensor, backend: str) -> tuple[Tensor, ...]:
        return *act(backend, A, X.contiguous(), t, A.requires_grad), A, X, t

    @staticmethod
    def backward(
        G: Tensor,
        needed: Sequence[bool],
        factors: Tensor,
        A: Tensor,
        X: Tensor,
        t: Tensor,
        backend: str,
    ) -> Gradients:
        given = A.contiguous(), factors.contiguous(), X.contiguous(), t, G.contiguous()
        dA, dX = pull(backend, *given, needed[0])
        return dA, dX, _time_gradient(A, X, t, dX) if needed[2] else None

    @staticmethod
    def vjp(G: Tensor, needed: Sequence[bool], factors: Tensor, *rest: object) -> Gradients:
        return Action.vjp(G, needed, *rest)  # type: ignore[arg-type]


class DenseAction(Fusion):
    """exp(A) @ X by way of the whole exponential. This A need not be exactly skew."""

    @staticmethod
    def chain(A: Tensor, X: Tensor, check: bool, backend: str) -> Tensor:
        return product(exp(A, check, backend), X)

    @staticmethod
    def alone(A: Tensor, X: Tensor, check: bool, backend: str) -> Tensor:
        kernels = choose(backend, A)
        return kernels.multiply(kernels.exp_alone(A.contiguous(), check), X)

    @staticmethod
    def forward(A: Tensor, X: Tensor, check: bool, backend: str) -> tuple[Tensor, ...]:
        kernels = choose(backend, A)
        Q, state = kernels.exp_eagerly(A.contiguous(), check)
        return kernels.multiply(Q, X), A, X, Q, state

    @staticmethod
    def backward(
        G: Tensor,
        needed: Sequence[bool],
        A: Tensor,
        X: Tensor,
        Q: Tensor,
        state: Tensor,
        check: bool,
        backend: str,
    ) -> Gradients:
        kernels, dA = choose(backend, A), None
        if needed[0]:
            outer = kernels.multiply(G, X.mH)
            dA = kernels.derivative(A.contiguous(), state.contiguous(), outer, True)
        return dA, kernels.multiply(Q.mH, G) if needed[1] else None

    @staticmethod
    def vjp(
        G: Tensor,
        needed: Sequence[bool],
        A: Tensor,
        X: Tensor,
        Q: Tensor,
        state: Tensor,
        check: bool,
        backend: str,
    ) -> Gradients:
        return (
            derivative(A, state, product(G, X.mH), True, backend) if needed[0] else None,
            product(exp(A, False, backend).mH, G) if needed[1] else None,
        )


action = fused(FusedAction, FUSED_ACTION)
dense_action = fused(DenseAction, FUSED_DENSE_ACTION)
