"""Layers that act on their input or output, and never form their weight.

Each function returns the layer's output, or None if the layer's own `forward` should run. That also
gets every input that is wrong, since it has the errors for them.
"""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding, linear

from ..._backends.policy import setting
from ..._compat.tracing import statically_true
from ..._functions.checks import mixed_by_autocast
from ..._math.layouts import LOWER
from ..._math.matrices import eye_like
from ..._ops.action import action
from ..._ops.costs import saving
from ..._ops.layouts import to_skew
from ..._switch import MATRIX_FREE, ROTATE_INPUT, ROTATE_OUTPUT
from .._orthogonal_map import OrthogonalMap
from .._rotation import RotationAdapter
from .reading import is_cached, shared_blocks
from .requests import Cacheable


def _is_plain(stored: Tensor) -> bool:
    """A subclass, such as a sharded or a quantized tensor, may give `linear` its own meaning."""
    return type(stored) in (Tensor, nn.Parameter)


def _suits(x: Tensor, stored: Tensor, width: int) -> bool:
    if x.dim() == 0 or x.shape[-1] != width or x.device != stored.device or not _is_plain(stored):
        return False
    return x.dtype == stored.dtype or mixed_by_autocast(x, stored)


def square_linear(
    layer: Any, parametrized: Cacheable, step: OrthogonalMap, x: Tensor
) -> Tensor | None:
    """base @ (exp(A) @ x) + bias, where `expm_multiply` is cheaper than the exponential."""
    (X,) = parametrized.originals()
    if not (step.is_square and len(step.matrices) == 2 and _suits(x, X, step.shape[-1])):
        return None
    if is_cached(parametrized) or setting.policy.forbids_host_sync(X):
        return None
    batch_size = math.prod(x.shape[:-1])
    if not statically_true(batch_size > 0):
        return None
    if not MATRIX_FREE.taken(statically_true(saving(X, 1, batch_size) > 0)):
        return None
    A = to_skew(step.as_tall(X), LOWER, False, setting.policy)
    columns = x.reshape(-1, x.shape[-1]).mT.to(A.dtype)
    if not A.requires_grad:  # A frozen Linear saves no input, so its caller may overwrite that.
        columns = columns.clone()
    rotated = action(A, columns, A.new_ones(1, dtype=A.real.dtype), setting.policy)
    base = step.base_in(X.dtype)[0].clone() if step.has_base else eye_like(X)
    # The last product is PyTorch's, and so follows autocast as the layer's own would.
    return linear(rotated.mT.to(X.dtype).reshape(x.shape), base, layer.bias)


def _input_is_cheaper(step: RotationAdapter, x: Tensor, weight: Tensor) -> bool:
    """In training it nearly always is, since the weight's gradient would be a whole product."""
    batch_size, outputs = math.prod(x.shape[:-1]), weight.shape[1 - step.axis]
    if torch.is_grad_enabled() and step.generator.requires_grad:
        size = step.block_size
        return not statically_true(3 * batch_size * size > (2 * size + batch_size) * outputs)
    return not statically_true(batch_size > outputs)


def adapted_linear(
    layer: Any, parametrized: Cacheable, step: RotationAdapter, x: Tensor
) -> Tensor | None:
    """The frozen Linear or Conv1D, on an input that has been rotated in the place of its weight."""
    (stored,), is_transposed = parametrized.originals(), not isinstance(layer, nn.Linear)
    if step.axis != (0 if is_transposed else 1) or not _suits(x, stored, step.width):
        return None
    if not ROTATE_INPUT.taken(_input_is_cheaper(step, x, stored)):
        return None
    if x.requires_grad and not step.generator.requires_grad:
        x = x.clone()  # A frozen Linear saves no input, so its caller may overwrite that.
    x = step.rotated(x, stored, shared_blocks(parametrized), transposed=True)
    return linear(x, stored.mT if is_transposed else stored, layer.bias)


def adapted_embedding(
    table: Any, parametrized: Cacheable, step: RotationAdapter, ids: Tensor
) -> Tensor | None:
    """The vectors of the frozen table, rotated in the place of the whole table."""
    (stored,), padding = parametrized.originals(), table.padding_idx
    if table.sparse or table.scale_grad_by_freq or not _is_plain(stored):
        return None
    if (padding is not None and padding < 0) or not ROTATE_OUTPUT.taken():
        return None
    vectors = step.rotated(embedding(ids, stored, padding), stored, shared_blocks(parametrized))
    if padding is None:
        return vectors
    return torch.where((ids == padding).unsqueeze(-1), vectors.detach(), vectors)
