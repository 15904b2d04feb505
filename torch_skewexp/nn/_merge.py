"""From a model with our layers to a plain one."""

from typing import TypeVar

import torch
from torch import Tensor, nn

from .._backends.policy import without_max_norm
from .._compat.offloading import offloaded_in
from .._compat.precision import full_precision_on
from ._attach.module_class import detach
from ._attach.parametrized_tensor import (
    ParametrizedTensor,
    parametrized_tensors,
    parametrized_tensors_in,
)
from ._orthogonal_map import OrthogonalMap

M = TypeVar("M", bound=nn.Module)


def _plain(parametrized: ParametrizedTensor, label: str) -> Tensor:
    if parametrized.sharded:
        raise ValueError(
            f"{label} is sharded: load the full state dict into a model that is not, and merge that"
        )
    for part in parametrized.modules():
        if isinstance(part, OrthogonalMap):  # See Note [Averages leave no trace].
            part.validator.notice(part.base_buffers())
    with torch.inference_mode(False), torch.no_grad(), without_max_norm():
        # PyTorch's Cayley map would otherwise follow autocast.
        with full_precision_on(parametrized.originals()[0].device):
            weight = parametrized().clone(memory_format=torch.contiguous_format)
        if not weight.is_meta and not weight.isfinite().all():
            raise ValueError(f"{label} holds NaN or inf: load a sound state dict before merging")
        return parametrized.as_plain(weight)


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
        ValueError: if a weight is sharded, offloaded or not finite, or if the model has an
            `ExpOFTConfig` adapter. The model then stays as it was.

    Examples:
        >>> layer = se.merge(se.orthogonal(nn.Linear(8, 8)))
        >>> type(layer) is nn.Linear
        True
    """
    found = parametrized_tensors_in(model)
    labels = {module: label for label, module in model.named_modules()}
    for module, label in labels.items():
        if getattr(type(module), "belongs_to_peft", False):
            raise ValueError(
                f"{label} is an adapter that PEFT keeps, so PEFT has to merge it: call "
                "merge_and_unload() on the PeftModel"
            )
    for module in offloaded_in(model):
        if parametrized_tensors(module):
            raise ValueError(
                f"{labels[module] or 'the layer'} is offloaded, so it could not load a merged "
                "weight: merge the model first, and offload it then"
            )
    weights = {parametrized: _plain(parametrized, labels[parametrized]) for parametrized in found}
    # Every weight is computed before any layer changes, so an error leaves the model as it was.
    for module in labels:
        for name, parametrized in parametrized_tensors(module).items():
            detach(module, name, weights[parametrized])
    return model
