"""Moving base points, by hand or whenever a layer nears the conjugate locus."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn, optim
from torch.utils.hooks import RemovableHandle

from .._autograd.product import product
from ._chart import Chart
from ._holder import Holder, whole

# Zeros are these optimizers' fresh state. Keeping the tensors keeps a checkpoint's keys the same.
_START_AT_ZERO = (
    optim.Adam,
    optim.AdamW,
    optim.Adamax,
    optim.RAdam,
    optim.Adagrad,
    optim.Adadelta,
    optim.RMSprop,
    optim.SGD,
)


@dataclass
class Layer:
    """One parameter that has a base point."""

    holder: Holder
    name: str
    chart: Chart

    def parameter(self) -> Tensor:
        return self.holder.parameter(self.name)

    def next_base(self, X: Tensor) -> dict[str, Tensor] | None:
        """None for a zero generator, which rebasing could only round."""
        if X.is_meta or not any(block.any() for block in self.chart.generator_blocks(X)):
            return None
        return self.chart.base_at(self.chart.orthonormal(X))

    def move_to(self, base: dict[str, Tensor]) -> None:
        self.chart.move_to(base)
        self.holder.write(self.name, self.chart.origin(self.parameter()))


def _layers(model: nn.Module) -> list[Layer]:
    if not isinstance(model, nn.Module):
        raise TypeError(f"expected an nn.Module, not {type(model).__name__}")
    return [
        Layer(holder, name, chart)
        for holder in model.modules()
        if isinstance(holder, Holder)
        for name, chart in getattr(holder[0], "charts", dict)().items()
    ]


@torch.no_grad()
def rebase(model: nn.Module) -> None:
    """Moves the base point of every orthogonal layer to its weight, and sets its generator to zero.

    Weights stay as they are. Gradients and optimizer state still refer to the old base.
    """
    moves = [(layer, layer.next_base(whole(layer.parameter()))) for layer in _layers(model)]
    for layer, base in moves:  # only now that none can fail
        if base is not None:
            layer.move_to(base)


def _norm_bound(M: Tensor, squarings: int) -> Tensor:
    """The 2-norm is at most the Frobenius norm of any power of M^H M, to the inverse power."""
    for _ in range(squarings):
        M = product(M.mH, M)
    return torch.linalg.matrix_norm(M) ** 0.5**squarings


class Watch:
    """Tells whether a layer is within `margin` of the locus, and seldom factors it to find out.

    The distance changes no faster than the generator. So after it has been measured, a bound on how
    far the generator has gone since is enough, until that uses up the slack.
    """

    def __init__(self, layer: Layer, margin: float) -> None:
        self.layer, self.margin = layer, margin
        self.measured: tuple[Tensor, Tensor] | None = None  # X, and its distance

    def too_near(self, X: Tensor) -> bool:
        chart = self.layer.chart
        if self.measured and self.measured[0].device != X.device:
            self.measured = None
        # A zero generator is at least pi away.
        reference, distance = self.measured or (0, math.pi)
        blocks = chart.generator_blocks(X - reference)
        for squarings in (0, 2):
            moved = sum(_norm_bound(block, squarings) for block in blocks)
            if torch.as_tensor(distance - moved >= self.margin).all():
                return False
        self.measured = X.clone(), chart.distance(X)
        return bool((self.measured[1] < self.margin).any())

    def step(self, optimizer: optim.Optimizer) -> None:
        X = whole(self.layer.parameter())
        verdict = torch.tensor(int(self.too_near(X)))
        if self.layer.holder.sharded:  # ranks must not differ by a rounding here
            self.layer.holder.agree(verdict := verdict.to(X.device))
        if verdict and (base := self.layer.next_base(X)) is not None:
            self.layer.move_to(base)
            self.measured = None
            _forget(optimizer, self.layer.parameter())


def _forget(optimizer: optim.Optimizer, parameter: Tensor) -> None:
    optimizer = getattr(optimizer, "optim", optimizer)  # where ZeroRedundancyOptimizer keeps state
    if isinstance(optimizer, optim.LBFGS):  # has one history for all parameters
        optimizer.state.clear()
    elif type(optimizer) in _START_AT_ZERO:
        for value in optimizer.state.get(parameter, {}).values():
            if isinstance(value, Tensor):
                value.zero_()
    else:
        optimizer.state.pop(parameter, None)


def auto_rebase(
    model: nn.Module, optimizer: optim.Optimizer, *, margin: float = math.pi / 2
) -> RemovableHandle:
    """After each step, rebases the layers that are nearer than `margin` to the conjugate locus.

    The optimizer's state for such a layer is reset. Call `.remove()` on the result to stop.
    """
    if not isinstance(optimizer, optim.Optimizer):
        raise TypeError(f"expected a torch.optim.Optimizer, not {type(optimizer).__name__}")
    if not margin > 0:
        raise ValueError(f"margin is {margin}: choose one between 0 and pi, the distance at a base")
    watches = [Watch(layer, margin) for layer in _layers(model)]
    if not watches:
        raise ValueError(
            "the model has no layer with a base point: call orthogonal or orthogonal_conv first"
        )

    @torch.no_grad()
    def after_step(optimizer: optim.Optimizer, *_: object) -> None:
        trained = {id(p) for group in optimizer.param_groups for p in group["params"]}
        for watch in watches:
            if id(watch.layer.parameter()) in trained:
                watch.step(optimizer)

    return optimizer.register_step_post_hook(after_step)
