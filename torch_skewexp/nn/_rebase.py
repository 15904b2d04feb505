"""Moving base points, by hand or whenever a layer nears the conjugate locus."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn, optim
from torch.utils.hooks import RemovableHandle

from .._autograd.product import product
from .._backends import by_products, setting, without_max_norm
from .._switch import REBASE_BOUND
from .._torch.waits import read
from ._chart import Chart
from ._holder import Holder, holders_in
from ._optimizers import after_each_step, is_optimizer, reset_state
from ._sharding import whole
from ._validation import check_writable


@dataclass
class Layer:
    """One parameter that has a base point."""

    holder: Holder
    name: str
    chart: Chart

    def parameter(self) -> Tensor:
        return self.holder.parameter(self.name)

    def next_base(self, X: Tensor) -> dict[str, Tensor] | None:
        """None for a zero generator on a sound base, which rebasing could only round."""
        if X.is_meta:
            return None
        self.chart.guard.usable(self.chart.base_buffers(), self.chart.shape)
        if not self.chart.guard.mended and not any(map(Tensor.any, self.chart.generator_blocks(X))):
            return None
        check_writable(self.holder, "rebased")
        with without_max_norm():
            return self.chart.base_at(self.chart.orthonormal(X))

    def move_to(self, base: dict[str, Tensor]) -> None:
        self.chart.move_to(base)
        self.holder.write(self.name, self.chart.origin(self.parameter()))


def _layers(model: nn.Module) -> list[Layer]:
    return [
        Layer(holder, name, chart)
        for holder in holders_in(model)
        for name, chart in getattr(holder[0], "charts", dict)().items()
    ]


@torch.no_grad()
def rebase(model: nn.Module) -> None:
    """Moves the base point of every orthogonal layer to its weight, and sets its generator to zero.

    Weights stay as they are. Gradients and optimizer state still refer to the old base.

    Args:
        model: a layer, or any module that contains some.

    Raises:
        TypeError: if `model` is not a module.
        ValueError: if a weight is not finite, or its generator is pruned or otherwise computed. No
            layer is then moved.

    Examples:
        >>> layer = se.orthogonal(nn.Linear(8, 8))
        >>> se.rebase(layer)
    """
    moves = [(layer, layer.next_base(whole(layer.parameter()))) for layer in _layers(model)]
    # Every new base is computed before any is written, so an error leaves the model as it was.
    for layer, base in moves:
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

    def is_clear(self, X: Tensor, squarings: int) -> Tensor:
        """Whether the slack is surely not used up. More squarings give a tighter bound."""
        if self.measured and self.measured[0].device != X.device:
            self.measured = None
        # A zero generator is at least pi away.
        reference, distance = self.measured or (0, math.pi)
        blocks = self.layer.chart.generator_blocks(X - reference)
        moved = sum(_norm_bound(block, squarings) for block in blocks)
        return torch.as_tensor(distance - moved >= self.margin).all()

    def measure(self, X: Tensor) -> Tensor:
        """Whether the layer is clear of the margin, by its angles."""
        self.measured = X.clone(), self.layer.chart.distance(X)
        return ~(self.measured[1] < self.margin).any()


def _too_near(watches: list[Watch]) -> dict[Watch, Tensor]:
    """Each test is dearer than the one before, and takes one wait for all the layers still left."""
    left = {watch: whole(watch.layer.parameter()) for watch in watches}
    tests: list[Callable[[Watch, Tensor], Tensor]] = []
    if REBASE_BOUND.taken():
        # The loosest bound often fails, so it is worth trying only where a host sync is free.
        if not any(by_products(setting.name, X) for X in left.values()):
            tests.append(partial(Watch.is_clear, squarings=0))
        tests.append(partial(Watch.is_clear, squarings=2))
    for test in [*tests, Watch.measure]:
        verdicts = [test(watch, X).int() for watch, X in left.items()]
        for watch, verdict in zip(left, verdicts, strict=True):
            # All ranks take the first one's verdict, since rounding could make theirs differ.
            watch.layer.holder.agree(verdict)
        left = {
            watch: X
            for (watch, X), clear in zip(left.items(), read(verdicts), strict=True)
            if not clear
        }
    return left


def auto_rebase(
    model: nn.Module, optimizer: optim.Optimizer, *, margin: float = math.pi / 2
) -> RemovableHandle:
    """After each step, rebases the layers that are near the conjugate locus.

    The optimizer's state for such a layer is reset.

    Args:
        model: a layer, or any module that contains some.
        optimizer: the optimizer that trains them, or a wrapper of it, such as Accelerate's,
            Lightning's or a schedule-free one.
        margin: how near is near, as a distance in the 2-norm. At a base it is at least pi.

    Returns:
        A handle, whose `remove()` stops the rebasing.

    Raises:
        TypeError: if `model` is not a module, or `optimizer` not an optimizer.
        ValueError: if no layer has a base point, or `margin` is not positive.

    Examples:
        >>> layer = se.orthogonal(nn.Linear(8, 8))
        >>> handle = se.auto_rebase(layer, torch.optim.Adam(layer.parameters()))
    """
    if not is_optimizer(optimizer):
        raise TypeError(f"expected a torch.optim.Optimizer, not {type(optimizer).__name__}")
    if not margin > 0:
        raise ValueError(f"margin is {margin}: choose one between 0 and pi, the distance at a base")
    watches = [Watch(layer, margin) for layer in _layers(model)]
    if not watches:
        raise ValueError(
            "the model has no layer with a base point: call orthogonal or orthogonal_conv first"
        )
    first_step = True

    @torch.no_grad()
    def after_step(optimizer: optim.Optimizer) -> None:
        nonlocal first_step
        trained = {id(p) for group in optimizer.param_groups for p in group["params"]}
        attached = [watch for watch in watches if watch.layer.holder.attached]
        due = [watch for watch in attached if id(watch.layer.parameter()) in trained]
        if first_step and attached and not due:
            warnings.warn(
                "auto_rebase does nothing, since this optimizer trains no orthogonal layer of the "
                "model: make the optimizer after parametrizing, copying or sharding the model",
                stacklevel=2,
            )
        first_step = False
        moves = [(watch, watch.layer.next_base(X)) for watch, X in _too_near(due).items()]
        for watch, base in moves:
            if base is not None:
                watch.layer.move_to(base)
                watch.measured = None
                reset_state(optimizer, watch.layer.parameter())

    return after_each_step(optimizer, after_step)
