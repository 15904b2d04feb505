"""Merging adapters into a layer's weight, and getting exactly that weight back."""

import copy
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._backends.policy import without_max_norm
from .._compat.modules import own_tensors
from .._compat.precision import full_precision_on
from . import _names
from ._base_module import is_quantized


class Unmerged(NamedTuple):
    """What a merge has replaced. Rotating back instead would round the weight at every merge."""

    # This is a copy on the CPU, or the very Parameter if that is shared, or a quantized module.
    kept: Any
    checksum: Tensor | None  # It tells whether the merged weight has been written since.


def _checksum(W: Tensor) -> Tensor:
    """A sum of integers, which is the same on any device and in any order."""
    bits = {2: torch.int16, 4: torch.int32, 8: torch.int64}[W.itemsize]
    return W.detach().view(bits).sum(dtype=bits)


def check_mergeable(layer: Any, names: list[str], label: str = "this layer") -> None:
    base = layer.get_base_layer()
    names = [name for name in names if layer.rotation(name) is not None]
    is_stored = any("weight" in table for table in own_tensors(base)) and not is_quantized(
        layer, base
    )
    if names and not is_stored and layer.quantization_backend is None:
        raise ValueError(
            f"the weight of {label} is computed from other tensors, or is in a format that PEFT "
            "cannot convert, so nothing can be merged into it: make it a plain weight first, as "
            "with remove_parametrizations"
        )
    for name in names:
        generators = layer.rotation(name).weight
        if not generators.is_meta and not generators.isfinite().all():
            raise ValueError(
                f"NaNs detected in the adapter {name!r} of {label}: load a sound one before merging"
            )


def _read(layer: Any) -> Tensor:
    if layer.quantization_backend is not None:
        # On some processors bitsandbytes reorders a 4-bit weight when it first serves an input.
        # PEFT would dequantize that to garbage. Taking the state dict restores the usual order.
        layer.get_base_layer().state_dict()
    return layer.get_base_weight()


@torch.no_grad()
def merge(layer: Any, adapter_names: Any, keep: bool) -> None:
    """With `keep`, it can be undone."""
    names = _names.adapters_to_merge(layer, adapter_names)
    names = [name for name in names if layer.rotation(name) is not None]
    check_mergeable(layer, names)
    if not names:
        return
    if layer.merged:  # Rotations do not commute, so all are merged again in their proper order.
        names = _merged_in_order(layer) + names
        unmerge(layer)
    if set(names) <= set(layer.active_adapters):
        names = sorted(names, key=layer.active_adapters.index)
    W, base = _read(layer), layer.get_base_layer()
    # TF32, autocast or a NaN from `max_norm` would spoil the merged weight for good.
    with full_precision_on(W.device), without_max_norm():
        merged = layer.rotated_weight(W, names, merging=True)
    if layer.quantization_backend is not None:
        layer.unmerged = Unmerged(copy.deepcopy(base), None) if keep else None
        layer.set_base_weight(merged.contiguous())
    else:
        kept = base.weight if layer.shares_weight or not keep else W.to("cpu", copy=True)
        layer.unmerged = Unmerged(kept, _checksum(merged)) if keep else None
        if layer.shares_weight:
            base.weight = nn.Parameter(merged, base.weight.requires_grad)
        else:
            W.copy_(merged)
    layer.merged_adapters.extend(reversed(names) if layer.rotates_inputs else names)


@torch.no_grad()
def unmerge(layer: Any) -> None:
    if not layer.merged:
        warnings.warn("Already unmerged. Nothing to do.", stacklevel=3)
        return
    base, unmerged = layer.get_base_layer(), layer.unmerged
    if unmerged is not None and unmerged.checksum is None:
        _put_back_quantized(layer, unmerged.kept)
    elif unmerged is None or not _is_as_merged(base.weight, unmerged):
        _rotate_back(layer)
    elif isinstance(unmerged.kept, nn.Parameter) and unmerged.kept.device == base.weight.device:
        base.weight = unmerged.kept
    else:
        base.weight.data.copy_(unmerged.kept)
    layer.merged_adapters.clear()
    layer.unmerged = None


def _is_as_merged(W: Tensor, unmerged: Unmerged) -> bool:
    assert unmerged.checksum is not None
    return W.dtype == unmerged.kept.dtype and _checksum(W).item() == unmerged.checksum.item()


def _put_back_quantized(layer: Any, kept: nn.Module) -> None:
    """The bias may have been trained meanwhile, and an optimizer holds that very tensor."""
    base, device = layer.get_base_layer(), next(layer.parameters()).device
    kept = kept.to(device).train(base.training)
    if isinstance(getattr(base, "bias", None), nn.Parameter):
        kept.bias = base.bias
    vars(base).update({name: value for name, value in vars(kept).items() if "hook" not in name})


def _rotate_back(layer: Any) -> None:
    """For a weight that was written or cast after the merge, and must keep that change."""
    W = _read(layer)
    with full_precision_on(W.device), without_max_norm():
        restored = layer.rotated_weight(W, _merged_in_order(layer), merging=True, inverse=True)
    layer.set_base_weight(torch.empty_like(W).copy_(restored))


def _merged_in_order(layer: Any) -> list[str]:
    """PEFT lists the merged adapters in the order in which they meet the weight."""
    return layer.merged_adapters[:: -1 if layer.rotates_inputs else 1]
