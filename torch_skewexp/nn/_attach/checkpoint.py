"""The format of a layer's state, and what a layer does with one before any of it is copied in."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ..._compat.tracing import is_traced
from .parametrized_tensor import parametrized_tensors

FORMAT = 1


def stamp(parametrization: nn.Module, like: Tensor) -> None:
    """Marks a state as ours, in the format that docs/checkpoints.md describes."""
    parametrization.register_buffer("format", torch.tensor(FORMAT, device=like.device))
    parametrization.register_state_dict_post_hook(_restamp)


def _restamp(_: nn.Module, state: dict[str, Any], prefix: str, metadata: object) -> None:
    """`to_empty` leaves anything in the buffer, and an average of it may round down."""
    version = state[prefix + "format"]
    if not is_traced([version]) and version != FORMAT:
        state[prefix + "format"] = torch.full_like(version, FORMAT)


def screened_load(
    load: Callable[..., None], module: nn.Module, state: dict[str, Any], prefix: str, *rest: Any
) -> None:
    for name, parametrized in parametrized_tensors(module).items():
        key = f"{prefix}parametrizations.{name}."
        version = state.get(key + "0.format")
        if version is None:
            if adopt := getattr(parametrized[0], "adopt", None):
                adopt(state, key)
        elif not version.is_meta and version > FORMAT:
            raise ValueError(
                f"{prefix}{name} was saved in format {int(version)}, and this release reads up to "
                f"{FORMAT}: upgrade torch_skewexp"
            )
    load(module, state, prefix, *rest)
