"""exp(A) @ X by way of the whole exponential, as one autograd node."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .._backends import choose
from .._switch import FUSED_DENSE_ACTION
from .exponential import EagerExp, exp
from .fusion import Forward, Fusion, fused
from .operator import Gradients
from .product import product


class DenseAction(Fusion):
    """For a small A, the node of `product` would take as long as all the rest.

    This saves X and the exponential, and then what `EagerExp` does, which ends with the backend.
    """

    tensor_count = 2

    @staticmethod
    def chain(A: Tensor, X: Tensor, check: bool, backend: str) -> Tensor:
        return product(exp(A, check, backend), X)

    @staticmethod
    def forward_only(A: Tensor, X: Tensor, check: bool, backend: str) -> Tensor:
        return choose(backend, A).multiply(EagerExp.forward_only(A, check, backend), X)

    @staticmethod
    def forward(A: Tensor, X: Tensor, check: bool, backend: str) -> Forward:
        Q, saved, values = EagerExp.forward(A, check, backend)
        return choose(backend, A).multiply(Q, X), [X, Q, *saved], values

    @staticmethod
    def backward(G: Tensor, needed: Sequence[bool], X: Tensor, Q: Tensor, *saved: Any) -> Gradients:
        multiply = choose(saved[-1], Q).multiply
        dA = EagerExp.backward(multiply(G, X.mH), needed, *saved)[0] if needed[0] else None
        return dA, multiply(Q.mH, G) if needed[1] else None

    @staticmethod
    def vjp(G: Tensor, needed: Sequence[bool], X: Tensor, _: Tensor, *saved: Any) -> Gradients:
        dA = EagerExp.vjp(product(G, X.mH), needed, *saved)[0] if needed[0] else None
        # The saved exponential has no derivative, so it is computed again.
        A, backend = saved[0], saved[-1]
        return dA, product(exp(A, False, backend).mH, G) if needed[1] else None


dense_action = fused(DenseAction, FUSED_DENSE_ACTION)
