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


def _how_it_is_made(first: Any) -> dict[str, Any]:
    """The arguments that give the same tensors another meaning, and that no shape would show."""
    if kind := getattr(first, "orthogonal_map", None):  # This is one of PyTorch's maps.
        return {"orthogonal_map": kind.name}
    if hasattr(first, "by_columns"):
        return {"orthogonal_map": "matrix_exp", "blocks_dim": int(first.by_columns)}
    return {"block_size": first.block_size} if hasattr(first, "block_size") else {}


def recorded_save(
    save: Callable[..., None], module: nn.Module, state: Any, prefix: str, *rest: Any
) -> None:
    """The record goes in the state dict's `_metadata`. A key would stop PyTorch's layer."""
    save(module, state, prefix, *rest)
    metadata = getattr(state, "_metadata", {}).get(prefix[:-1], {})
    for name, parametrized in parametrized_tensors(module).items():
        metadata[f"torch_skewexp.{name}"] = _how_it_is_made(parametrized[0])


def screened_load(
    load: Callable[..., None],
    module: nn.Module,
    state: dict[str, Any],
    prefix: str,
    metadata: dict[str, Any],
    *rest: Any,
) -> None:
    for name, parametrized in parametrized_tensors(module).items():
        key, own = f"{prefix}parametrizations.{name}.", _how_it_is_made(parametrized[0])
        for option, saved in metadata.get(f"torch_skewexp.{name}", {}).items():
            if own.get(option, saved) != saved and key + "original" in state:
                raise ValueError(
                    f"{prefix}{name} was saved with {option}={saved!r}, and this layer has "
                    f"{own[option]!r}: wrap the layer with {option}={saved!r}"
                )
        version = state.get(key + "0.format")
        if version is None:
            if adopt := getattr(parametrized[0], "adopt", None):
                adopt(state, key)
        elif not version.is_meta and version > FORMAT:
            raise ValueError(
                f"{prefix}{name} was saved in format {int(version)}, and this release reads up to "
                f"{FORMAT}: upgrade torch_skewexp"
            )
    load(module, state, prefix, metadata, *rest)
