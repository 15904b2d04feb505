"""What works from the factors of A: its angles, the inverse derivative, and many time points."""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from .._backends import choose
from .._backends.policy import Policy
from .._compat.host_sync import before_host_sync
from .._math.batches import broadcast, where
from .._math.factors import (
    BOTH_BACK,
    INVERSE,
    TRIVIALIZED_INVERSE,
    angles_of,
    on_locus,
    scale_angles,
)
from .._math.matrices import inner, skew
from .._switch import FUSED_TIME_POINTS
from .exponential import compose, d2exp, derivative
from .fusion import Forward, Fusion, Tensors, fused
from .operator import Gradients, HostSync, Rule, dense, operator, total
from .product import product


class Frozen(Rule):
    """The factors, marked as depending on A, so that differentiating them is an error, not zero."""

    shaped_like = "factors"
    host_sync = HostSync.NEVER

    @staticmethod
    def kernel(A: Tensor, factors: Tensor) -> Tensor:
        return factors.clone()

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


class PlaneMap(Rule):
    saves = ("factors",)
    shaped_like = "X"

    @staticmethod
    def kernel(factors: Tensor, X: Tensor, bits: int, policy: Policy) -> Tensor:
        if not bits & INVERSE:
            return choose(policy, X).apply(factors, X, bits)
        before_host_sync(X)
        Y, suspect = choose(policy, X).invert(factors, X, bits)
        if suspect and (singular := on_locus(factors)).any():
            warnings.warn(
                f"A is on the conjugate locus{where(singular)}, where the derivative of the "
                "exponential is singular. This is the solution of least norm.",
                stacklevel=2,
            )
        return Y

    @staticmethod
    def vjp(G: Tensor, _: object, factors: Tensor, bits: int, policy: Policy) -> Gradients:
        return None, plane_map(factors, G, bits ^ BOTH_BACK, policy)

    @staticmethod
    def jvp(tangents: Gradients, factors: Tensor, bits: int, policy: Policy) -> Tensor:
        return plane_map(factors, tangents[1], bits, policy)


class Solve(Rule):
    """The X with L_A(X) = skew(Y), where L_A(X) = Q^H Dexp(A)[X].

    Differentiating that equation gives dX = L_A^-1 (dY - dL), where, for a fixed X,
    dL = Dexp(A)[dA]^H Dexp(A)[X] + Q^H D^2 exp(A)[X, dA]. The adjoint of L_A is L_-A.
    """

    saves = "A", "factors", "result0"

    @staticmethod
    def kernel(A: Tensor, factors: Tensor, Y: Tensor, policy: Policy) -> Tensor:
        return PlaneMap.kernel(factors, Y, TRIVIALIZED_INVERSE, policy)

    @staticmethod
    def vjp(
        G: Tensor, needed: Sequence[bool], A: Tensor, factors: Tensor, X: Tensor, policy: Policy
    ) -> Gradients:
        Z = solve_adjoint(A, factors, G, policy)
        if not needed[0]:
            return None, None, Z
        Q, D = compose(A, factors, policy), derivative(A, factors, X, False, policy)
        through_Q = derivative(A, factors, product(D, Z.mH), True, policy)
        return -through_Q - d2exp(A, product(Q, Z), X, True, policy), None, Z

    @staticmethod
    def jvp(tangents: Gradients, A: Tensor, factors: Tensor, X: Tensor, policy: Policy) -> Tensor:
        dA, _, dY = tangents
        if dA is not None:
            Q = compose(A, factors, policy)
            dQ, D = (derivative(A, factors, M, False, policy) for M in (dA, X))
            dY = total(dY, -product(dQ.mH, D), -product(Q.mH, d2exp(A, X, dA, False, policy)))
        return solve(A, factors, dY, policy)


plane_map = operator(
    "plane_map(Tensor factors, Tensor X, int bits, str backend) -> Tensor", PlaneMap
)
solve = operator("solve(Tensor A, Tensor factors, Tensor Y, str backend) -> Tensor", Solve)


def solve_adjoint(A: Tensor, factors: Tensor, G: Tensor, policy: Policy) -> Tensor:
    return solve(-A, scale_angles(factors, -1), G, policy)


def scaled(A: Tensor, factors: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
    """t A and its factors, with an axis for the time points."""
    A, factors, t = broadcast(A.unsqueeze(-3), factors.unsqueeze(-3), t[..., None, None])
    return t * A, scale_angles(factors, t.detach())


class ExpAtTimes(Fusion):
    """exp(t A) from one factorization. A is (..., n, n), and t is (..., T)."""

    tensor_count = 3

    @staticmethod
    def chain(A: Tensor, factors: Tensor, t: Tensor, policy: Policy) -> Tensor:
        return compose(*scaled(A, factors, t), policy)

    @staticmethod
    def forward(A: Tensor, factors: Tensor, t: Tensor, policy: Policy, _: bool = True) -> Forward:
        return choose(policy, A).exp_at_times(*dense((factors, t))), [A, factors, t], [policy]

    @staticmethod
    def backward(G: Tensor, saved: Tensors, policy: Policy) -> Gradients:
        dA, dt = choose(policy, G).exp_at_times_adjoint(*dense((*saved, G)))
        return dA, None, dt

    @staticmethod
    def vjp(G: Tensor, saved: Tensors, policy: Policy) -> Gradients:
        A, factors, t = saved
        D = derivative(*scaled(A, factors, t), G, True, policy)
        return skew((D * t[..., None, None]).sum(-3)), None, inner(D, skew(A).unsqueeze(-3))


exp_at_times = fused(ExpAtTimes, FUSED_TIME_POINTS)
