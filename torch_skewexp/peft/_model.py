"""The tuner that puts our layers into a model, and the mark on the files that it saves."""

import warnings
from typing import Any

import torch
from torch import Tensor, nn

from ..nn._rotation import is_conv1d
from . import _names
from ._config import ExpOFTConfig, PeftType
from ._layers import EXACT, TransposedLinear

FORMAT = 1
# Resuming a Trainer reads the tensors and not the configuration. PEFT's own OFT refuses any file
# with ".oft_r." in a key, so with this one it cannot take our generators for Cayley's.
MARK = "torch_skewexp.oft_r.format"


class ExpOFTModel(_names.OFTModel):
    @staticmethod
    def _create_new_module(config: Any, name: str, target: Any, **options: Any) -> nn.Module:
        base = target.get_base_layer() if isinstance(target, _names.BaseTunerLayer) else target
        kind: Any = (
            TransposedLinear if is_conv1d(type(base)) else EXACT.get(_names.layer_class(base))
        )
        if kind is None:
            raise TypeError(
                f"ExpOFTConfig cannot adapt {type(base).__name__}: target only Linear, Conv2d, "
                "Embedding and Conv1D layers"
            )
        options["fan_in_fan_out"] = kind is TransposedLinear
        return kind(target, name, config=config, **options)

    @classmethod
    def _get_adapter_state_dict(cls, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        return super()._get_adapter_state_dict(*args, **kwargs) | {MARK: torch.tensor([FORMAT])}

    @classmethod
    def _remap_adapter_state_dict_for_load(
        cls, model: nn.Module, config: Any, adapter_name: str, state_dict: dict[str, Tensor]
    ) -> dict[str, Tensor]:
        marks = [key for key in state_dict if key.endswith(MARK)]
        if not marks:
            warnings.warn(
                "these weights were not saved with ExpOFTConfig, and are read as generators of the "
                "exponential. If OFTConfig trained them, load them with that to keep their outputs",
                stacklevel=2,
            )
        elif (version := int(state_dict[marks[0]])) > FORMAT:
            raise ValueError(
                f"the adapter was saved in format {version}, and this release reads up to "
                f"{FORMAT}: upgrade torch_skewexp"
            )
        state_dict = {key: value for key, value in state_dict.items() if key not in marks}
        return super()._remap_adapter_state_dict_for_load(model, config, adapter_name, state_dict)


def register() -> None:
    """As `peft.register_peft_method`, which takes only the types in PEFT's own list."""
    kind = PeftType.TORCH_SKEWEXP_OFT
    _names.CONFIGS[kind], _names.TUNERS[kind] = ExpOFTConfig, ExpOFTModel
    _names.PREFIXES[kind] = ExpOFTModel.prefix
