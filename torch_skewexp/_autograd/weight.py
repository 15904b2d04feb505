"""A square layer's weight, base @ exp(tril(X) - tril(X)^H), as one autograd node."""

from typing import Any

import torch
from torch import Tensor

from .._backends import choose
from .._backends.saved import for_operators, memo_parts
from .._math.layouts import LOWER
from .._switch import FUSED_WEIGHT
from .exponential import derivative, exp
from .fusion import Forward, Fusion, fused
from .layouts import to_skew, to_skew_adjoint
from .operator import Gradients
from .product import product


class Weight(Fusion):
    """The memo has copies of both inputs, since they may be written before the backward pass runs.

    An optimizer may step X, and DistributedDataParallel overwrites buffers before each forward
    pass. X itself is kept where autograd does not check it, to lead higher derivatives to it.
    """

    tensor_count = 2

    @staticmethod
    def chain(X: Tensor, base: Tensor, backend: str) -> Tensor:
        return product(base.clone(), exp(to_skew(X, LOWER, False, backend), False, backend))

    @staticmethod
    def forward_only(X: Tensor, base: Tensor, backend: str) -> Tensor:
        return choose(backend, X).weight(X.contiguous(), base.contiguous(), False)[0]

    @staticmethod
    def forward(X: Tensor, base: Tensor, backend: str) -> Forward:
        W, memo = choose(backend, X).weight(X.contiguous(), base.contiguous(), True)
        tensors, rest = memo.split()
        return W, tensors, (rest, X, backend)

    @staticmethod
    def backward(G: Tensor, _: object, *kept: Any) -> Gradients:
        *tensors, rest, _, backend = kept
        return choose(backend, G).weight_adjoint(rest.joined(*tensors), G.contiguous()), None

    @staticmethod
    def vjp(G: Tensor, _: object, *kept: Any) -> Gradients:
        *tensors, rest, X, backend = kept
        A, base, saved = memo_parts(rest.joined(*tensors), G)
        factors = for_operators(saved, A)
        if torch.is_grad_enabled():  # Adding this zero leads higher derivatives to X.
            A = A + to_skew(X - X.detach(), LOWER, False, backend)
        gradient = derivative(A, factors, product(base.mH, G), True, backend)
        return to_skew_adjoint(gradient, LOWER, backend), None


_weight = fused(Weight, FUSED_WEIGHT)


def weight(X: Tensor, base: Tensor, backend: str) -> Tensor:
    # Any other base gets the broadcasting, or the error, of an ordinary product.
    matches = base.shape == X.shape and base.dtype == X.dtype and base.device == X.device
    if matches and X.numel() > 0 and not base.requires_grad:
        return _weight(X, base, backend)
    return Weight.chain(X, base, backend)
