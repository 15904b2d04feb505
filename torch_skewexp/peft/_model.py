"""The tuner that puts our layers into a model, and saves and loads their adapters."""

from typing import Any

from torch import Tensor, nn

from ..nn._kinds import is_conv1d
from . import _names, _transformers
from ._config import ExpOFTConfig, PeftType
from ._format import check_marks, is_mark, new_marks
from ._layers import Exact, TransposedLinear, make_exact
from ._rotation import Rotation


def _layers_with(model: nn.Module, adapter_name: str) -> list[Any]:
    return [
        layer
        for layer in model.modules()
        if isinstance(layer, Exact) and isinstance(layer.rotation(adapter_name), Rotation)
    ]


class ExpOFTModel(_names.OFTModel):
    def __init__(self, model: nn.Module, *args: Any, **kwargs: Any) -> None:
        super().__init__(model, *args, **kwargs)
        _transformers.guard_loading(model)

    def _create_and_replace(
        self, config: Any, adapter_name: str, target: Any, *args: Any, **kwargs: Any
    ) -> None:
        # PEFT adds an adapter to any OFT layer that is there, and one of its own may have made it.
        if isinstance(target, _names.OFTModel.tuner_layer_cls):
            make_exact(target)
        super()._create_and_replace(config, adapter_name, target, *args, **kwargs)

    @staticmethod
    def _create_new_module(config: Any, name: str, target: Any, **options: Any) -> nn.Module:
        base = target.get_base_layer() if isinstance(target, _names.BaseTunerLayer) else target
        options["fan_in_fan_out"] = is_conv1d(type(base))
        if options["fan_in_fan_out"]:
            return TransposedLinear(target, name, config=config, **options)
        # PEFT chooses the kind of layer, or refuses the target in its own words.
        layer = _names.OFTModel._create_new_module(config, name, target, **options)
        make_exact(layer)
        layer.adopt(name, config)
        return layer

    def _cast_adapter_dtype(self, adapter_name: str, autocast_adapter_dtype: bool = True) -> None:
        super()._cast_adapter_dtype(adapter_name, autocast_adapter_dtype)
        if not autocast_adapter_dtype:
            for layer in _layers_with(self.model, adapter_name):
                layer.rotation(adapter_name).follows_layer_dtype = True
                layer._move_adapter_to_device_of_base_layer(adapter_name)

    def merge_and_unload(self, *args: Any, **kwargs: Any) -> nn.Module:
        return _transformers.stop_guarding(super().merge_and_unload(*args, **kwargs))

    def unload(self) -> nn.Module:
        return _transformers.stop_guarding(super().unload())

    @classmethod
    def _get_adapter_state_dict(
        cls, model: nn.Module, config: Any, adapter_name: str, *args: Any, **kwargs: Any
    ) -> dict[str, Tensor]:
        """See Note [Marks]."""
        state = super()._get_adapter_state_dict(model, config, adapter_name, *args, **kwargs)
        layers = _layers_with(model, adapter_name)
        return state | new_marks(any(isinstance(layer, TransposedLinear) for layer in layers))

    @classmethod
    def _remap_adapter_state_dict_for_load(
        cls, model: nn.Module, config: Any, adapter_name: str, state_dict: dict[str, Tensor]
    ) -> dict[str, Tensor]:
        check_marks({key: value for key, value in state_dict.items() if is_mark(key)})
        state_dict = {key: value for key, value in state_dict.items() if not is_mark(key)}
        return super()._remap_adapter_state_dict_for_load(model, config, adapter_name, state_dict)


def register() -> None:
    """As `peft.register_peft_method`, which takes only the types in PEFT's own list."""
    kind = PeftType.TORCH_SKEWEXP_OFT
    _names.CONFIGS[kind], _names.TUNERS[kind] = ExpOFTConfig, ExpOFTModel
    _names.PREFIXES[kind] = ExpOFTModel.prefix


def unregister() -> None:
    for table in (_names.CONFIGS, _names.TUNERS, _names.PREFIXES):
        table.pop(PeftType.TORCH_SKEWEXP_OFT, None)
