"""Splits a parametrization in two, so that `cached` can compute many of them at once.

The first half is its exponentials, which are batched across layers. The second is all the rest.
"""

import copy
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from ..._backends import choose
from ..._backends.policy import Policy
from ..._compat.host_sync import read
from ..._compat.modules import children, is_hooked
from ..._compat.precision import full_precision
from ..._compat.tracing import is_traced
from ..._math import gram
from ..._math.layouts import PACKED
from ..._ops.exponential import exp
from ..._ops.layouts import to_skew
from ..._ops.weight import generator, weight
from ..._switch import ONE_HOST_SYNC
from .._kernel import OrthogonalKernel
from .._orthogonal_map import OrthogonalMap
from .._rotation import RotationAdapter
from .batch import Batch, Function, batch_of

OURS = (OrthogonalMap, OrthogonalKernel, RotationAdapter)


class Formula(NamedTuple):
    """A layer's weight from X and its base; or with a `layout`, an adapter's blocks."""

    layout: int | None = None

    def generators(self, X: Tensor, policy: Policy) -> Tensor:
        if self.layout is None:
            return generator(X, policy)
        return to_skew(X, self.layout, False, policy)

    def __call__(self, tensors: Sequence[Tensor], policy: Policy) -> Tensor:
        if self.layout is None:
            return weight(tensors[0], tensors[1:], policy)
        return exp(self.generators(tensors[0], policy), False, policy)


Request = tuple[Formula, Sequence[Tensor]]
_WEIGHT = Formula()


def _weight_request(part: Any, X: Tensor) -> Request:
    X = part.as_tall(X)
    return _WEIGHT, (X, *part.base_in(X.dtype))


class Cacheable(nn.Module):
    """A module whose result `cached` keeps. By default it is a list of parametrizations."""

    # Whether the result may be computed together with others, before anyone has asked for it.
    computed_ahead: ClassVar[bool] = True

    def originals(self) -> list[Tensor]:
        return []

    def first_step(self) -> Any:
        """The first parametrization, or None if a hook needs to see it being called."""
        first = children(self)["0"]
        is_watched = any(map(is_hooked, first.modules())) if children(first) else is_hooked(first)
        return None if is_watched or is_hooked(self) else first

    def requests(self, step: nn.Module, originals: Sequence[Tensor]) -> list[Request]:
        """The exponentials of the first step. PyTorch's own maps have none that we could batch."""
        if isinstance(step, OrthogonalMap):
            return [_weight_request(step, originals[0])]
        if isinstance(step, OrthogonalKernel):
            return list(map(_weight_request, step.parts, originals))
        if isinstance(step, RotationAdapter):
            return [(Formula(PACKED), (step.packed(originals[0]),))]
        return []


def second_half(
    step: nn.Module, answers: Sequence[Tensor], originals: Sequence[Tensor]
) -> tuple[Function, Sequence[Tensor]]:
    """The weight as a pure function of some tensors, for any step but an `OrthogonalMap`."""
    if isinstance(step, RotationAdapter):
        return lambda tensors, _: step.forward(*tensors), (*originals, *answers)
    if isinstance(step, OrthogonalKernel):
        pairs, dtype = zip(step.maps().values(), answers, strict=True), originals[0].dtype
        parts = [part.as_weight(Q, Q.dtype) for part, Q in pairs]
        return lambda tensors, _: step.kernel(tensors, dtype), parts
    # PyTorch's own maps read their base from the module, so a later backward pass needs a copy.
    frozen = copy.deepcopy(step)
    return lambda tensors, _: frozen.forward(*tensors), originals


def answer_all(
    requests: Sequence[Request], policy: Policy, on_backward: Callable[[], None]
) -> list[tuple[Tensor, Batch]]:
    """The result of each request and its batch, from one call for each formula and shape."""
    groups: dict[Any, list[int]] = defaultdict(list)
    for place, (formula, tensors) in enumerate(requests):
        kinds = [(T.shape, T.dtype, T.device, T.requires_grad) for T in tensors]
        groups[formula, tuple(kinds)].append(place)
    batches = [
        batch_of(formula, [requests[place][1] for place in places])
        for (formula, _), places in groups.items()
    ]
    answers = {}
    for places, batch, own in zip(groups.values(), batches, _bounded(policy, batches), strict=True):
        for place, result in zip(places, batch.results(own, on_backward), strict=True):
            answers[place] = result, batch
    return [answers[place] for place in range(len(requests))]


@full_precision
def _eighth_power_of_bound(M: Tensor) -> Tensor:
    """This takes the fourth power of the generator, which is a little looser than its sixth."""
    square = gram.generator(*gram.halves(M)) if gram.is_thin(M) else M
    return gram.trace_of_square(torch.linalg.matrix_power(square, 4)).amax()


def _bounded(policy: Policy, batches: list[Any]) -> list[Policy]:
    """A policy for each batch. One host sync finds the norms that each would read on its own."""
    policies, unmeasured = [policy] * len(batches), {}
    if len(batches) < 2 or policy.max_norm is not None:
        return policies
    for place, batch in enumerate(batches):
        X = batch.inputs[0]
        if X.numel() > 0 and policy.by_products(X) and not is_traced([X]):
            M = batch.function.generators(X.detach(), policy)
            if gram.is_thin(M) or choose(policy, M).reads_norm:
                unmeasured[place] = M
    if len(unmeasured) > 1 and ONE_HOST_SYNC.taken():
        sizes = read([_eighth_power_of_bound(M) for M in unmeasured.values()])
        for (place, M), size in zip(unmeasured.items(), sizes, strict=True):
            policies[place] = policy.knowing(size ** (1 / 8), M.shape[-1] * (1 + gram.is_thin(M)))
    return policies
