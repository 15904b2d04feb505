"""What particular kinds of module do differently while they are parametrized."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding, linear

from .._checks import mixed_by_autocast
from .._switch import MATRIX_FREE, ONCE_PER_FORWARD, ROTATE_INPUT, ROTATE_OUTPUT
from .._torch import private
from ._chart import Chart
from ._holder import Holder, holder_of, holders_of
from ._reading import in_scope, is_shared, once, shared_blocks
from ._rotation import RotationAdapter, is_conv1d
from ._sharding import is_sharded

CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)
TRANSPOSED = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)
# Below this width, a Linear never gains by turning its input in place of forming its weight.
_WIDE = 128


def _once(method: Callable[..., Any], module: Any, *args: Any, **kwargs: Any) -> Any:
    """Recurrent and attention modules read each weight several times in one call."""
    if torch.compiler.is_dynamo_compiling() or not ONCE_PER_FORWARD.taken():
        return method(module, *args, **kwargs)
    with once(module.parametrizations.values()):
        return method(module, *args, **kwargs)


def _weight_list(rnn: Any) -> list[Tensor | None]:
    return [getattr(rnn, name, None) for name in getattr(rnn, private.WEIGHT_NAMES)]


def _nothing(*_: object) -> None:
    pass


def _pack_for_cudnn(_: object, rnn: Any) -> None:
    # cuDNN's packed weights last only while a scope keeps the computed ones.
    if any(map(in_scope, rnn.parametrizations.values())):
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


def _sole_input(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Tensor | None:
    """Anything unusual is left to the layer's own `forward`."""
    x = args[0] if len(args) == 1 and not kwargs else None
    return x if type(x) is Tensor and x.layout == torch.strided and not x.is_nested else None


def _suits(x: Tensor, stored: Tensor, width: int) -> bool:
    """A wrong input is left to the layer's own `forward` too, which has the errors for it."""
    if x.dim() == 0 or x.shape[-1] != width or x.device != stored.device or is_sharded(stored):
        return False
    return x.dtype == stored.dtype or mixed_by_autocast(x, stored)


def _direct(layer: nn.Module) -> tuple[Any, Any]:
    """The holder of the weight, and our parametrization if nobody could tell that we bypass it."""
    holder = holder_of(layer, "weight")
    return holder, holder.direct() if isinstance(holder, Holder) else None


def _linear(forward: Callable[..., Tensor], layer: Any, *args: Any, **kwargs: Any) -> Tensor:
    """Acts on the input, where that is cheaper than forming the weight."""
    holder, step = _direct(layer)
    if (
        isinstance(step, Chart)
        and (step.shape[-1] >= _WIDE or MATRIX_FREE.forced)
        and not is_shared(holder)
    ):
        x, (stored,) = _sole_input(args, kwargs), holder.originals()
        if x is not None and _suits(x, stored, step.shape[-1]) and step.acts_on(x, stored):
            return step.linear(x, stored, layer.bias)
    elif isinstance(step, RotationAdapter):
        x, (stored,) = _sole_input(args, kwargs), holder.originals()
        if (
            x is not None
            and _suits(x, stored, step.width)
            and ROTATE_INPUT.taken(step.acts_on(x, stored))
        ):
            x = step.rotated(x, stored, shared_blocks(holder), True)
            return linear(x, stored if step.axis == 1 else stored.mT, layer.bias)
    return forward(layer, *args, **kwargs)


def _look_up(forward: Callable[..., Tensor], table: Any, *args: Any, **kwargs: Any) -> Tensor:
    """An adapted Embedding rotates the vectors that it returns, and not its whole table."""
    (holder, step), ids = _direct(table), _sole_input(args, kwargs)
    if (
        not isinstance(step, RotationAdapter)
        or ids is None
        or is_sharded(holder.original)
        or not ROTATE_OUTPUT.taken()
    ):
        return forward(table, *args, **kwargs)
    stored, padding = holder.original, table.padding_idx
    vectors = step.rotated(embedding(ids, stored, padding), stored, shared_blocks(holder), False)
    if padding is None:
        return vectors
    return torch.where((ids == padding).unsqueeze(-1), vectors.detach(), vectors)


def members_for(plain: type[nn.Module]) -> dict[str, Any]:
    """Properties, and wrappers that are called as wrapper(the plain method, module, ...)."""
    if issubclass(plain, nn.RNNBase):
        return _RECURRENT
    if issubclass(plain, nn.MultiheadAttention):
        return {"forward": _once}
    owner = next(kind for kind in plain.__mro__ if "forward" in vars(kind))
    if owner is nn.Linear or (owner.__name__ == "Conv1D" and is_conv1d(owner)):
        return {"forward": _linear}
    if owner is nn.Embedding:
        return {"forward": _look_up}
    return {"forward": _convolve} if issubclass(plain, CONVOLUTIONS) else {}
