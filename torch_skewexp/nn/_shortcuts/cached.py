"""`cached`: a context in which a model's weights are computed once, and together.

A program must get the same values and gradients inside it as outside. So a stored weight is dropped
when anything that it came from may have changed, and a reader gets a copy that it is free to edit.
For the gradients, see Note [One graph for many reads].
"""

import functools
from collections.abc import Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import torch
from torch import Tensor, nn
from torch.optim.optimizer import (
    register_optimizer_step_post_hook,
    register_optimizer_step_pre_hook,
)

from ..._backends.policy import Policy, setting
from ..._compat import LAYER_SHORTCUTS
from ..._compat.modules import children, has_gradient_hooks, own_tensors, version
from ..._compat.tracing import is_traced, region, unwrapped
from ..._switch import CACHED
from .._orthogonal_map import OrthogonalMap
from .._validation import check_module
from .batch import Batch, batch_of, track
from .reading import scope
from .requests import OURS, Cacheable, answer_all, second_half

# These are the caches of all threads, since one thread may write a model that another is reading.
_open_caches: list["Cache"] = []


class _Entry:
    """What has been computed for one module, and the state of the tensors that it came from."""

    def __init__(self, owner: Cacheable, step: nn.Module) -> None:
        self.step, self.originals = step, owner.originals()
        self.modules = (owner, *step.modules()) if children(step) else (owner, step)
        self.tables = [table for module in self.modules for table in own_tensors(module) if table]
        self.tensors = [T for table in self.tables for T in table.values() if T is not None]
        self.has_data = not is_traced(self.tensors)
        self.state = self._state()
        # While a storage is held here, no new value of `.data` can reuse its address.
        self.storages = list(map(Tensor.untyped_storage, self.tensors)) if self.has_data else []
        self.answers: list[Tensor] = []
        self.weight: Tensor | None = None
        self.batches: list[Batch] = []  # The answers and the weight come from these.

    def _state(self) -> list[Hashable]:
        return [
            (id(T), version(T), T.requires_grad, self.has_data and T.data_ptr())
            for table in self.tables
            for T in table.values()
            if T is not None
        ]

    def is_current(self, step: nn.Module) -> bool:
        return step is self.step and self._state() == self.state

    def can_be_kept(self) -> bool:
        for part in self.modules:
            if isinstance(part, OrthogonalMap) and part.validator.is_projected(self.tensors[0]):
                return False  # See Note [Averages leave no trace].
        if self.has_data or torch.compiler.is_compiling() or not torch.is_grad_enabled():
            return True
        # Ordinary autograd would need a `Batch`, into which a transform or a mode cannot see.
        return not any(unwrapped(tensor).requires_grad for tensor in self.tensors)

    def can_join_others(self) -> bool:
        """A backward pass visits all the members of a batch, and passes None to the unused ones.

        That would call a hook on such a parameter, and would free any graph that computed it.
        """
        if self.has_data and torch.is_grad_enabled():
            return all(T.is_leaf and not has_gradient_hooks(T) for T in self.tensors)
        return not any(T.is_meta for T in self.tensors)

    def read(self, stored: Tensor, copy: bool) -> Tensor:
        """One reader's own tensor. See Note [One graph for many reads]."""
        if not (copy or stored.requires_grad):
            return stored
        return track(stored.clone() if copy else stored.view_as(stored), self.batches)


class Cache:
    """The weights stored by `cached()`.

    They are bypassed inside any checkpointed region, transform or tracer that was entered after the
    context opened. Checkpointing must save the same tensors when it runs a region again, and the
    others must see how each weight is made.
    """

    def __init__(self, model: nn.Module) -> None:
        check_module(model)
        found = model.modules() if LAYER_SHORTCUTS.is_available else ()
        owners = [module for module in found if isinstance(module, Cacheable)]
        self.owners = dict.fromkeys(owner for owner in owners if not vars(owner).get("sharded"))
        self.region = region() if owners else None
        self.paused = False  # This is True during the step of a fused optimizer.
        # Each grad mode and each policy has entries of its own.
        self.entries: dict[Hashable, dict[Cacheable, _Entry]] = {}

    def serves(self, owner: nn.Module) -> bool:
        if self.paused or owner not in self.owners:
            return False
        return region() == self.region and CACHED.taken()

    def entry(self, owner: Cacheable) -> _Entry | None:
        """The module's entry, with its answers, or None if it must take the reference path."""
        if (step := owner.first_step()) is None:
            return None
        policy = setting.policy
        mode = torch.is_grad_enabled(), torch.is_inference_mode_enabled(), policy.text
        entries = self.entries.setdefault(mode, {})
        if owner in entries and entries[owner].is_current(step):
            return entries[owner]
        if not (entry := _Entry(owner, step)).can_be_kept():
            return None
        new = {owner: entry}
        if owner.computed_ahead and isinstance(step, OURS) and entry.can_join_others():
            new |= self._others_to_compute(entries | new)
        self._fill(new, policy)
        entries.update(new)
        return entry

    def _others_to_compute(self, known: dict[Cacheable, _Entry]) -> dict[Cacheable, _Entry]:
        found = {}
        for owner in self.owners:
            step = owner.first_step() if owner.computed_ahead else None
            if isinstance(step, OURS) and not (owner in known and known[owner].is_current(step)):
                entry = _Entry(owner, step)
                if entry.can_be_kept() and entry.can_join_others():
                    found[owner] = entry
        return found

    def _fill(self, entries: dict[Cacheable, _Entry], policy: Policy) -> None:
        askers, requests = [], []
        for owner, entry in entries.items():
            for request in owner.requests(entry.step, entry.originals):
                askers.append(entry)
                requests.append(request)
        # A backward pass drops the weights, for the sake of updates that write through `.data`.
        answers = answer_all(requests, policy, self.forget)
        for entry, (answer, batch) in zip(askers, answers, strict=True):
            entry.answers.append(answer)
            entry.batches.append(batch)

    def weight(self, owner: Cacheable, read_only: bool) -> Tensor | None:
        """None means the reference path. Only a `read_only` caller gets the stored tensor."""
        if (entry := self.entry(owner)) is None:
            return None
        # PyTorch's own maps follow autocast, which may be off at the next read.
        if not entry.answers and torch.is_autocast_enabled(entry.originals[0].device.type):
            return None
        if entry.weight is None:
            entry.weight = self._finished(entry)
        _, *later_steps = children(owner).values()
        weight = entry.read(entry.weight, copy=bool(later_steps) or not read_only)
        for step in later_steps:  # Other people's parametrizations run at every read.
            weight = step(weight)
        return weight

    def _finished(self, entry: _Entry) -> Tensor:
        if isinstance(entry.step, OrthogonalMap):
            # This only reshapes and casts, so its graph survives a backward pass.
            return entry.step.as_weight(entry.answers[0], entry.originals[0].dtype)
        function, tensors = second_half(entry.step, entry.answers, entry.originals)
        entry.batches.append(batch := batch_of(function, [tensors]))
        return batch.results(setting.policy, self.forget)[0]

    def forget(self) -> None:
        self.entries.clear()


def announce_write(*_: object) -> None:
    """Tells each open cache of a write that no version counter may record. It serves as a hook."""
    if not torch.compiler.is_dynamo_compiling():
        for cache in _open_caches.copy():
            cache.forget()


def _pause(is_paused: bool) -> None:
    if not torch.compiler.is_dynamo_compiling():
        for cache in _open_caches.copy():
            cache.paused = is_paused


@functools.cache
def _follow_optimizers() -> None:
    """A fused optimizer moves no version counter, and its own hooks may read a weight in mid-step.

    Our hooks stay for good, since removing one would race with a step in another thread.
    """
    register_optimizer_step_pre_hook(
        lambda stepping, *_: _pause(any(group.get("fused") for group in stepping.param_groups))
    )
    register_optimizer_step_post_hook(announce_write)
    register_optimizer_step_post_hook(lambda *_: _pause(False))


@contextmanager
def _opened(cache: Cache) -> Iterator[None]:
    _follow_optimizers()
    scope.caches.append(cache)
    _open_caches.append(cache)
    try:
        yield
    finally:
        _open_caches.remove(cache)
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
