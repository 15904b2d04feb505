"""The exponentials that a parametrization asks for, computed one by one or all together."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._algorithms.bounds import measured
from .._autograd.exponential import exp
from .._autograd.layouts import unfold
from .._autograd.product import product
from .._autograd.thin import thin
from .._autograd.weight import weight
from .._backends import setting
from .._torch import private

# One more layout beside those of `_math/layouts.py`: the n x k generator that `thin` takes.
SLAB = -1


class Request(NamedTuple):
    """exp(A), or base @ exp(A), for the generators A that are stored in this layout."""

    stored: Tensor
    layout: int
    base: Tensor | None = None


class Requester(nn.Module):
    """A parametrization in two halves, between which `cached` computes many at once."""

    def requests(self, *originals: Any) -> list[Request]:
        raise NotImplementedError

    def finish(self, answers: Sequence[Tensor], *originals: Any) -> Tensor:
        raise NotImplementedError

    def forward(self, *originals: Any) -> Tensor:
        return self.finish([answer(request) for request in self.requests(*originals)], *originals)


class Cacheable(nn.Module):
    """A module whose result `cached` keeps: a layer's weight, or the blocks of a rotation."""

    def computed(self) -> Tensor:
        raise NotImplementedError

    def direct(self) -> Any:
        """The Requester that makes the result from `originals`, if it may be asked in advance."""
        return None

    def originals(self) -> list[Tensor]:
        return []


def answer(request: Request) -> Tensor:
    stored, layout, base = request
    if layout == SLAB:
        return thin(stored, setting.name)
    if base is not None:
        return weight(stored, base, setting.name)
    return exp(unfold(stored, layout, False, setting.name), False, setting.name)


def _places(keys: Sequence[Hashable]) -> list[list[int]]:
    found = defaultdict(list)
    for place, key in enumerate(keys):
        found[key].append(place)
    return list(found.values())


def _kind(M: Tensor, shape: Sequence[int]) -> Hashable:
    return shape, M.dtype, M.device, M.requires_grad


def _exponentials(batches: list[Tensor], backend: str) -> list[Tensor]:
    """Of skew matrices and of slabs, with one call for each kind and one wait for them all."""
    groups = _places([_kind(M, M.shape[-2:]) for M in batches])
    flat = [[batches[place].flatten(0, -3) for place in places] for places in groups]
    joined = [parts[0] if len(parts) == 1 else torch.cat(parts) for parts in flat]
    results = list(batches)
    for places, parts, M, name in zip(groups, flat, joined, measured(backend, joined), strict=True):
        whole = exp(M, False, name) if M.shape[-2] == M.shape[-1] else thin(M, name)
        answers = [whole] if len(parts) == 1 else whole.split([len(part) for part in parts])
        for place, part in zip(places, answers, strict=True):
            results[place] = part.view(batches[place].shape)
    return results


def _watch(stack: Tensor, answers: Sequence[Tensor], on_backward: Callable[[], None]) -> None:
    """Gives None, not zeros, to what got no gradient: an optimizer must still skip it."""
    used: set[int] = set()

    def note(gradients: Sequence[Tensor | None]) -> None:
        used.update(i for i, gradient in enumerate(gradients) if gradient is not None)
        on_backward()

    def drop(gradients: Sequence[Tensor | None], _: object) -> tuple[Tensor | None, ...]:
        return tuple(gradient if i in used else None for i, gradient in enumerate(gradients))

    if stack.grad_fn is not None and answers[0].grad_fn is not None and private.unobserved([stack]):
        answers[0].grad_fn.register_prehook(note)
        stack.grad_fn.register_hook(drop)


def answer_all(requests: Sequence[Request], on_backward: Callable[[], None]) -> list[Tensor]:
    """Each autograd node here serves a whole group of requests, so that a layer adds none."""
    backend = setting.name
    groups = _places([(_kind(M, M.shape), layout, B is None) for M, layout, B in requests])
    stacks = [torch.stack([requests[place].stored for place in group]) for group in groups]
    layouts = [requests[group[0]].layout for group in groups]
    generators = [
        M if layout == SLAB else unfold(M, layout, False, backend)
        for M, layout in zip(stacks, layouts, strict=True)
    ]
    results = _exponentials(generators, backend)
    answers: dict[int, Tensor] = {}
    for group, stack, Q in zip(groups, stacks, results, strict=True):
        bases = [base for place in group if (base := requests[place].base) is not None]
        each = (product(torch.stack(bases), Q) if bases else Q).unbind()
        _watch(stack, each, on_backward)
        answers.update(zip(group, each, strict=True))
    return [answers[place] for place in range(len(requests))]
