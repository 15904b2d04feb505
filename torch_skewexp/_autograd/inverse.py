"""The linear maps of fixed factors, and the inverse derivative as a function of A too."""

import warnings
from collections.abc import Sequence

from torch import Tensor

from .._backends import choose
from .._compat.host_sync import before_host_sync
from .._math.angles import on_locus
from .._math.batches import where
from .._math.factors import (
    BOTH_BACK,
    INVERSE,
    TRIVIALIZED_INVERSE,
    scale_angles,
)
from .exponential import compose, d2exp, derivative
from .operator import Gradients, Rule, operator, total
from .product import product


class PlaneMap(Rule):
    @staticmethod
    def kernel(factors: Tensor, X: Tensor, bits: int, backend: str) -> Tensor:
        if not bits & INVERSE:
            return choose(backend, X).apply(factors, X, bits)
        before_host_sync(X)
        Y, suspect = choose(backend, X).invert(factors, X, bits)
        if suspect and (singular := on_locus(factors)).any():
            warnings.warn(
                f"A is on the conjugate locus{where(singular)}, where the derivative of the "
                "exponential is singular. This is the solution of least norm.",
                stacklevel=2,
            )
        return Y

    @staticmethod
    def fake(factors: Tensor, X: Tensor, bits: int, backend: str) -> Tensor:
        return X.new_empty(X.shape)

    @staticmethod
    def save(tensors: Sequence[Tensor], results: Sequence[Tensor]) -> Sequence[Tensor]:
        return tensors[:1]

    @staticmethod
    def vjp(G: Tensor, _: object, factors: Tensor, bits: int, backend: str) -> Gradients:
        return None, plane_map(factors, G, bits ^ BOTH_BACK, backend)

    @staticmethod
    def jvp(tangents: Gradients, factors: Tensor, bits: int, backend: str) -> Tensor:
        return plane_map(factors, tangents[1], bits, backend)


class Solve(Rule):
    """The X with L_A(X) = skew(Y), where L_A(X) = Q^H Dexp(A)[X].

    Differentiating that equation gives dX = L_A^-1 (dY - dL), where, for a fixed X,
    dL = Dexp(A)[dA]^H Dexp(A)[X] + Q^H D^2 exp(A)[X, dA]. The adjoint of L_A is L_-A.
    """

    @staticmethod
    def kernel(A: Tensor, factors: Tensor, Y: Tensor, backend: str) -> Tensor:
        return PlaneMap.kernel(factors, Y, TRIVIALIZED_INVERSE, backend)

    @staticmethod
    def fake(A: Tensor, *_: object) -> Tensor:
        return A.new_empty(A.shape)

    @staticmethod
    def save(tensors: Sequence[Tensor], results: Sequence[Tensor]) -> Sequence[Tensor]:
        return *tensors[:2], results[0]

    @staticmethod
    def vjp(
        G: Tensor, needed: Sequence[bool], A: Tensor, factors: Tensor, X: Tensor, backend: str
    ) -> Gradients:
        Z = solve_adjoint(A, factors, G, backend)
        if not needed[0]:
            return None, None, Z
        Q, D = compose(A, factors, backend), derivative(A, factors, X, False, backend)
        through_Q = derivative(A, factors, product(D, Z.mH), True, backend)
        return -through_Q - d2exp(A, product(Q, Z), X, True, backend), None, Z

    @staticmethod
    def jvp(tangents: Gradients, A: Tensor, factors: Tensor, X: Tensor, backend: str) -> Tensor:
        dA, _, dY = tangents
        if dA is not None:
            Q = compose(A, factors, backend)
            dQ, D = (derivative(A, factors, M, False, backend) for M in (dA, X))
            dY = total(dY, -product(dQ.mH, D), -product(Q.mH, d2exp(A, X, dA, False, backend)))
        return solve(A, factors, dY, backend)


plane_map = operator(
    "plane_map(Tensor factors, Tensor X, int bits, str backend) -> Tensor", PlaneMap
)
solve = operator("solve(Tensor A, Tensor factors, Tensor Y, str backend) -> Tensor", Solve)


def solve_adjoint(A: Tensor, factors: Tensor, G: Tensor, backend: str) -> Tensor:
    return solve(-A, scale_angles(factors, -1), G, backend)
