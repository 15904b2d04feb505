"""Moving base points, by hand or whenever a layer nears the conjugate locus."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn, optim
from torch.utils.hooks import RemovableHandle

from .._backends.policy import setting, without_max_norm
from .._compat.host_sync import read
from .._compat.sharding import whole
from .._math.matrices import norm_of
from .._ops.product import product
from .._ops.weight import weight
from .._switch import REBASE_BOUND
from ._attach.parametrized_tensor import ParametrizedTensor, parametrized_tensors_in
from ._optimizers import after_each_step, is_optimizer, reset_state
from ._orthogonal_map import OrthogonalMap
from ._validation import check_writable


@dataclass
class Layer:
    """One parameter that has a base point."""

    parametrized: ParametrizedTensor
    name: str
    orthogonal_map: OrthogonalMap

    def parameter(self) -> Tensor:
        return self.parametrized.parameter(self.name)

    def next_base(self, X: Tensor) -> dict[str, Tensor] | None:
        """The new base, or None for a zero generator on a sound base, which need not move."""
        if X.is_meta:
            return None
        orthogonal_map, validator = self.orthogonal_map, self.orthogonal_map.validator
        validator.usable(orthogonal_map.base_buffers(), orthogonal_map.shape)
        blocks = orthogonal_map.generator_blocks(X)
        if not validator.needs_projection and not any(block.any() for block in blocks):
            return None
        check_writable(self.parametrized, "rebased")
        with without_max_norm():
            return orthogonal_map.base_at(self.tall_weight(X))

    def tall_weight(self, X: Tensor | None = None) -> Tensor:
        """The weight as tall matrices. X is the whole parameter, if that is at hand."""
        tall = self.orthogonal_map.as_tall(whole(self.parameter()) if X is None else X)
        return weight(tall, self.orthogonal_map.base_in(tall.dtype), setting.policy)

    def move_to(self, base: dict[str, Tensor]) -> None:
        self.orthogonal_map.move_to(base)
        self.parametrized.write(self.name, self.orthogonal_map.origin(self.parameter()))


def layers_with_a_base(model: nn.Module) -> list[Layer]:
    return [
        Layer(parametrized, name, orthogonal_map)
        for parametrized in parametrized_tensors_in(model)
        for name, orthogonal_map in getattr(parametrized[0], "maps", dict)().items()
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
    moves = [
        (layer, layer.next_base(whole(layer.parameter()))) for layer in layers_with_a_base(model)
    ]
    # Every new base is computed before any is written, so an error leaves the model as it was.
    for layer, base in moves:
        if base is not None:
            layer.move_to(base)


def _norm_bound(M: Tensor, squarings: int) -> Tensor:
    """The 2-norm is at most the Frobenius norm of any power of M^H M, to the inverse power."""
    for _ in range(squarings):
        M = product(M.mH, M)
    return norm_of(M) ** 0.5**squarings


class DistanceTracker:
    """Tells whether a layer is within `margin` of the locus, and seldom factors it to find out.

    The distance changes no faster than the generator. So after it has been measured, a bound on how
    far the generator has gone since is enough, until that uses up the slack.
    """

    def __init__(self, layer: Layer, margin: float) -> None:
        self.layer, self.margin = layer, margin
        self.measured: tuple[Tensor, Tensor] | None = None  # This is X and its distance.

    def is_clear(self, X: Tensor, squarings: int) -> Tensor:
        """Whether the slack is certainly not used up. More squarings give a tighter bound."""
        if self.measured and self.measured[0].device != X.device:
            self.measured = None
        # A zero generator is at least pi away.
        reference, distance = self.measured or (0, math.pi)
        blocks = self.layer.orthogonal_map.generator_blocks(X - reference)
        moved = sum(_norm_bound(block, squarings) for block in blocks)
        return torch.as_tensor(distance - moved >= self.margin).all()

    def measure(self, X: Tensor) -> Tensor:
        """Whether the layer is clear of the margin, by its angles."""
        self.measured = X.clone(), self.layer.orthogonal_map.distance(X)
        return ~(self.measured[1] < self.margin).any()


def _too_near(trackers: list[DistanceTracker]) -> dict[DistanceTracker, Tensor]:
    """The layers that are within the margin. Each test costs more than the one before.

    A test takes one host sync for all the layers that the earlier ones have not cleared.
    """
    left = {tracker: whole(tracker.layer.parameter()) for tracker in trackers}
    tests: list[Callable[[DistanceTracker, Tensor], Tensor]] = []
    if REBASE_BOUND.taken():
        # The loosest bound often fails, so it is worth trying only where a host sync is free.
        if not any(setting.policy.by_products(X) for X in left.values()):
            tests.append(partial(DistanceTracker.is_clear, squarings=0))
        tests.append(partial(DistanceTracker.is_clear, squarings=2))
    for test in [*tests, DistanceTracker.measure]:
        verdicts = [test(tracker, X).int() for tracker, X in left.items()]
        for tracker, verdict in zip(left, verdicts, strict=True):
            # All ranks take the first one's verdict, since rounding could make theirs differ.
            tracker.layer.parametrized.sync_ranks(verdict)
        left = {
            tracker: X
            for (tracker, X), clear in zip(left.items(), read(verdicts), strict=True)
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
    trackers = [DistanceTracker(layer, margin) for layer in layers_with_a_base(model)]
    if not trackers:
        raise ValueError(
            "the model has no layer with a base point: call orthogonal or orthogonal_conv first"
        )
    first_step = True

    @torch.no_grad()
    def after_step(optimizer: optim.Optimizer) -> None:
        nonlocal first_step
        trained = {id(p) for group in optimizer.param_groups for p in group["params"]}
        attached = [tracker for tracker in trackers if tracker.layer.parametrized.attached]
        due = [tracker for tracker in attached if id(tracker.layer.parameter()) in trained]
        if first_step and attached and not due:
            warnings.warn(
                "auto_rebase does nothing, since this optimizer trains no orthogonal layer of the "
                "model: make the optimizer after parametrizing, copying or sharding the model",
                stacklevel=2,
            )
        first_step = False
        moves = [(tracker, tracker.layer.next_base(X)) for tracker, X in _too_near(due).items()]
        for tracker, base in moves:
            if base is not None:
                tracker.layer.move_to(base)
                tracker.measured = None
                reset_state(optimizer, tracker.layer.parameter())

    return after_each_step(optimizer, after_step)
