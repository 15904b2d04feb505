"""`cached`: a context in which a model's weights are computed once, and together.

A program must get the same values and gradients inside it as outside. So a stored weight is dropped
when anything that it came from may have changed, and a reader gets a copy that it is free to edit.
For the gradients, see Note [One graph for many reads].
"""

import copy
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from itertools import islice
from typing import Any

import torch
from torch import Tensor, nn

from .._algorithms.bounds import measured
from .._backends import setting
from .._switch import CACHED
from .._torch import private
from ._reading import scope
from ._requests import Cacheable, Request, Requester
from ._shared_graph import Batch, can_share
from ._validation import check_module
from ._writes import follow_optimizers, open_caches


def _state(tensor: Tensor, has_data: bool) -> Hashable:
    return private.version(tensor), tensor.requires_grad, has_data and tensor.data_ptr()


class _Entry:
    """What has been computed for one holder, and the state of the tensors that it came from."""

    def __init__(self, holder: Cacheable, step: nn.Module) -> None:
        self.step, self.originals = step, holder.originals()
        self.sources = [
            (table, name, tensor)
            for module in (holder, *private.descendants(step))
            for table in private.own_tensors(module)
            for name, tensor in table.items()
            if tensor is not None
        ]
        self.tensors = [tensor for _, _, tensor in self.sources]
        self.has_data = private.unobserved(self.tensors)
        self.states = [_state(tensor, self.has_data) for tensor in self.tensors]
        # While a storage is held here, no new value of `.data` can reuse its address.
        self.storages = [tensor.untyped_storage() for tensor in self.tensors if self.has_data]
        self.answers: Sequence[Tensor] = ()
        self.weight: Tensor | None = None

    def is_current(self, step: nn.Module) -> bool:
        for (table, name, tensor), state in zip(self.sources, self.states, strict=True):
            if _state(tensor, self.has_data) != state or table.get(name) is not tensor:
                return False
        return step is self.step

    def can_be_shared(self) -> bool:
        return self.has_data or can_share(self.tensors)

    def can_join_others(self) -> bool:
        """A backward pass visits all the members of a batch, and passes None to the unused ones.

        That would call a hook on such a parameter, and would free any graph that computed it.
        """
        if self.has_data and torch.is_grad_enabled():
            return all(T.is_leaf and not private.has_gradient_hooks(T) for T in self.tensors)
        return self.can_be_shared() and not any(T.is_meta for T in self.tensors)


def _answer_all(requests: Sequence[Request], on_backward: Callable[[], None]) -> list[Tensor]:
    """The result of each request, from one call for each function and shape."""
    groups = defaultdict(list)
    for place, (function, tensors, _) in enumerate(requests):
        kinds = [(T.shape, T.dtype, T.device, T.requires_grad) for T in tensors]
        groups[function, tuple(kinds)].append(place)
    firsts = [requests[places[0]] for places in groups.values()]
    batches = [
        Batch(first.function, [requests[place].tensors for place in places])
        for first, places in zip(firsts, groups.values(), strict=True)
    ]
    stored = [batch.inputs[0] for batch in batches]
    backends = measured(setting.name, stored, [first.generators for first in firsts])
    answers: dict[int, Tensor] = {}
    for places, batch, backend in zip(groups.values(), batches, backends, strict=True):
        answers.update(zip(places, batch.results(backend, on_backward), strict=True))
    return [answers[place] for place in range(len(requests))]


class Cache:
    """The weights stored by `cached()`.

    They are bypassed inside any checkpointed region, transform or tracer that was entered after the
    context opened. Checkpointing must save the same tensors when it runs a region again, and the
    others must see how each weight is made.
    """

    def __init__(self, model: nn.Module) -> None:
        check_module(model)
        found = [module for module in private.descendants(model) if isinstance(module, Cacheable)]
        self.holders = dict.fromkeys(holder for holder in found if not vars(holder).get("sharded"))
        self.context = private.context()
        self.paused = False  # True during the step of a fused optimizer.
        # Each grad mode and each backend has entries of its own.
        self.entries: dict[Hashable, dict[Cacheable, _Entry]] = {}

    def serves(self, holder: nn.Module) -> bool:
        if self.paused or holder not in self.holders:
            return False
        return private.context() == self.context and CACHED.taken()

    def entry(self, holder: Cacheable) -> _Entry | None:
        """The holder's entry, with its answers, or None if it must take the reference path."""
        if (step := holder.first_step()) is None:
            return None
        mode = torch.is_grad_enabled(), torch.is_inference_mode_enabled(), setting.name
        entries = self.entries.setdefault(mode, {})
        if holder in entries and entries[holder].is_current(step):
            return entries[holder]
        entry = _Entry(holder, step)
        if not entry.can_be_shared():
            return None
        new = {holder: entry}
        if holder.computed_ahead and isinstance(step, Requester) and entry.can_join_others():
            new |= self._others_to_compute(entries, holder)
        self._fill(list(new.values()))
        entries.update(new)
        return entry

    def _others_to_compute(
        self, entries: dict[Cacheable, _Entry], first: Cacheable
    ) -> dict[Cacheable, _Entry]:
        found = {}
        for holder in self.holders:
            step = holder.first_step() if holder.computed_ahead and holder is not first else None
            if not isinstance(step, Requester):
                continue
            is_missing = holder not in entries or not entries[holder].is_current(step)
            if is_missing and (entry := _Entry(holder, step)).can_join_others():
                found[holder] = entry
        return found

    def _fill(self, entries: list[_Entry]) -> None:
        requests = [
            entry.step.requests(*entry.originals) if isinstance(entry.step, Requester) else []
            for entry in entries
        ]
        # A backward pass drops the weights, for the sake of updates that write through `.data`.
        answers = iter(_answer_all([one for some in requests for one in some], self.forget))
        for entry, some in zip(entries, requests, strict=True):
            entry.answers = list(islice(answers, len(some)))

    def weight(self, holder: Cacheable, read_only: bool) -> Tensor | None:
        """None means the reference path. Only a `read_only` caller gets the stored tensor."""
        if (entry := self.entry(holder)) is None:
            return None
        if not isinstance(entry.step, Requester) and torch.is_autocast_enabled(
            entry.originals[0].device.type
        ):
            return None  # PyTorch's own maps follow autocast, which may be off at the next read.
        if entry.weight is None:
            entry.weight = self._finished(entry)
        later_steps = holder.later_steps()
        weight = entry.weight if read_only and not later_steps else entry.weight.clone()
        for step in later_steps:
            weight = step(weight)
        return weight

    def _finished(self, entry: _Entry) -> Tensor:
        step, count = entry.step, len(entry.answers)
        function: Callable[..., Any]
        if not isinstance(step, Requester):
            # PyTorch's own maps read their base from the module, so a later pass needs a copy.
            function = copy.deepcopy(step).forward
        elif step.finish_saves_tensors:

            def function(*tensors: Tensor) -> Tensor:
                return step.finish(tensors[:count], *tensors[count:])

        else:
            return step.finish(entry.answers, *entry.originals)
        batch = Batch(function, [(*entry.answers, *entry.originals)])
        return batch.results(setting.name, self.forget)[0]

    def forget(self) -> None:
        self.entries.clear()


@contextmanager
def _opened(cache: Cache) -> Iterator[None]:
    follow_optimizers()
    scope.caches.append(cache)
    open_caches.append(cache)
    try:
        yield
    finally:
        open_caches.remove(cache)
        scope.caches.remove(cache)
        cache.forget()


def cached(model: nn.Module) -> AbstractContextManager[None]:
    """A context in which each weight of the model is computed once, and all of one shape together.

    Values and gradients are the same as outside it. It belongs to this model and this thread, and
    nests. Compiled code, checkpointed regions and layers that FSDP has sharded gain nothing.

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
