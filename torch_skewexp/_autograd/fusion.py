"""Runs a chain of operators as one autograd node, while no transform or tracer is watching."""

import inspect
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._switch import Shortcut
from .._torch import private
from .operator import Gradients, kernels_may_pull


class Fusion:
    """The definition of such a node. All methods are static, and take tensors and then options.

        chain(*tensors, *options)                     the result, from operators
        forward(*tensors, *options)                   the result from kernels, and then a memo
        backward(G, needed, *memo, *options)          the gradients, from kernels
        vjp(G, needed, *memo, *options)               the gradients, from operators
        alone(*tensors, *options)                     the result from kernels, with no memo

    `vjp` serves a backward pass that is itself differentiated, batched or traced. So the memo must
    hold the inputs, and nothing else in it may be taken to have a derivative.
    """

    chain: ClassVar[Callable[..., Tensor]]
    forward: ClassVar[Callable[..., tuple[Any, ...]]]
    backward: ClassVar[Callable[..., Gradients]]
    vjp: ClassVar[Callable[..., Gradients]]
    alone: ClassVar[Callable[..., Tensor]]


def fused(rule: type[Fusion], shortcut: Shortcut) -> Callable[..., Tensor]:
    parameters = inspect.signature(rule.forward).parameters.values()
    count = sum(parameter.annotation is Tensor for parameter in parameters)
    unused = (None,) * (len(parameters) - count)

    def forward(ctx: Any, *args: Any) -> Tensor:
        ctx.options = args[count:]
        result, *memo = rule.forward(*args)
        ctx.save_for_backward(*memo)
        return result

    def backward(ctx: Any, G: Tensor) -> Gradients:
        if kernels_may_pull(G):
            pull, G = rule.backward, G.resolve_neg().resolve_conj()
        else:
            pull = rule.vjp
        return *pull(G, ctx.needs_input_grad, *ctx.saved_tensors, *ctx.options), *unused

    node = private.node(rule.__name__, forward=forward, backward=backward)

    def call(*args: Any) -> Tensor:
        tensors = args[:count]
        if private.watched(tensors):
            return rule.chain(*args)
        for tensor in tensors:
            if tensor.is_neg() or tensor.is_conj():
                return rule.chain(*args)
        if not shortcut.taken():
            return rule.chain(*args)
        if torch.is_grad_enabled():
            for tensor in tensors:
                if tensor.requires_grad:
                    return node(*args)
        return rule.alone(*args)

    return call
