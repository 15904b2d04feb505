"""A parameter as a batch of orthonormal matrices: its checks, and the value that a step moves."""

import math
from typing import Any

import torch
from torch import Tensor

from .._compat.precision import full_precision
from .._compat.sharding import shards_like, whole
from .._functions.checks import FULL
from .._math.matrices import HALF, defect_of, working
from .._ops.polar import nearest

State = dict[str, Any]

_PLAIN_GROUP = 'put it in a group with "orthogonal": False'


def matrix_shape(shape: torch.Size, flatten: bool) -> tuple[int, int, int]:
    """The number of matrices in a parameter of this shape, and their rows and columns."""
    if flatten:
        return 1, shape[0], shape[1:].numel()
    return shape[:-2].numel(), shape[-2], shape[-1]


def as_tall(matrices: Tensor, shape: tuple[int, int, int]) -> Tensor:
    """A batch of wide matrices as their transposes. This is its own inverse."""
    return matrices.mT if shape[1] < shape[2] else matrices


def check_kind(weight: Tensor, name: str) -> None:
    if weight.dtype not in (*FULL, *HALF) or weight.layout != torch.strided:
        raise TypeError(
            f"{name} has dtype {weight.dtype} and layout {weight.layout}, and cannot be kept "
            f"orthogonal: make it a dense floating-point or complex tensor, or {_PLAIN_GROUP}"
        )
    if weight.dim() < 2:
        raise ValueError(
            f"{name} has shape {tuple(weight.shape)}, and only matrices can be orthogonal: "
            f"{_PLAIN_GROUP}"
        )


def check_state(weight: Tensor, state: State, name: str) -> None:
    for key, value in state.items():
        if key != "step" and value.shape != weight.shape:
            raise ValueError(
                f"{name} has shape {tuple(weight.shape)}, and its {key} has {tuple(value.shape)}: "
                "list the parameters in the order that they had when the state was saved"
            )


def current_value(weight: Tensor, state: State) -> Tensor:
    """The weight, or for half precision its float32 copy, brought up to date."""
    if weight.dtype not in HALF:
        return weight
    master = state.get("master")
    if master is None:
        return weight.float()
    # Where the copy no longer rounds to the weight, someone else has written the weight.
    return master.where(master.to(weight.dtype) == weight, weight)


def store(value: Tensor, weight: Tensor, state: State) -> None:
    """Writes a whole new value to the weight, and to its copy if it has one."""
    value = shards_like(weight, value.reshape(weight.shape))
    weight.copy_(value)
    if "master" in state:
        state["master"].copy_(value)


@full_precision
def starting_value(weight: Tensor, state: State, flatten: bool, name: str) -> Tensor | None:
    """The nearest orthogonal value, or None if a run may resume from the weight as it is."""
    shape = matrix_shape(weight.shape, flatten)
    W = as_tall(whole(current_value(weight, state)).reshape(shape), shape)
    defect = defect_of(W).abs().max().item()
    if state and defect <= 20 * torch.finfo(W.dtype).eps * math.sqrt(W.shape[-2]):
        return None
    try:
        if math.isfinite(defect):
            return as_tall(nearest(W)[0], shape)
    except ValueError:
        pass
    as_batch = weight.dim() > 2 and not flatten
    raise ValueError(
        f"{name}, of shape {tuple(weight.shape)}, is not orthogonal"
        f"{' in its last two dimensions' if as_batch else ''}: max |W'W - I| is {defect:.2g}. "
        f"Initialize it with torch.nn.init.orthogonal_, or {_PLAIN_GROUP}. For a convolution's "
        'kernel, or any tensor that is one matrix, give its group "flatten": True'
    )


def prepare_state(weight: Tensor, state: State) -> None:
    """Starts the state of an orthogonal weight, or fits one that was loaded to the weight."""
    dtype = working(weight.new_empty(0)).dtype
    state["step"] = torch.as_tensor(state.get("step", 0), dtype=torch.float32, device="cpu")
    if weight.dtype not in HALF:
        state.pop("master", None)
    elif "master" not in state:
        state["master"] = weight.detach()
    for key, value in state.items():
        if key != "step":
            state[key] = value.to(weight.device, dtype).contiguous()
