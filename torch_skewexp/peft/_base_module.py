"""The module beneath an adapter: what it is, and how to run it on another weight."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from .._compat.modules import own_tensors
from ..nn._validation import is_conv1d

_PLAIN_FORWARDS = (nn.Linear.forward, nn.Embedding.forward)


def has_plain_forward(module: nn.Module) -> bool:
    kind: Any = parametrize.type_before_parametrizations(module)
    if is_conv1d(kind):
        return kind.forward.__qualname__ == "Conv1D.forward"
    return kind.forward in _PLAIN_FORWARDS


def is_quantized(layer: Any, module: nn.Module) -> bool:
    """PEFT does not know every quantizer, such as those for float8."""
    stored = own_tensors(module)[0].get("weight")
    return layer.quantization_backend is not None or (stored is not None and stored.itemsize == 1)


@contextmanager
def _view_of(module: nn.Module, kind: type[nn.Module], **own: Any) -> Iterator[Any]:
    """A module that shares all its state with this one, but for a few attributes.

    Any other attribute that is set or deleted on the view, such as a cache, reaches the module.
    """
    view, before = object.__new__(kind), vars(module) | own
    vars(view).update(before)
    try:
        yield view
    finally:
        for name, value in vars(view).items():
            if name not in own and (name not in before or before[name] is not value):
                vars(module)[name] = value
        for name in before.keys() - vars(view).keys():
            vars(module).pop(name, None)
        vars(view).pop("forward", None)  # This cycle would keep the view alive.


def call_with_weight(
    module: Any, change: Callable[[Tensor], Tensor], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Any:
    """module(*args, **kwargs), with change(weight) in the place of its weight.

    The weight is read after the module's hooks have run, since they may load or compute it. The
    module keeps its own weight, since another thread may be calling it.
    """
    offloading = vars(module).get("_hf_hook")  # Accelerate patches `forward` to call this hook.
    if torch.compiler.is_dynamo_compiling() or ("forward" in vars(module) and offloading is None):
        return torch.func.functional_call(module, {"weight": change(module.weight)}, args, kwargs)
    kind: Any = parametrize.type_before_parametrizations(module)

    def forward(*args: Any, **kwargs: Any) -> Any:
        if offloading is not None:
            args, kwargs = offloading.pre_forward(module, *args, **kwargs)
        others = set(getattr(module, "parametrizations", ())) - {"weight"}
        computed = {name: getattr(outer, name) for name in others}
        computed["weight"] = change(outer.weight)
        with _view_of(outer, kind, **computed) as inner:
            output = kind.forward(inner, *args, **kwargs)
        return output if offloading is None else offloading.post_forward(module, output)

    with _view_of(module, type(module), forward=forward) as outer:
        return outer(*args, **kwargs)
