"""Wrappers of `forward` for the modules that have a shortcut.

Each is called as wrapper(the plain class's method, module, ...), and falls back to that method.
"""

from collections.abc import Callable
from types import BuiltinFunctionType
from typing import Any

import torch
from torch import Tensor, nn

from ..._compat.modules import children, grandchild
from ..._compat.tracing import has_function_mode, run_when_traced
from ..._switch import MATRIX_FREE, ONCE_PER_FORWARD
from .._orthogonal_map import OrthogonalMap
from .._rotation import RotationAdapter
from .._validation import is_conv1d
from . import matrix_free
from .reading import once, scope
from .requests import Cacheable

Method = Callable[..., Any]

# Below this width a Linear is never faster matrix-free, so it is spared the tests for that.
_MATRIX_FREE_MIN_N = 128
# These are the `forward` methods that we understand, by module and name. None edits its weight.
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


@run_when_traced
def _is_unpatched(forward: Any) -> bool:
    """Whether this is a known `forward`, and nobody intercepts the functions that it calls."""
    return (
        _origin(forward) in _KNOWN_FORWARDS
        and isinstance(nn.functional.linear, BuiltinFunctionType)
        and _origin(nn.functional.embedding) == ("torch.nn.functional", "embedding")
        and not has_function_mode()
    )


def _read_only(forward: Method, layer: Any, *args: Any, **kwargs: Any) -> Any:
    """Spares a known `forward` the copy that `cached` makes for each other reader of a weight."""
    if torch.compiler.is_dynamo_compiling() or not scope.caches or not _is_unpatched(forward):
        return forward(layer, *args, **kwargs)
    outer, scope.reader = scope.reader, layer
    try:
        return forward(layer, *args, **kwargs)
    finally:
        scope.reader = outer


def once_per_call(method: Method, module: Any, *args: Any, **kwargs: Any) -> Any:
    """Recurrent and attention modules read each weight several times in one call."""
    if torch.compiler.is_dynamo_compiling() or not ONCE_PER_FORWARD.taken():
        return method(module, *args, **kwargs)
    with once(getattr(module, "parametrizations", {}).values()):
        return _read_only(method, module, *args, **kwargs)


def _try(
    shortcut: Method, forward: Method, layer: Any, args: tuple[Any, ...], kwargs: dict[str, Any]
) -> Tensor | None:
    """Calls a function of matrix_free.py, if nobody could tell that the weight is bypassed."""
    x = args[0] if len(args) == 1 and not kwargs else None
    if type(x) is not Tensor or x.layout != torch.strided or x.is_nested:
        return None
    parametrized = grandchild(layer, "parametrizations", "weight")
    is_alone = isinstance(parametrized, Cacheable) and len(children(parametrized)) == 1
    step = parametrized.first_step() if is_alone else None
    if step is None or not _is_unpatched(forward):
        return None
    return shortcut(layer, parametrized, step, x)


def _first_step(layer: nn.Module) -> Any:
    parametrized = grandchild(layer, "parametrizations", "weight")
    return None if parametrized is None else children(parametrized)["0"]


def _linear(forward: Method, layer: Any, *args: Any, **kwargs: Any) -> Tensor:
    """For a Linear, or for transformers' Conv1D, which is never matrix-free."""
    step, y = _first_step(layer), None
    if isinstance(step, RotationAdapter):
        y = _try(matrix_free.adapted_linear, forward, layer, args, kwargs)
    elif isinstance(step, OrthogonalMap):
        is_large = step.shape[-1] >= _MATRIX_FREE_MIN_N or MATRIX_FREE.forced
        if is_large and isinstance(layer, nn.Linear):
            y = _try(matrix_free.square_linear, forward, layer, args, kwargs)
    return _read_only(forward, layer, *args, **kwargs) if y is None else y


def _embedding(forward: Method, table: Any, *args: Any, **kwargs: Any) -> Tensor:
    if table.max_norm is not None:  # With this option, `forward` edits the weight that it reads.
        return forward(table, *args, **kwargs)
    vectors = None
    if isinstance(_first_step(table), RotationAdapter):
        vectors = _try(matrix_free.adapted_embedding, forward, table, args, kwargs)
    return _read_only(forward, table, *args, **kwargs) if vectors is None else vectors


def forward_shortcut(plain: type[nn.Module]) -> Method | None:
    """The wrapper for this class of module, if it has one."""
    if issubclass(plain, (nn.RNNBase, nn.MultiheadAttention)):
        return once_per_call
    if issubclass(plain, nn.RNNCellBase):
        return _read_only
    if issubclass(plain, nn.Linear) or is_conv1d(plain):
        return _linear
    return _embedding if issubclass(plain, nn.Embedding) else None
