"""The exponential of the skew part of A, its first derivative, and the factors they work from.

Factors are constants that merely speed up the kernels: every rule differentiates in A itself.
"""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .._backends import choose, state_in_graph
from .._backends.choice import by_products
from .._backends.saved import State, for_operators, from_tensor, state_shape, to_tensor
from .._math.factors import factor_shape, no_factors
from .._math.matrices import skew
from .._math.skew_check import check_skew
from .._switch import SKIP_DISPATCHER
from .fusion import Forward, Fusion, fused
from .operator import Gradients, HostSync, Rule, operator, total
from .series import series


def _needed(A: Tensor, always: bool, backend: str) -> bool:
    return always or state_in_graph(backend, A) is not State.NOTHING


class Factor(Rule):
    """The factors of a detached A. They are empty if `derivative` needs none, unless `always`."""

    @staticmethod
    def kernel(A: Tensor, check: bool, always: bool, backend: str) -> Tensor:
        if _needed(A, always, backend):
            return choose(backend, A).factor(A, check)
        if check:
            check_skew(A)
        return no_factors(A)

    @staticmethod
    def fake(A: Tensor, check: bool, always: bool, backend: str) -> Tensor:
        return A.new_empty(factor_shape(A)) if _needed(A, always, backend) else no_factors(A)

    @staticmethod
    def vjp(*_: object) -> Gradients:
        raise NotImplementedError("Schur factors have no derivative: detach A first")

    jvp = vjp  # type: ignore[assignment]


class Exp(Rule):
    """exp(A), and what its derivative needs. See Note [Saved states]."""

    host_sync = HostSync.WITHOUT_MAX_NORM

    @staticmethod
    def kernel(A: Tensor, check: bool, backend: str) -> tuple[Tensor, Tensor]:
        state = state_in_graph(backend, A)
        Q, saved = choose(backend, A).exp(A, check, state)
        return Q, to_tensor(saved, A, state)

    @staticmethod
    def fake(A: Tensor, check: bool, backend: str) -> tuple[Tensor, Tensor]:
        return A.new_empty(A.shape), A.new_empty(state_shape(state_in_graph(backend, A), A))

    @staticmethod
    def save(tensors: Sequence[Tensor], results: Sequence[Tensor]) -> Sequence[Tensor]:
        return tensors[0], results[1]

    @staticmethod
    def vjp(G: Tensor, _: object, A: Tensor, state: Tensor, check: bool, backend: str) -> Gradients:
        return (derivative(A, state, G, True, backend),)

    @staticmethod
    def jvp(tangents: Gradients, A: Tensor, state: Tensor, check: bool, backend: str) -> Tensor:
        return derivative(A, state, tangents[0], False, backend)


class Compose(Rule):
    """exp(A), when its factors are at hand."""

    host_sync = HostSync.NEVER

    @staticmethod
    def kernel(A: Tensor, factors: Tensor, backend: str) -> Tensor:
        return choose(backend, A).compose(factors)

    @staticmethod
    def fake(A: Tensor, factors: Tensor, backend: str) -> Tensor:
        return A.new_empty(A.shape)

    @staticmethod
    def vjp(G: Tensor, _: object, A: Tensor, factors: Tensor, backend: str) -> Gradients:
        return derivative(A, factors, G, True, backend), None

    @staticmethod
    def jvp(tangents: Gradients, A: Tensor, factors: Tensor, backend: str) -> Tensor:
        return derivative(A, factors, tangents[0], False, backend)


def d2exp(A: Tensor, X: Tensor, dA: Tensor, adjoint: bool, backend: str) -> Tensor:
    """The change of Dexp(A)[X], or of its adjoint on X, as A moves by dA.

    For the adjoint this is also the gradient in A of <X, Dexp(A)[dA]>: a Hessian is symmetric.
    """
    if adjoint:
        return skew(series(backend, skew(A.mH), X, skew(dA.mH)))
    return series(backend, skew(A), skew(X), skew(dA))


class Derivative(Rule):
    """Dexp(A)[skew(X)], or its adjoint on any X."""

    host_sync = HostSync.WITHOUT_MAX_NORM

    @staticmethod
    def kernel(A: Tensor, state: Tensor, X: Tensor, adjoint: bool, backend: str) -> Tensor:
        return choose(backend, A).derivative(A, from_tensor(state, A), X, adjoint)

    @staticmethod
    def fake(A: Tensor, *_: object) -> Tensor:
        return A.new_empty(A.shape)

    @staticmethod
    def vjp(
        G: Tensor,
        needed: Sequence[bool],
        A: Tensor,
        state: Tensor,
        X: Tensor,
        adjoint: bool,
        backend: str,
    ) -> Gradients:
        cotangent, direction = (X, G) if adjoint else (G, X)
        return (
            d2exp(A, cotangent, direction, True, backend) if needed[0] else None,
            None,
            derivative(A, state, G, not adjoint, backend) if needed[2] else None,
        )

    @staticmethod
    def jvp(
        tangents: Gradients, A: Tensor, state: Tensor, X: Tensor, adjoint: bool, backend: str
    ) -> Tensor:
        dA, _, dX = tangents
        return total(
            None if dA is None else d2exp(A, X, dA, adjoint, backend),
            None if dX is None else derivative(A, state, dX, adjoint, backend),
        )


_factor = operator("factor(Tensor A, bool check, bool always, str backend) -> Tensor", Factor)
_exp = operator("exp(Tensor A, bool check, str backend) -> (Tensor, Tensor)", Exp)
compose = operator("compose(Tensor A, Tensor factors, str backend) -> Tensor", Compose)
derivative = operator(
    "derivative(Tensor A, Tensor state, Tensor X, bool adjoint, str backend) -> Tensor", Derivative
)


class EagerExp(Fusion):
    """The operator `exp` in eager code, where a backend may save whatever suits it."""

    tensor_count = 1
    chain = staticmethod(_exp)

    @staticmethod
    def forward_only(A: Tensor, check: bool, backend: str) -> Tensor:
        return choose(backend, A).exp(A.contiguous(), check, State.NOTHING)[0]

    @staticmethod
    def forward(A: Tensor, check: bool, backend: str) -> Forward:
        kernels = choose(backend, A)
        Q, saved = kernels.exp(A.contiguous(), check, kernels.best_state(A))
        tensors, rest = saved.split()
        return Q, [A, *tensors], (rest, backend)

    @staticmethod
    def backward(G: Tensor, _: object, A: Tensor, *kept: Any) -> Gradients:
        *tensors, rest, backend = kept
        saved = rest.joined(*tensors)
        return (choose(backend, A).derivative(A.contiguous(), saved, G.contiguous(), True),)

    @staticmethod
    def vjp(G: Tensor, _: object, A: Tensor, *kept: Any) -> Gradients:
        *tensors, rest, backend = kept
        return (derivative(A, for_operators(rest.joined(*tensors), A), G, True, backend),)


exp = fused(EagerExp, SKIP_DISPATCHER)


def factor(A: Tensor, backend: str, *, check: bool = False, always: bool = True) -> Tensor:
    return _factor(A.detach(), check, always, backend)


def state_for(A: Tensor, backend: str) -> Tensor:
    """What `derivative` needs beside A, where no exponential has saved it."""
    return no_factors(A) if by_products(backend, A) else factor(A, backend, always=False)
