"""Keeps PyTorch's `AveragedModel` right when the model that it follows is rebased.

It averages generators, which means something only while they share a base point. Once the base
points differ, we average the weights themselves, and make the nearest orthogonal matrix the base.
"""

import functools

import torch
from torch import Tensor, nn
from torch.optim.swa_utils import AveragedModel

from .._backends.policy import setting, without_max_norm
from .._ops.polar import polar_factor
from ._rebase import Layer, layers_with_a_base


def _needs_help(average: AveragedModel, own: Layer, other: Layer) -> bool:
    """An average of square bases stands for the mean, and is quicker. See `_base_validator.py`."""
    ours, theirs = own.orthogonal_map, other.orthogonal_map
    if average.use_buffers and ours.is_square and ours.matrices[-1] > 3:
        return False
    pairs = zip(ours.base_buffers(), theirs.base_buffers(), strict=True)
    return not all(torch.equal(mine, base.to(mine)) for mine, base in pairs)


def _mean(average: AveragedModel, old: Tensor, new: Tensor) -> Tensor:
    count = average.n_averaged.to(old.device)
    if average.multi_avg_fn is not None:
        average.multi_avg_fn([old], [new], count)
        return old
    if average.avg_fn is not None:
        return average.avg_fn(old, new, count)
    return old + (new - old) / (count + 1)


@torch.no_grad()
def _update_parameters(average: AveragedModel, model: nn.Module) -> None:
    moves, own_layers = [], layers_with_a_base(average.module)
    if own_layers and average.n_averaged > 0:
        for own, other in zip(own_layers, layers_with_a_base(model), strict=True):
            if _needs_help(average, own, other):
                with without_max_norm():
                    old = own.tall_weight().clone()
                    mean = _mean(average, old, other.tall_weight().to(old))
                moves.append((own, own.orthogonal_map.base_at(polar_factor(mean, setting.policy))))
    type(average).update_parameters(average, model)
    for layer, base in moves:
        layer.move_to(base)


def take_over_updates(average: AveragedModel) -> None:
    average.update_parameters = functools.partial(_update_parameters, average)  # type: ignore[method-assign,assignment]
