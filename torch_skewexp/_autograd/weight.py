"""A square layer's weight, base @ exp(tril(X) - tril(X)^H), as one autograd node."""

import torch
from torch import Tensor

from .._backends import choose
from .._backends.base import memo_parts
from .._math.layouts import LOWER
from .._switch import FUSED_WEIGHT
from .exponential import derivative, exp
from .fusion import Fusion, fused
from .layouts import fold, unfold
from .operator import Gradients
from .product import product


class Weight(Fusion):
    """The memo has copies of both inputs, which may be written before the backward pass runs.

    An optimizer may step X, and DistributedDataParallel overwrites buffers before each forward
    pass. `link` holds X again, where autograd does not check it, to lead higher derivatives to it.
    """

    @staticmethod
    def chain(X: Tensor, base: Tensor, link: object, backend: str) -> Tensor:
        return product(base.clone(), exp(unfold(X, LOWER, False, backend), False, backend))

    @staticmethod
    def alone(X: Tensor, base: Tensor, link: object, backend: str) -> Tensor:
        return choose(backend, X).weight(X.contiguous(), base.contiguous(), False)[0]

    @staticmethod
    def forward(X: Tensor, base: Tensor, link: object, backend: str) -> tuple[Tensor | None, ...]:
        return choose(backend, X).weight(X.contiguous(), base.contiguous(), True)

    @staticmethod
    def backward(G: Tensor, _: object, memo: Tensor, link: object, backend: str) -> Gradients:
        return choose(backend, G).weight_adjoint(memo.contiguous(), G.contiguous()), None

    @staticmethod
    def vjp(G: Tensor, _: object, memo: Tensor, link: tuple[Tensor], backend: str) -> Gradients:
        A, base, state = memo_parts(memo, G.shape)
        if torch.is_grad_enabled():
            A = A + unfold(link[0] - link[0].detach(), LOWER, False, backend)
        gradient = derivative(A, state, product(base.mH, G), True, backend)
        return fold(gradient, LOWER, backend), None


_weight = fused(Weight, FUSED_WEIGHT)


def weight(X: Tensor, base: Tensor, backend: str) -> Tensor:
    # Any other base gets the broadcasting, or the error, of an ordinary product.
    matches = base.shape == X.shape and base.dtype == X.dtype and base.device == X.device
    if matches and X.numel() > 0 and not base.requires_grad:
        return _weight(X, base, (X,), backend)
    return Weight.chain(X, base, (X,), backend)
