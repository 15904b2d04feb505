"""`cached`: a scope in which a model's weights are computed once, and together."""

from collections.abc import Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from itertools import islice
from typing import Any

import torch
from torch import Tensor, nn

from .._switch import CACHED
from .._torch import private
from ._reading import scope
from ._requests import Cacheable, answer_all
from ._validation import check_module


def _marks(module: nn.Module) -> list[tuple[dict[str, Tensor], str, Tensor, int | None]]:
    """Each tensor under a module: where it is kept, and how often it has been written."""
    return [
        (table, name, tensor, private.version(tensor))
        for part in private.descendants(module)
        for table in private.own_tensors(part)
        for name, tensor in table.items()
        if tensor is not None
    ]


class _Entry:
    """What has been computed for one holder, and from which tensors."""

    def __init__(self, holder: Cacheable) -> None:
        self.marks, self.step, self.originals = _marks(holder), holder.direct(), holder.originals()
        self.requests = [] if self.step is None else self.step.requests(*self.originals)
        self.answers: list[Tensor] = []
        self.weight: Tensor | None = None

    def is_current(self) -> bool:
        for table, name, tensor, version in self.marks:
            if table.get(name) is not tensor or private.version(tensor) != version:
                return False
        return True


class Cache:
    """Serves only code that runs as the code which opened it did.

    Activation checkpointing must save the same tensors when it runs a region again, and a tracer
    or transform must see how each weight is made. So inside those, weights are computed as usual.
    """

    def __init__(self, model: nn.Module) -> None:
        check_module(model)
        found = [module for module in private.descendants(model) if isinstance(module, Cacheable)]
        self.holders = dict.fromkeys(holder for holder in found if not vars(holder).get("sharded"))
        self.context = private.context()
        self.entries: dict[Hashable, dict[Cacheable, _Entry]] = {}  # for each mode of autograd

    def serves(self, holder: nn.Module) -> bool:
        return holder in self.holders and private.context() == self.context and CACHED.taken()

    def entry(self, holder: Cacheable) -> _Entry:
        mode = torch.is_grad_enabled(), torch.is_inference_mode_enabled()
        entries = self.entries.get(mode)
        if entries is not None and entries[holder].is_current():
            return entries[holder]
        if entries is not None and holder.direct() is None:
            entries[holder] = _Entry(holder)
        else:
            entries = self.entries[mode] = self.computed()
        return entries[holder]

    def computed(self) -> dict[Cacheable, _Entry]:
        entries = {holder: _Entry(holder) for holder in self.holders}
        requests = [request for entry in entries.values() for request in entry.requests]
        # A backward pass frees the graph of these weights, so it must also drop them.
        answers = iter(answer_all(requests, self.forget))
        for entry in entries.values():
            entry.answers = list(islice(answers, len(entry.requests)))
        return entries

    def weight(self, holder: Cacheable) -> Tensor:
        entry = self.entry(holder)
        if entry.weight is None and entry.step is not None:
            entry.weight = entry.step.finish(entry.answers, *entry.originals)
        # This parametrization may be anyone's code, and write buffers as it runs, so the marks are
        # taken afterwards.
        elif entry.weight is None:
            entry.weight, entry.marks = holder.computed(), _marks(holder)
            if entry.weight.grad_fn is not None and private.unobserved([entry.weight]):
                entry.weight.grad_fn.register_prehook(self.forget)
        return entry.weight  # type: ignore[return-value]

    def forget(self, *_: Any) -> None:
        self.entries.clear()


@contextmanager
def _opened(cache: Cache) -> Iterator[None]:
    scope.caches.append(cache)
    try:
        yield
    finally:
        scope.caches.remove(cache)
        cache.forget()


def cached(model: nn.Module) -> AbstractContextManager[None]:
    """A context in which each weight of the model is computed once, and all of one shape together.

    It is differentiable, belongs to this model and this thread, and nests. After a backward pass or
    a step of the optimizer, the weights are computed again. Compiled code, checkpointed regions
    and layers that FSDP has sharded run as they do outside.

    Args:
        model: any module. The context covers the layers in it that this package has parametrized.

    Returns:
        The context.

    Raises:
        TypeError: if `model` is not a module.

    Examples:
        >>> cell = se.orthogonal(nn.RNNCell(4, 8), "weight_hh")
        >>> state = None
        >>> with se.cached(cell):
        ...     for x in torch.randn(100, 4):
        ...         state = cell(x, state)
        >>> state.sum().backward()
    """
    return nullcontext() if torch.compiler.is_dynamo_compiling() else _opened(Cache(model))
