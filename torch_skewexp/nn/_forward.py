"""What particular kinds of module do differently while they are parametrized."""

from collections.abc import Callable
from types import BuiltinFunctionType
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding, linear

from .._checks import mixed_by_autocast
from .._switch import MATRIX_FREE, ONCE_PER_FORWARD, ROTATE_INPUT, ROTATE_OUTPUT
from .._torch import private
from ._chart import Chart
from ._holder import Holder, holder_of, holders_of
from ._reading import in_scope, is_shared, once, scope, shared_blocks
from ._rotation import RotationAdapter, is_conv1d

CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)
TRANSPOSED = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)
# Below this width, a Linear never gains by turning its input in place of forming its weight.
_WIDE = 128
# The `forward` methods that we understand, by module and qualified name. None edits its weight.
_KNOWN_FORWARDS = {
    ("torch.nn.modules.linear", "Linear.forward"),
    ("transformers.pytorch_utils", "Conv1D.forward"),
    ("torch.nn.modules.sparse", "Embedding.forward"),
    ("torch.nn.modules.activation", "MultiheadAttention.forward"),
    *(("torch.nn.modules.rnn", f"{cell}Cell.forward") for cell in ("RNN", "GRU", "LSTM")),
}


def _origin(function: Any) -> tuple[str | None, str | None]:
    """Where a function was written. A wrapper can copy another's names, but not its globals."""
    module = getattr(function, "__globals__", {}).get("__name__")
    return module, getattr(function, "__qualname__", None)


@private.run_when_traced
def _is_unpatched(forward: Any) -> bool:
    """Whether this is a known `forward`, and nobody intercepts the functions that it calls."""
    return (
        _origin(forward) in _KNOWN_FORWARDS
        and isinstance(nn.functional.linear, BuiltinFunctionType)
        and _origin(nn.functional.embedding) == ("torch.nn.functional", "embedding")
        and not private.has_function_mode()
    )


def _read_only(forward: Callable[..., Any], layer: Any, *args: Any, **kwargs: Any) -> Any:
    """Spares a known `forward` the copy that `cached` makes for each other reader of a weight."""
    if torch.compiler.is_dynamo_compiling() or not scope.caches or not _is_unpatched(forward):
        return forward(layer, *args, **kwargs)
    outer, scope.reader = scope.reader, layer
    try:
        return forward(layer, *args, **kwargs)
    finally:
        scope.reader = outer


def _once(method: Callable[..., Any], module: Any, *args: Any, **kwargs: Any) -> Any:
    """Recurrent and attention modules read each weight several times in one call."""
    if torch.compiler.is_dynamo_compiling() or not ONCE_PER_FORWARD.taken():
        return method(module, *args, **kwargs)
    with once(getattr(module, "parametrizations", {}).values()):
        return _read_only(method, module, *args, **kwargs)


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
    if x.dim() == 0 or x.shape[-1] != width or x.device != stored.device or not _is_plain(stored):
        return False
    return x.dtype == stored.dtype or mixed_by_autocast(x, stored)


def _is_plain(stored: Tensor) -> bool:
    """A subclass, such as a sharded or a quantized tensor, may give `linear` its own meaning."""
    return type(stored) in (Tensor, nn.Parameter)


def _direct(layer: nn.Module) -> tuple[Any, Any]:
    """The holder of the weight, and our parametrization if nobody could tell that we bypass it."""
    holder = holder_of(layer, "weight")
    return holder, holder.direct() if isinstance(holder, Holder) else None


def _matrix_free(forward: Callable[..., Tensor], layer: Any, x: Tensor) -> Tensor | None:
    """The output of a square Linear, if that is cheaper to get without forming the weight."""
    holder, step = _direct(layer)
    if not isinstance(step, Chart) or is_shared(holder) or not _is_unpatched(forward):
        return None
    (stored,) = holder.originals()
    if _suits(x, stored, step.shape[-1]) and step.acts_on(x, stored):
        return step.linear(x, stored, layer.bias)
    return None


def _rotate_input(forward: Callable[..., Tensor], layer: Any, x: Tensor) -> Tensor | None:
    """The output of an adapted Linear or Conv1D, if its input is the cheaper one to rotate."""
    holder, step = _direct(layer)
    if not isinstance(step, RotationAdapter) or not _is_unpatched(forward):
        return None
    (stored,), is_transposed = holder.originals(), not isinstance(layer, nn.Linear)
    if step.axis != 1 - is_transposed or not _suits(x, stored, step.width):
        return None
    if not ROTATE_INPUT.taken(step.acts_on(x, stored)):
        return None
    if x.requires_grad and not step.generator.requires_grad:
        x = x.clone()  # A frozen Linear saves no input, so its caller may overwrite that.
    x = step.rotated(x, stored, shared_blocks(holder), True)
    return linear(x, stored.mT if is_transposed else stored, layer.bias)


def _linear(forward: Callable[..., Tensor], layer: Any, *args: Any, **kwargs: Any) -> Tensor:
    """The forward pass of a Linear, or of transformers' Conv1D, whose weight is transposed."""
    holder, y = holder_of(layer, "weight"), None
    first = None if holder is None else private.children(holder)["0"]
    if isinstance(first, RotationAdapter) and (x := _sole_input(args, kwargs)) is not None:
        y = _rotate_input(forward, layer, x)
    elif isinstance(first, Chart) and (first.shape[-1] >= _WIDE or MATRIX_FREE.forced):
        x = _sole_input(args, kwargs) if isinstance(layer, nn.Linear) else None
        y = None if x is None else _matrix_free(forward, layer, x)
    return _read_only(forward, layer, *args, **kwargs) if y is None else y


def _rotate_output(forward: Callable[..., Tensor], table: Any, ids: Tensor) -> Tensor | None:
    """The vectors of an adapted Embedding, rotated in the place of its whole table."""
    holder, step = _direct(table)
    if not isinstance(step, RotationAdapter) or not _is_unpatched(forward):
        return None
    (stored,), padding = holder.originals(), table.padding_idx
    if table.sparse or table.scale_grad_by_freq or not _is_plain(stored):
        return None
    if (padding is not None and padding < 0) or not ROTATE_OUTPUT.taken():
        return None
    vectors = step.rotated(embedding(ids, stored, padding), stored, shared_blocks(holder), False)
    if padding is None:
        return vectors
    return torch.where((ids == padding).unsqueeze(-1), vectors.detach(), vectors)


def _look_up(forward: Callable[..., Tensor], table: Any, *args: Any, **kwargs: Any) -> Tensor:
    if table.max_norm is not None:  # With this option, `forward` edits the weight that it reads.
        return forward(table, *args, **kwargs)
    ids = _sole_input(args, kwargs)
    vectors = None if ids is None else _rotate_output(forward, table, ids)
    return _read_only(forward, table, *args, **kwargs) if vectors is None else vectors


def members_for(plain: type[nn.Module]) -> dict[str, Any]:
    """Properties, and wrappers that are called as wrapper(the plain method, module, ...)."""
    if issubclass(plain, nn.RNNBase):
        return _RECURRENT
    if issubclass(plain, nn.RNNCellBase):
        return {"forward": _read_only}
    if issubclass(plain, nn.MultiheadAttention):
        return {"forward": _once}
    if issubclass(plain, nn.Linear) or is_conv1d(plain):
        return {"forward": _linear}
    if issubclass(plain, nn.Embedding):
        return {"forward": _look_up}
    return {"forward": _convolve} if issubclass(plain, CONVOLUTIONS) else {}
