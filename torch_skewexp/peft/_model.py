"""The tuner that puts our layers into a model, and saves and loads their adapters."""

import copy
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor, nn

from .._compat.modules import children, own_tensors
from ..nn._validation import is_conv1d
from . import _names, _transformers
from ._format import ExpOFTConfig, PeftType, check_marks, is_mark, new_marks, require_marks
from ._layers import Exact, TransposedLinear, make_exact
from ._merging import check_mergeable
from ._rotation import Rotation

_PREFIX = "base_model.model."


def _layers_with(model: nn.Module, adapter_name: str) -> list[Any]:
    return [
        layer
        for layer in model.modules()
        if isinstance(layer, Exact) and isinstance(layer.rotation(adapter_name), Rotation)
    ]


def _find_shared_weights(model: nn.Module, is_merging: bool = False) -> None:
    """Tells each layer whether writing to its weight would change another part of the model."""

    def memory(tensor: Tensor) -> object:
        is_plain = type(tensor) is nn.Parameter and not tensor.is_meta
        return (
            (tensor.device, tensor.untyped_storage().data_ptr(), tensor.storage_offset())
            if is_plain
            else id(tensor)
        )

    modules = list(model.modules())
    uses = Counter(id(child) for module in modules for child in children(module).values())
    tables = [own_tensors(module)[0].values() for module in modules]
    holders = Counter(memory(tensor) for table in tables for tensor in table if tensor is not None)
    layer: Any
    for layer in (module for module in modules if isinstance(module, Exact)):
        if is_merging and uses[id(layer.base_layer)] > 1:  # It is also called with no adapter.
            layer.base_layer = copy.deepcopy(layer.base_layer)
        elif (stored := own_tensors(layer.get_base_layer())[0].get("weight")) is not None:
            layer.shares_weight = holders[memory(stored)] > 1


class ExpOFTModel(_names.OFTModel):
    def __init__(self, model: nn.Module, *args: Any, **kwargs: Any) -> None:
        super().__init__(model, *args, **kwargs)
        _transformers.guard_loading(model)

    def inject_adapter(
        self, model: nn.Module, adapter_name: str, *args: Any, **kwargs: Any
    ) -> None:
        """PEFT adapts one layer after another, so a refusal must undo what has been done."""
        modules = [(module, type(module), dict(children(module))) for module in model.modules()]
        parameters = [(parameter, parameter.requires_grad) for parameter in model.parameters()]
        try:
            super().inject_adapter(model, adapter_name, *args, **kwargs)
        except Exception:
            for module, kind, submodules in modules:
                module.__class__ = kind
                children(module).clear()
                children(module).update(submodules)
                if isinstance(module, _names.OFTModel.tuner_layer_cls):
                    module.r.pop(adapter_name, None), module.oft_block_size.pop(adapter_name, None)
            for parameter, requires_grad in parameters:
                parameter.requires_grad_(requires_grad)
            getattr(model, "peft_config", {}).pop(adapter_name, None)
            raise
        _find_shared_weights(model)

    def _create_and_replace(
        self, config: Any, adapter_name: str, target: Any, name: str, parent: Any, **options: Any
    ) -> None:
        # PEFT adds an adapter to any OFT layer that is there, and one of its own may have made it.
        if isinstance(target, _names.OFTModel.tuner_layer_cls):
            make_exact(target)
        super()._create_and_replace(config, adapter_name, target, name, parent, **options)
        rotation = getattr(parent, name).rotation(adapter_name)
        if rotation.block_size == 1 and not getattr(config, "was_saved", True):
            raise ValueError(
                f"{options['current_key']} has {rotation.in_features} inputs, which this "
                "configuration splits into blocks of 1, with nothing to train: put it in "
                "exclude_modules, or choose blocks that divide its inputs, such as "
                f"oft_block_size={rotation.in_features}"
            )

    @staticmethod
    def _create_new_module(config: Any, name: str, target: Any, **options: Any) -> nn.Module:
        base = target.get_base_layer() if isinstance(target, _names.BaseTunerLayer) else target
        options["fan_in_fan_out"] = is_conv1d(type(base))
        if options["fan_in_fan_out"]:
            layer = TransposedLinear(target, name, config=config, **options)
        else:
            # PEFT chooses the kind of layer, or refuses the target in its own words.
            layer = _names.OFTModel._create_new_module(config, name, target, **options)
            make_exact(layer)
            Rotation.out_of(layer.rotation(name), config.module_dropout)
        for module in set(layer.modules()) - set(target.modules()):
            module.training = target.training
        return layer

    @contextmanager
    def _enable_peft_forward_hooks(self, *args: Any, **kwargs: Any) -> Iterator[None]:
        if kwargs.get("adapter_names") is not None:
            raise ValueError(
                "ExpOFTConfig does not support adapter_names, which mixes adapters in one batch: "
                "split the batch, and run each part under set_adapter or disable_adapter"
            )
        yield

    def _prepare_merging(self, adapter_names: list[str] | None) -> None:
        """Every layer is checked before any is changed."""
        for label, layer in self.model.named_modules():
            if isinstance(layer, Exact):
                check_mergeable(layer, adapter_names or layer.active_adapters, label)  # type: ignore[attr-defined]
        _find_shared_weights(self.model, is_merging=True)

    def merge_adapter(self, adapter_names: Any = None, safe_merge: bool = False) -> None:
        self._prepare_merging(adapter_names)
        super().merge_adapter(adapter_names, safe_merge)

    def _cast_adapter_dtype(self, adapter_name: str, autocast_adapter_dtype: bool = True) -> None:
        super()._cast_adapter_dtype(adapter_name, autocast_adapter_dtype)
        if not autocast_adapter_dtype:
            for layer in _layers_with(self.model, adapter_name):
                layer.rotation(adapter_name).follows_layer_dtype = True
                layer._move_adapter_to_device_of_base_layer(adapter_name)

    def merge_and_unload(
        self, progressbar: bool = False, safe_merge: bool = False, adapter_names: Any = None
    ) -> nn.Module:
        self._prepare_merging(adapter_names)
        merged = super().merge_and_unload(progressbar, safe_merge, adapter_names)
        return _transformers.stop_guarding(merged)

    def unload(self) -> nn.Module:
        return _transformers.stop_guarding(super().unload())

    @classmethod
    def _get_adapter_state_dict(
        cls, model: nn.Module, config: Any, adapter_name: str, *args: Any, **kwargs: Any
    ) -> dict[str, Tensor]:
        """See Note [Marks]."""
        state = super()._get_adapter_state_dict(model, config, adapter_name, *args, **kwargs)
        layers = _layers_with(model, adapter_name)
        has_conv1d = any(isinstance(layer, TransposedLinear) for layer in layers)
        prefix = _PREFIX if any(key.startswith(_PREFIX) for key in state) else ""
        return state | new_marks(has_conv1d, prefix)

    @classmethod
    def _remap_adapter_state_dict_for_load(
        cls, model: nn.Module, config: Any, adapter_name: str, state_dict: dict[str, Tensor]
    ) -> dict[str, Tensor]:
        require_marks(state_dict)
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
