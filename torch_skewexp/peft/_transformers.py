"""Checks an adapter's marks when transformers loads it by itself. See Note [Marks].

Its `load_adapter`, `from_pretrained` and `pipeline` let PEFT make the layers, but then copy the
tensors with a loader of their own, which has no hooks. So a model that has one of our adapters
gets a wrapper of that loader. If transformers stops calling it, an adapter still loads and gives
the right outputs, and its marks are reported as unexpected keys.
"""

import inspect
from typing import Any

from torch import nn
from transformers.modeling_utils import load_state_dict

from ._format import check_marks, is_mark, require_marks
from ._names import RotationModule
from ._rotation import Rotation

_LOADER = "_load_pretrained_model"


def _check(model: nn.Module, arguments: dict[str, Any]) -> None:
    # Before 5.25, transformers also expects the keys of the other adapters of the same type.
    newest = list(getattr(model, "peft_config", [""]))[-1]
    keys = [key for key in arguments["expected_keys"] if newest in key.split(".")]
    modules = [model.get_submodule(key.rpartition(".")[0]) for key in keys]
    rotations = [module for module in modules if isinstance(module, RotationModule)]
    if not rotations:
        return
    state = arguments.get("state_dict")
    if state is None:
        files = arguments.get("checkpoint_files") or ()
        state = {key: value for file in files for key, value in load_state_dict(file).items()}
    marks = {key: value for key, value in state.items() if is_mark(key)}
    if isinstance(rotations[0], Rotation):
        require_marks(state)
        check_marks(marks)
    elif marks:
        raise ValueError(
            "these weights were saved with ExpOFTConfig, and OFTConfig would read them as "
            "generators of another map: load them with their own configuration"
        )


def _load(model: nn.Module, *args: Any, **kwargs: Any) -> Any:
    if kwargs.get("expected_keys"):
        _check(model, kwargs)
    result = getattr(type(model), _LOADER)(model, *args, **kwargs)
    for part in result if isinstance(result, tuple) else [result]:
        if isinstance(keys := getattr(part, "unexpected_keys", None), set):
            keys -= {key for key in keys if is_mark(key)}
    return result


def guard_loading(model: nn.Module) -> None:
    """The loader is a static method that is given the model, so the wrapper holds no state."""
    is_transformers = any(kind.__name__ == "PeftAdapterMixin" for kind in type(model).__mro__)
    if is_transformers and _takes_the_model_first(model):
        setattr(model, _LOADER, _load)


def _takes_the_model_first(model: nn.Module) -> bool:
    loader = inspect.getattr_static(type(model), _LOADER, None)
    if not isinstance(loader, staticmethod):
        return False
    return next(iter(inspect.signature(loader.__func__).parameters), None) == "model"


def stop_guarding(model: nn.Module) -> nn.Module:
    """A model with no adapters left must not need this package, even when it is pickled."""
    if vars(model).get(_LOADER) is _load:
        delattr(model, _LOADER)
    return model
