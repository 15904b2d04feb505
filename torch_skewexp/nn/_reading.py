"""Reading a parametrized tensor, and scopes in which that computes it only once."""

import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn

from .._torch import private


class _Scope(threading.local):
    """For each holder in a scope of this thread: its weight, and whether autograd was recording."""

    def __init__(self) -> None:
        self.weights: dict[nn.Module, tuple[Tensor, bool] | None] = {}


_scope = _Scope()


@contextmanager
def once(holders: Iterable[nn.Module]) -> Iterator[None]:
    """A context in which this thread computes the weight of each of these holders once."""
    new = {holder: None for holder in holders if holder not in _scope.weights}
    _scope.weights.update(new)
    try:
        yield
    finally:
        for holder in new:
            del _scope.weights[holder]


def in_scope(holder: nn.Module) -> bool:
    return not torch.compiler.is_dynamo_compiling() and holder in _scope.weights


def forget(holder: nn.Module) -> None:
    """Drops what was computed before the weight was assigned."""
    if in_scope(holder):
        _scope.weights[holder] = None


def read(holder: nn.Module) -> Tensor:
    if not in_scope(holder):
        return _computed(holder)
    kept, recording = _scope.weights[holder], torch.is_grad_enabled()
    if kept is None or (recording and not kept[1]):
        kept = _scope.weights[holder] = _computed(holder), recording
    return kept[0]


def _computed(holder: nn.Module) -> Tensor:
    """The weight, by way of the cache of `parametrize.cached()` if that is on."""
    cache = private.parametrize_cache()
    if cache is None:
        return holder()
    if id(holder) not in cache:
        cache[id(holder)] = holder(), holder  # kept alive, so that no other module gets its id
    return cache[id(holder)][0]
