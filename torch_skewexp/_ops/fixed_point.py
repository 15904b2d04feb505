"""The limit of an iteration, with derivatives that do not go back through its steps."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._math.batches import where
from .._math.krylov import Map, dot

# From the parameters, this makes the map that is iterated. All share their leading batch axes.
Iteration = Callable[..., Map]
_MOST_STEPS = 300


def _limit(step: Map, x: Tensor) -> Tensor:
    """Steps are lengthened by Barzilai and Borwein's rule. Where they never settle, it is NaN."""
    eps, before = torch.finfo(x.dtype).eps, None
    for _ in range(_MOST_STEPS):
        change = (image := step(x)) - x
        squares, scale = dot(change, change), dot(image, image)
        if not (is_open := squares > (32 * eps) ** 2 * scale).any():
            return image
        length = torch.ones_like(squares)
        if before is not None:
            moved, slowing = x - before[0], before[1] - change
            length = (
                (dot(moved, slowing) / dot(slowing, slowing)).nan_to_num(1).abs().clamp(0.2, 20)
            )
        before = x, change
        x = x + change * length.where(is_open, 0)
    if (is_lost := squares > eps ** (4 / 3) * scale).any():
        warnings.warn(
            f"{is_lost.sum()} of {is_lost.numel()} means did not converge, and are NaN; the first "
            f"is the one{where(is_lost[..., 0, 0])}. The frames may be too far apart to have one",
            stacklevel=2,
        )
    return image.masked_fill(is_lost, math.nan)


class FixedPoint(torch.autograd.Function):
    """The x with x = T(x). A cotangent G leads to another fixed point, u = G + T'(x)^H u."""

    @staticmethod
    def forward(iteration: Iteration, start: Tensor, *parameters: Tensor) -> Tensor:
        return _limit(iteration(*parameters), start)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.iteration = inputs[0]
        ctx.save_for_backward(output, *inputs[2:])

    @staticmethod
    def backward(ctx: Any, G: Tensor) -> tuple[Tensor | None, ...]:
        x, *parameters = ctx.saved_tensors

        def adjoint(G: Tensor, x: Tensor, *parameters: Tensor) -> Map:
            pull_back = torch.func.vjp(ctx.iteration(*parameters), x)[1]
            return lambda u: G + pull_back(u)[0]

        u = FixedPoint.apply(adjoint, G.detach(), G, x, *parameters)
        pull_back = torch.func.vjp(lambda *given: ctx.iteration(*given)(x), *parameters)[1]
        return None, None, *pull_back(u)

    @staticmethod
    def jvp(*_: object) -> Tensor:
        raise NotImplementedError("a mean has no forward-mode derivative: use reverse mode")

    @staticmethod
    def vmap(info: Any, in_dims: Any, iteration: Iteration, *tensors: Tensor) -> tuple[Tensor, int]:
        batched = [
            tensor.expand(info.batch_size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)
            for tensor, dim in zip(tensors, in_dims[1:], strict=True)
        ]
        return FixedPoint.apply(iteration, *batched), 0
