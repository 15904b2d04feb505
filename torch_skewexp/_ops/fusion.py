"""Runs a chain of operators as one autograd node, in eager code. See Note [Shortcuts].

Beside saving nodes, a fusion can keep for its backward pass what an operator's schema cannot hold.
"""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

from torch import Tensor

from .._compat.autograd import node
from .._compat.tracing import is_traced
from .._switch import Shortcut
from .operator import Gradients, is_plain_backward, needs_node

Tensors = Sequence[Tensor]
# The result, the tensors to save, and any other values that the backward pass needs.
Forward = tuple[Tensor, Sequence[Tensor | None], Sequence[Any]]


class Declined(Exception):
    """A fusion's forward pass raises this for values that only the chain can serve."""


class Fusion:
    """The definition of such a node. All methods are static.

        chain(*tensors, *options)             the reference: the result, from operators
        forward(*tensors, *options, save)     a `Forward`, from kernels
        backward(G, saved, *values)           a gradient for each tensor, from kernels
        vjp(G, saved, *values)                the same, from operators

    `save` is False if no backward pass will follow. `vjp` serves a backward pass that is itself
    differentiated, batched or traced. So what is saved must include the inputs, and nothing else of
    it may be taken to have a derivative.
    """

    tensor_count: ClassVar[int] = 1
    chain: ClassVar[Callable[..., Tensor]]
    forward: ClassVar[Callable[..., Forward]]
    backward: ClassVar[Callable[..., Gradients]]
    vjp: ClassVar[Callable[..., Gradients]]


def fused(rule: type[Fusion], shortcut: Shortcut) -> Callable[..., Tensor]:
    """A function of the tensors and options. Its keyword `is_faster` goes on to the switch."""
    count = rule.tensor_count

    def forward(ctx: Any, *args: Any) -> Tensor:
        result, saved, ctx.values = rule.forward(*args)
        ctx.save_for_backward(*saved)
        return result

    def backward(ctx: Any, G: Tensor) -> Gradients:
        saved = ctx.saved_tensors
        if is_plain_backward(G):
            gradients = rule.backward(G.resolve_neg().resolve_conj(), saved, *ctx.values)
        else:
            gradients = rule.vjp(G, saved, *ctx.values)
        return *gradients, *(None,) * (len(ctx.needs_input_grad) - count)

    apply = node(rule.__name__, forward=forward, backward=backward)

    def call(*args: Any, is_faster: bool = True) -> Tensor:
        tensors = args[:count]
        if is_traced(tensors):
            return rule.chain(*args)
        for tensor in tensors:
            if tensor.is_neg() or tensor.is_conj():
                return rule.chain(*args)
        if not shortcut.taken(is_faster):
            return rule.chain(*args)
        try:
            return apply(*args) if needs_node(tensors) else rule.forward(*args, False)[0]
        except Declined:
            return rule.chain(*args)

    return call
