"""Orthogonal fine-tuning: a frozen weight, and an exact rotation of its inputs in blocks."""

from typing import TypeVar

import torch
from torch import nn

from .._math.matrices import HALF
from ._attach.module_class import attach
from ._rotation import RotationAdapter
from ._validation import CONVOLUTIONS, check_module, check_not_quantized, is_conv1d, plain_weight

M = TypeVar("M", bound=nn.Module)

_UNSUPPORTED = ("max_norm", "sparse", "scale_grad_by_freq")


def _check_kind(module: nn.Module) -> None:
    if not isinstance(module, (nn.Linear, nn.Embedding, *CONVOLUTIONS)) and not is_conv1d(
        type(module)
    ):
        raise TypeError(
            "rotation_adapter takes a Linear, Conv1d, Conv2d, Conv3d or Embedding, or the Conv1D "
            f"of transformers, not {type(module).__name__}: apply it to each such layer"
        )
    for option in _UNSUPPORTED if isinstance(module, nn.Embedding) else ():
        if getattr(module, option):
            raise ValueError(
                f"the Embedding has {option} set, which acts on a table that trains, and an "
                "adapter freezes it: unset that option first"
            )


def rotation_adapter(module: M, block_size: int = 32, *, dtype: torch.dtype | None = None) -> M:
    """Freezes the weight of a layer, and trains a rotation of its inputs instead.

    The rotation is block-diagonal over input features or channels, or over the vectors of an
    Embedding. It starts as the identity, and `merge` folds it into the weight.

    Args:
        module: a Linear, Conv1d, Conv2d, Conv3d or Embedding, or the Conv1D of transformers. It is
            changed in place.
        block_size: the width of each block. The last one may be narrower.
        dtype: that of the trainable generator; by default the weight's, and at least float32.
            The layer's outputs keep their dtype.

    Returns:
        The module.

    Raises:
        TypeError: for another kind of module, a quantized or complex weight, or a bad `dtype`.
        ValueError: for a `block_size` below 2, a layer with one input, an Embedding with options
            that act on its table, or a weight that is lazy, sharded or already parametrized.

    Examples:
        >>> layer = se.rotation_adapter(nn.Linear(8, 2, bias=False), block_size=4)
        >>> sum(p.numel() for p in layer.parameters() if p.requires_grad)
        12
    """
    check_module(module)
    check_not_quantized(module, "weight")
    _check_kind(module)
    weight = plain_weight(module, "weight")
    if weight.is_complex():
        raise TypeError(f"the weight has dtype {weight.dtype}, and an adapter needs a real one")
    if not isinstance(block_size, int) or block_size < 2:
        raise ValueError(f"block_size is {block_size!r}: choose a whole number of at least 2")
    axis = 0 if is_conv1d(type(module)) else 1
    if weight.shape[axis] < 2:
        raise ValueError(
            "each output sees one input, which leaves nothing to rotate: skip this layer"
        )
    if dtype not in (None, *HALF, torch.float32, torch.float64):
        raise TypeError(f"dtype is {dtype!r}: choose a real one, such as torch.float32")
    dtype = dtype or torch.promote_types(weight.dtype, torch.float32)
    groups = getattr(module, "groups", 1)
    attach(module, "weight", RotationAdapter(weight, axis, groups, block_size, dtype))
    weight.requires_grad_(False)
    # An optimizer steps any parameter that has a gradient, even a frozen one.
    weight.grad = None
    return module
