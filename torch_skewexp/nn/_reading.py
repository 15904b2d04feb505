"""Reading a parametrized tensor, and scopes in which that computes it only once."""

import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from .._torch import private
from ._holder import Holder


class _Scope(threading.local):
    def __init__(self) -> None:
        self.caches: list[Any] = []  # of `cached`, the outermost first
        # For each holder under `once`: its weight, and whether autograd was recording.
        self.weights: dict[nn.Module, tuple[Tensor, bool] | None] = {}
        # The layer whose `forward` is running, if that is known never to edit a weight.
        self.reader: nn.Module | None = None


scope = _Scope()


@contextmanager
def once(holders: Iterable[nn.Module]) -> Iterator[None]:
    """A context in which this thread computes the weight of each of these holders once."""
    new = {holder: None for holder in holders if holder not in scope.weights}
    scope.weights.update(new)
    try:
        yield
    finally:
        for holder in new:
            del scope.weights[holder]


def in_scope(holder: nn.Module) -> bool:
    return not torch.compiler.is_dynamo_compiling() and holder in scope.weights


def forget(holder: nn.Module) -> None:
    """Drops what was computed before the weight was assigned."""
    if in_scope(holder):
        scope.weights[holder] = None


def read(layer: nn.Module, holder: nn.Module) -> Tensor:
    if not in_scope(holder):
        return _computed(layer, holder)
    kept, recording = scope.weights[holder], torch.is_grad_enabled()
    if kept is None or (recording and not kept[1]):
        kept = scope.weights[holder] = _computed(layer, holder), recording
    return kept[0]


def cache_for(holder: nn.Module) -> Any:
    """The `Cache` that serves this holder now, if any does."""
    if not torch.compiler.is_dynamo_compiling():
        for cache in scope.caches:
            if cache.serves(holder):
                return cache
    return None


def is_shared(holder: nn.Module) -> bool:
    """Whether the user has asked that this weight be computed once, for all its uses."""
    return cache_for(holder) is not None or private.parametrize_cache() is not None


def shared_blocks(holder: nn.Module) -> Tensor | None:
    """The blocks of an adapter's rotation, if `cached` has them."""
    cache = cache_for(holder)
    entry = None if cache is None else cache.entry(holder)
    return None if entry is None else entry.answers[0]


def _computed(layer: nn.Module, holder: nn.Module) -> Tensor:
    """The weight, by way of `cached` or of `parametrize.cached()` if one is on."""
    if (theirs := private.parametrize_cache()) is not None:
        if id(holder) not in theirs:
            # The holder is kept alive there, so that no other module gets its id.
            theirs[id(holder)] = _from_cached(holder, False), holder
        return theirs[id(holder)][0]
    return _from_cached(holder, not torch.compiler.is_dynamo_compiling() and scope.reader is layer)


def _from_cached(holder: nn.Module, read_only: bool) -> Tensor:
    cache = cache_for(holder)
    if cache is not None and (weight := cache.weight(holder, read_only)) is not None:
        return weight
    return holder.computed() if isinstance(holder, Holder) else holder()
