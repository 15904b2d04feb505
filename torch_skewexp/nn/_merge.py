"""From a model with our layers to a plain one."""

from typing import TypeVar

import torch
from torch import Tensor, nn

from .._backends import without_max_norm
from .._torch.precision import full_precision
from ._holder import Holder, holders_in, holders_of
from ._offloading import offloaded_in
from ._parametrized import detach

M = TypeVar("M", bound=nn.Module)


@full_precision
def _computed(_: Tensor, holder: Holder) -> Tensor:
    """The first argument tells the device. PyTorch's Cayley map would obey autocast."""
    return holder().clone(memory_format=torch.contiguous_format)


def _plain(holder: Holder, label: str) -> Tensor:
    if holder.sharded:
        raise ValueError(
            f"{label} is sharded: load the full state dict into a model that is not, and merge that"
        )
    with torch.inference_mode(False), torch.no_grad(), without_max_norm():
        weight = _computed(
            holder.parameter("original" if holder.is_tensor else "original0"), holder
        )
        if not weight.is_meta and not weight.isfinite().all():
            raise ValueError(f"{label} holds NaN or inf: load a sound state dict before merging")
        return holder.as_plain(weight)


def merge(model: M) -> M:
    """Gives each layer that this package parametrized a new, plain weight of the same value.

    A tensor that was tied to such a weight is left as it is. An adapted weight stays frozen. The
    weights are new Parameters, so make a new optimizer to train on.

    Args:
        model: a layer, or any module that contains some. It is changed in place.

    Returns:
        The model.

    Raises:
        TypeError: if `model` is not a module.
        ValueError: if a weight is sharded, offloaded or not finite. The model then stays as it was.

    Examples:
        >>> layer = se.merge(se.orthogonal(nn.Linear(8, 8)))
        >>> type(layer) is nn.Linear
        True
    """
    holders = holders_in(model)
    labels = {module: label for label, module in model.named_modules()}
    for module in offloaded_in(model):
        if holders_of(module):
            raise ValueError(
                f"{labels[module] or 'the layer'} is offloaded, so it could not load a merged "
                "weight: merge the model first, and offload it then"
            )
    weights = {holder: _plain(holder, labels[holder]) for holder in holders}
    # Every weight is computed before any layer changes, so an error leaves the model as it was.
    for module in labels:
        for name, holder in holders_of(module).items():
            detach(module, name, weights[holder])
    return model
