"""Reading a parametrized tensor, which may have been computed already."""

import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ..._compat.modules import parametrize_cache


class _Scope(threading.local):
    def __init__(self) -> None:
        # These are the open `cached` contexts, the outermost first.
        self.caches: list[Any] = []
        # Under `once`, this has each tensor's weight, and whether autograd was recording it.
        self.weights: dict[nn.Module, tuple[Tensor, bool] | None] = {}
        # This is the layer whose `forward` is running, if that is known never to edit a weight.
        self.reader: nn.Module | None = None


scope = _Scope()


def read_weight(layer: nn.Module, parametrized: nn.Module) -> Tensor:
    """The value of `parametrized()`, from wherever it is cheapest to get."""
    if torch.compiler.is_dynamo_compiling():
        return parametrized()
    kept, recording = scope.weights.get(parametrized), torch.is_grad_enabled()
    if kept is not None and (kept[1] or not recording):
        return kept[0]
    if (pytorchs := parametrize_cache()) is None:
        weight = _computed(parametrized, read_only=scope.reader is layer)
    elif id(parametrized) in pytorchs:
        weight = pytorchs[id(parametrized)][0]
    else:  # The module is kept alive in PyTorch's cache, so that no other one gets its id.
        weight = _computed(parametrized, read_only=False)
        pytorchs[id(parametrized)] = weight, parametrized
    if parametrized in scope.weights:
        scope.weights[parametrized] = weight, recording
    return weight


def _computed(parametrized: nn.Module, read_only: bool) -> Tensor:
    cache = cache_for(parametrized) if scope.caches else None
    weight = None if cache is None else cache.weight(parametrized, read_only)
    return parametrized() if weight is None else weight


def cache_for(parametrized: nn.Module) -> Any:
    """The `Cache` that serves this module now, or None."""
    if not torch.compiler.is_dynamo_compiling():
        for cache in scope.caches:
            if cache.serves(parametrized):
                return cache
    return None


def is_cached(parametrized: nn.Module) -> bool:
    """Whether the user has asked that this weight be computed once, for all its uses."""
    return cache_for(parametrized) is not None or parametrize_cache() is not None


def shared_blocks(adapter: nn.Module) -> Tensor | None:
    """The blocks of an adapter's rotation, if `cached` has them."""
    cache = cache_for(adapter)
    entry = None if cache is None else cache.entry(adapter)
    return None if entry is None else entry.read(entry.answers[0], copy=False)


@contextmanager
def once(modules: Iterable[nn.Module]) -> Iterator[None]:
    """A context in which this thread computes each of these parametrized tensors once."""
    new = {module: None for module in modules if module not in scope.weights}
    scope.weights.update(new)
    try:
        yield
    finally:
        for module in new:
            del scope.weights[module]


@contextmanager
def reading_as(weights: Mapping[Any, Tensor]) -> Iterator[None]:
    """A context in which this thread reads these tensors in the place of the parametrized ones."""
    with once(weights):
        scope.weights.update({module: (weight, True) for module, weight in weights.items()})
        yield


def is_computed_once(parametrized: nn.Module) -> bool:
    return not torch.compiler.is_dynamo_compiling() and parametrized in scope.weights


def forget(parametrized: nn.Module) -> None:
    """Drops what `once` has computed before the weight was assigned."""
    if is_computed_once(parametrized):
        scope.weights[parametrized] = None
