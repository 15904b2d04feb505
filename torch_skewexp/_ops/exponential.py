"""The exponential of the skew part of A, its derivatives, and the factors that they work from.

Factors are constants that merely speed up the kernels: every rule differentiates in A itself.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._backends import choose, state_in_graph
from .._backends.policy import AUTO, Policy
from .._backends.saved import Saved, State, from_tensor, state_shape, to_tensor
from .._math import polynomial
from .._math.factors import factor_shape, no_factors
from .._math.matrices import skew
from .._math.skew_check import check_skew
from .._switch import SKIP_DISPATCHER
from .fusion import Forward, Fusion, Tensors, fused
from .operator import Gradients, HostSync, Rule, operator, total


def _needed(A: Tensor, always: bool, policy: Policy) -> bool:
    return always or state_in_graph(policy, A) is not State.NOTHING


class Factor(Rule):
    """The factors of a detached A. They are empty if `derivative` needs none, unless `always`."""

    @staticmethod
    def kernel(A: Tensor, check: bool, always: bool, policy: Policy) -> Tensor:
        if _needed(A, always, policy):
            return choose(policy, A).factor(A, check)
        if check:
            check_skew(A)
        return no_factors(A)

    @staticmethod
    def fake(A: Tensor, check: bool, always: bool, policy: Policy) -> Tensor:
        return A.new_empty(factor_shape(A)) if _needed(A, always, policy) else no_factors(A)

    @staticmethod
    def vjp(*_: object) -> Gradients:
        raise NotImplementedError("Schur factors have no derivative: detach A first")

    jvp = vjp  # type: ignore[assignment]


class Exp(Rule):
    """exp(A), and what its derivative needs. See Note [Saved states]."""

    saves = "A", "result1"
    host_sync = HostSync.WITHOUT_MAX_NORM

    @staticmethod
    def kernel(A: Tensor, check: bool, policy: Policy) -> tuple[Tensor, Tensor]:
        state = state_in_graph(policy, A)
        Q, saved = choose(policy, A).exp(A, check, state)
        return Q, to_tensor(saved, A, state)

    @staticmethod
    def fake(A: Tensor, check: bool, policy: Policy) -> tuple[Tensor, Tensor]:
        return A.new_empty(A.shape), A.new_empty(state_shape(state_in_graph(policy, A), A))

    @staticmethod
    def vjp(
        G: Tensor, _: object, A: Tensor, state: Tensor, check: bool, policy: Policy
    ) -> Gradients:
        return (derivative(A, state, G, True, policy),)

    @staticmethod
    def jvp(tangents: Gradients, A: Tensor, state: Tensor, check: bool, policy: Policy) -> Tensor:
        return derivative(A, state, tangents[0], False, policy)


class Compose(Rule):
    """exp(A), when its factors are at hand."""

    host_sync = HostSync.NEVER

    @staticmethod
    def kernel(A: Tensor, factors: Tensor, policy: Policy) -> Tensor:
        return choose(policy, A).compose(factors)

    @staticmethod
    def vjp(G: Tensor, _: object, A: Tensor, factors: Tensor, policy: Policy) -> Gradients:
        return derivative(A, factors, G, True, policy), None

    @staticmethod
    def jvp(tangents: Gradients, A: Tensor, factors: Tensor, policy: Policy) -> Tensor:
        return derivative(A, factors, tangents[0], False, policy)


def d2exp(A: Tensor, X: Tensor, dA: Tensor, adjoint: bool, policy: Policy) -> Tensor:
    """The change of Dexp(A)[X], or of its adjoint on X, as A moves by dA.

    For the adjoint this is also the gradient in A of <X, Dexp(A)[dA]>: a Hessian is symmetric.
    """
    if adjoint:
        return skew(series(policy, skew(A.mH), X, skew(dA.mH)))
    return series(policy, skew(A), skew(X), skew(dA))


class Derivative(Rule):
    """Dexp(A)[skew(X)], or its adjoint on any X."""

    host_sync = HostSync.WITHOUT_MAX_NORM

    @staticmethod
    def kernel(A: Tensor, state: Tensor, X: Tensor, adjoint: bool, policy: Policy) -> Tensor:
        return choose(policy, A).derivative(A, from_tensor(state, A), X, adjoint)

    @staticmethod
    def vjp(
        G: Tensor,
        needed: Sequence[bool],
        A: Tensor,
        state: Tensor,
        X: Tensor,
        adjoint: bool,
        policy: Policy,
    ) -> Gradients:
        cotangent, direction = (X, G) if adjoint else (G, X)
        return (
            d2exp(A, cotangent, direction, True, policy) if needed[0] else None,
            None,
            derivative(A, state, G, not adjoint, policy) if needed[2] else None,
        )

    @staticmethod
    def jvp(
        tangents: Gradients, A: Tensor, state: Tensor, X: Tensor, adjoint: bool, policy: Policy
    ) -> Tensor:
        dA, _, dX = tangents
        return total(
            None if dA is None else d2exp(A, X, dA, adjoint, policy),
            None if dX is None else derivative(A, state, dX, adjoint, policy),
        )


_factor = operator("factor(Tensor A, bool check, bool always, str backend) -> Tensor", Factor)
_exp = operator("exp(Tensor A, bool check, str backend) -> (Tensor, Tensor)", Exp)
compose = operator("compose(Tensor A, Tensor factors, str backend) -> Tensor", Compose)
derivative = operator(
    "derivative(Tensor A, Tensor state, Tensor X, bool adjoint, str backend) -> Tensor", Derivative
)


class EagerExp(Fusion):
    """The operator `exp` in eager code, where a backend may save whatever suits it."""

    chain = staticmethod(_exp)

    @staticmethod
    def forward(A: Tensor, check: bool, policy: Policy, save: bool = True) -> Forward:
        kernels = choose(policy, A)
        state = kernels.best_state(A) if save else State.NOTHING
        Q, saved = kernels.exp(A.contiguous(), check, state)
        tensors, rest = saved.split()
        return Q, [A, *tensors], (rest, policy)

    @staticmethod
    def backward(G: Tensor, saved: Tensors, rest: Saved, policy: Policy) -> Gradients:
        A, state = saved[0].contiguous(), rest.joined(*saved[1:])
        return (choose(policy, A).derivative(A, state, G.contiguous(), True),)

    @staticmethod
    def vjp(G: Tensor, saved: Tensors, rest: Saved, policy: Policy) -> Gradients:
        A, state = saved[0], rest.joined(*saved[1:])
        return (derivative(A, to_tensor(state, A, rest.state), G, True, policy),)


exp = fused(EagerExp, SKIP_DISPATCHER)


def factor(A: Tensor, policy: Policy, *, check: bool = False, always: bool = True) -> Tensor:
    return _factor(A.detach(), check, always, policy)


def state_for(A: Tensor, policy: Policy) -> Tensor:
    """What `derivative` needs beside A, where no exponential has saved it."""
    return no_factors(A) if policy.by_products(A) else factor(A, policy, always=False)


class Series(Rule):
    """D^k exp(A)[X_1, ..., X_k], with the directions on axis -3; for k = 0, exp(A) - I.

    Schur vectors are not smooth at repeated angles, so this is a polynomial. The rules close on
    themselves, because tr(G^H D^k exp(A)[X...]) is symmetric in G^H and all the directions.
    """

    @staticmethod
    def kernel(A: Tensor, directions: Tensor) -> Tensor:
        return polynomial.derivative(A, directions.unbind(-3))

    @staticmethod
    def vjp(
        G: Tensor, needed: Sequence[bool], A: Tensor, directions: Tensor, policy: Policy = AUTO
    ) -> Gradients:
        Xs, count = directions.mH.unbind(-3), directions.shape[-3] * needed[1]
        others = [series(policy, A.mH, G, *Xs[:i], *Xs[i + 1 :]) for i in range(count)]
        return (
            series(policy, A.mH, G, *Xs) if needed[0] else None,
            torch.stack(others, -3) if others else None,
        )

    @staticmethod
    def jvp(tangents: Gradients, A: Tensor, directions: Tensor, policy: Policy = AUTO) -> Tensor:
        (dA, dXs), Xs = tangents, directions.unbind(-3)
        moved = enumerate(() if dXs is None else dXs.unbind(-3))
        return total(
            None if dA is None else series(policy, A, dA, *Xs),
            *(series(policy, A, dX, *Xs[:i], *Xs[i + 1 :]) for i, dX in moved),
        )


class BoundedSeries(Series):
    host_sync = HostSync.NEVER

    @staticmethod
    def kernel(A: Tensor, directions: Tensor, policy: Policy) -> Tensor:  # type: ignore[override]
        return polynomial.derivative(A, directions.unbind(-3), policy.max_norm)


_series = operator("series(Tensor A, Tensor directions) -> Tensor", Series)
_bounded = operator(
    "series_bounded(Tensor A, Tensor directions, str backend) -> Tensor", BoundedSeries
)


def series(policy: Policy, A: Tensor, *directions: Tensor) -> Tensor:
    """There is at least one direction."""
    stacked = torch.stack(directions, -3)
    return _bounded(A, stacked, policy) if policy.forbids_host_sync(A) else _series(A, stacked)
