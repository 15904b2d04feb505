"""`cached`: a context in which a model's weights are computed once, and together.

A program must get the same values and gradients inside it as outside. So a stored weight is dropped
when anything that it came from may have changed, and a reader gets a copy that it is free to edit.
For the gradients, see Note [One graph for many reads].
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from itertools import islice

import torch
from torch import Tensor, nn

from ..._algorithms.bounds import measured
from ..._backends.choice import setting
from ..._compat.modules import TABLES, descendants, own_tensors
from ..._compat.tensors import VERSIONS, may_have_gradient_hooks, version
from ..._compat.tracing import REGIONS, TRACING, is_traced, region
from ..._switch import CACHED
from .._orthogonal_map import OrthogonalMap
from .._validation import check_module
from .reading import scope
from .requests import OURS, Cacheable, Request, second_half
from .shared_graph import Batch, can_share, track
from .writes import follow_optimizers, open_caches


def _state(tensor: Tensor, has_data: bool) -> Hashable:
    return version(tensor), tensor.requires_grad, has_data and tensor.data_ptr()


class _Entry:
    """What has been computed for one module, and the state of the tensors that it came from."""

    def __init__(self, owner: Cacheable, step: nn.Module) -> None:
        self.step, self.originals = step, owner.originals()
        modules = owner, *descendants(step)
        self.sources = [
            (table, name, tensor)
            for module in modules
            for table in own_tensors(module)
            for name, tensor in table.items()
            if tensor is not None
        ]
        self.tensors = [tensor for _, _, tensor in self.sources]
        self.has_data = not is_traced(self.tensors)
        self.states = [_state(tensor, self.has_data) for tensor in self.tensors]
        # While a storage is held here, no new value of `.data` can reuse its address.
        self.storages = [tensor.untyped_storage() for tensor in self.tensors if self.has_data]
        # See Note [Averages leave no trace].
        self.may_change_unseen = any(
            isinstance(part, OrthogonalMap)
            and part.validator.is_projected_at_each_use(self.tensors[0])
            for part in modules
        )
        self.answers: Sequence[Tensor] = ()
        self.weight: Tensor | None = None
        self.batches: list[Batch] = []  # The answers and the weight come from these.

    def read(self, stored: Tensor, copy: bool) -> Tensor:
        """One reader's own tensor. See Note [One graph for many reads]."""
        if not (copy or stored.requires_grad):
            return stored
        return track(stored.clone() if copy else stored.view_as(stored), self.batches)

    def is_current(self, step: nn.Module) -> bool:
        for (table, name, tensor), state in zip(self.sources, self.states, strict=True):
            if _state(tensor, self.has_data) != state or table.get(name) is not tensor:
                return False
        return step is self.step

    def can_be_shared(self) -> bool:
        if self.may_change_unseen:
            return False
        return self.has_data or can_share(self.tensors)

    def can_join_others(self) -> bool:
        """A backward pass visits all the members of a batch, and passes None to the unused ones.

        That would call a hook on such a parameter, and would free any graph that computed it.
        """
        if self.has_data and torch.is_grad_enabled() and not self.may_change_unseen:
            return all(T.is_leaf and not may_have_gradient_hooks(T) for T in self.tensors)
        return self.can_be_shared() and not any(T.is_meta for T in self.tensors)


def _answer_all(
    requests: Sequence[Request], on_backward: Callable[[], None]
) -> list[tuple[Tensor, Batch]]:
    """The result of each request and its batch, from one call for each function and shape."""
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
    backends = measured(setting.backend, stored, [first.generators for first in firsts])
    answers: dict[int, tuple[Tensor, Batch]] = {}
    for places, batch, backend in zip(groups.values(), batches, backends, strict=True):
        for place, result in zip(places, batch.results(backend, on_backward), strict=True):
            answers[place] = result, batch
    return [answers[place] for place in range(len(requests))]


class Cache:
    """The weights stored by `cached()`.

    They are bypassed inside any checkpointed region, transform or tracer that was entered after the
    context opened. Checkpointing must save the same tensors when it runs a region again, and the
    others must see how each weight is made.
    """

    def __init__(self, model: nn.Module) -> None:
        check_module(model)
        found = [module for module in descendants(model) if isinstance(module, Cacheable)]
        if not all(feature.is_available() for feature in (TRACING, REGIONS, VERSIONS, TABLES)):
            found = []
        self.modules = dict.fromkeys(owner for owner in found if not vars(owner).get("sharded"))
        self.region = region() if found else None
        self.paused = False  # This is True during the step of a fused optimizer.
        # Each grad mode and each backend has entries of its own.
        self.entries: dict[Hashable, dict[Cacheable, _Entry]] = {}

    def serves(self, owner: nn.Module) -> bool:
        if self.paused or owner not in self.modules:
            return False
        return region() == self.region and CACHED.taken()

    def entry(self, owner: Cacheable) -> _Entry | None:
        """The module's entry, with its answers, or None if it must take the reference path."""
        if (step := owner.first_step()) is None:
            return None
        mode = torch.is_grad_enabled(), torch.is_inference_mode_enabled(), setting.backend
        entries = self.entries.setdefault(mode, {})
        if owner in entries and entries[owner].is_current(step):
            return entries[owner]
        entry = _Entry(owner, step)
        if not entry.can_be_shared():
            return None
        new = {owner: entry}
        if owner.computed_ahead and isinstance(step, OURS) and entry.can_join_others():
            new |= self._others_to_compute(entries, owner)
        self._fill(new)
        entries.update(new)
        return entry

    def _others_to_compute(
        self, entries: dict[Cacheable, _Entry], first: Cacheable
    ) -> dict[Cacheable, _Entry]:
        found = {}
        for owner in self.modules:
            step = owner.first_step() if owner.computed_ahead and owner is not first else None
            if not isinstance(step, OURS):
                continue
            is_missing = owner not in entries or not entries[owner].is_current(step)
            if is_missing and (entry := _Entry(owner, step)).can_join_others():
                found[owner] = entry
        return found

    def _fill(self, entries: dict[Cacheable, _Entry]) -> None:
        requests = [owner.requests(entry.step, entry.originals) for owner, entry in entries.items()]
        # A backward pass drops the weights, for the sake of updates that write through `.data`.
        answers = iter(_answer_all([one for some in requests for one in some], self.forget))
        for entry, some in zip(entries.values(), requests, strict=True):
            own = list(islice(answers, len(some)))
            entry.answers, entry.batches = [one for one, _ in own], [batch for _, batch in own]

    def weight(self, owner: Cacheable, read_only: bool) -> Tensor | None:
        """None means the reference path. Only a `read_only` caller gets the stored tensor."""
        if (entry := self.entry(owner)) is None:
            return None
        if not isinstance(entry.step, OURS) and torch.is_autocast_enabled(
            entry.originals[0].device.type
        ):
            return None  # PyTorch's own maps follow autocast, which may be off at the next read.
        if entry.weight is None:
            entry.weight = self._finished(entry)
        later_steps = owner.later_steps()
        weight = entry.read(entry.weight, copy=bool(later_steps) or not read_only)
        for step in later_steps:
            weight = step(weight)
        return weight

    def _finished(self, entry: _Entry) -> Tensor:
        function, tensors = second_half(entry.step), (*entry.answers, *entry.originals)
        if isinstance(entry.step, OrthogonalMap):
            # Its second half only reshapes and casts, so that graph survives a backward pass.
            return function(*tensors)
        entry.batches.append(batch := Batch(function, [tensors]))
        return batch.results(setting.backend, self.forget)[0]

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
