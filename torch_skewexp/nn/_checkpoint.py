"""What a layer does with a checkpoint before any of it is copied in."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .._torch import private
from ._holder import override, parametrizations_of

FORMAT = 1


def stamp(parametrization: nn.Module, like: Tensor) -> None:
    """Marks a state as ours, in the format that docs/checkpoints.md describes."""
    parametrization.register_buffer("format", torch.tensor(FORMAT, device=like.device))


def screen_checkpoints(module: nn.Module) -> None:
    override(module, private.LOAD_STATE, _load)


def _load(
    load: Callable[..., None], module: nn.Module, state: dict[str, Any], prefix: str, *rest: Any
) -> None:
    for name, parametrization in parametrizations_of(module).items():
        key = f"{prefix}parametrizations.{name}."
        version = state.get(key + "0.format")
        if version is None:
            if hasattr(parametrization, "adopt"):
                parametrization.adopt(state, key)
        elif not version.is_meta and version > FORMAT:
            raise ValueError(
                f"{prefix}{name} was saved in format {int(version)}, and this release reads up to "
                f"{FORMAT}: upgrade torch_skewexp"
            )
    load(module, state, prefix, *rest)
