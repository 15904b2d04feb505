"""What particular kinds of module do differently while they are parametrized."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import mixed_by_autocast
from .._torch import private
from ._chart import Chart
from ._holder import holders_of
from ._reading import in_scope, is_shared, once

CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)
TRANSPOSED = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)
_WIDE = 128  # a narrower Linear never gains by acting on its rows, and need not ask


def _once(method: Callable[..., Any], module: Any, *args: Any, **kwargs: Any) -> Any:
    """Recurrent and attention modules read each weight several times in one call."""
    if torch.compiler.is_dynamo_compiling():
        return method(module, *args, **kwargs)
    with once(module.parametrizations.values()):
        return method(module, *args, **kwargs)


def _weight_list(rnn: Any) -> list[Tensor | None]:
    return [getattr(rnn, name, None) for name in getattr(rnn, private.WEIGHT_NAMES)]


def _nothing(*_: object) -> None:
    pass


def _pack_for_cudnn(_: object, rnn: Any) -> None:
    if any(map(in_scope, rnn.parametrizations.values())):  # or the packed weights would be lost
        rnn.flatten_parameters()


def _restore(method: Callable[..., None], rnn: Any, state: dict[str, Any]) -> None:
    """A copy is made with no names in its list, so that making it computes no weight."""
    method(rnn, state | {private.WEIGHT_NAMES: []})
    setattr(rnn, private.WEIGHT_NAMES, state[private.WEIGHT_NAMES])


# PyTorch keeps a recurrent module's weights in a list between calls. Computed ones would there be
# shared by threads, and hold on to their graph. So the list is made whenever it is read.
_RECURRENT = {
    "forward": _once,
    "flatten_parameters": _once,
    "__setstate__": _restore,
    private.WEIGHT_LIST: property(_weight_list, _nothing),
    private.LIST_WEIGHTS: _nothing,
    private.RELIST_WEIGHTS: _pack_for_cudnn,
}


def _convolve(forward: Callable[..., Tensor], conv: Any, *args: Any, **kwargs: Any) -> Tensor:
    holder = holders_of(conv).get("weight")
    if holder is not None and hasattr(holder[0], "check_image"):
        holder[0].check_image(args[0] if args else next(iter(kwargs.values())))  # type: ignore[operator]
    return forward(conv, *args, **kwargs)


def _suits(x: object, stored: Tensor) -> bool:
    """Anything unusual or wrong is left to PyTorch's `linear`."""
    if type(x) is not Tensor or x.dim() == 0 or x.layout != torch.strided or x.is_nested:
        return False
    return x.device == stored.device and (x.dtype == stored.dtype or mixed_by_autocast(x, stored))


def _linear(forward: Callable[..., Tensor], layer: Any, *args: Any, **kwargs: Any) -> Tensor:
    """Acts on the input, where that is cheaper than forming the weight and nobody could tell."""
    holder = holders_of(layer).get("weight") if layer.in_features >= _WIDE else None
    if holder is not None and len(args) == 1 and not kwargs:
        step, (x,) = holder.direct(), args
        if isinstance(step, Chart) and not is_shared(holder):
            (stored,) = holder.originals()
            if _suits(x, stored) and step.acts_on(x, stored):
                return step.linear(x, stored, layer.bias)
    return forward(layer, *args, **kwargs)


def members_for(plain: type[nn.Module]) -> dict[str, Any]:
    """Properties, and wrappers that are called as wrapper(the plain method, module, ...)."""
    if issubclass(plain, nn.RNNBase):
        return _RECURRENT
    if issubclass(plain, nn.MultiheadAttention):
        return {"forward": _once}
    if plain.forward is nn.Linear.forward:
        return {"forward": _linear}
    return {"forward": _convolve} if issubclass(plain, CONVOLUTIONS) else {}
