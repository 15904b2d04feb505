"""Splits a parametrization in two, so that `cached` can compute many of them at once.

The first half is its exponentials, which are batched across layers. The second is all the rest.
"""

import copy
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

from torch import Tensor, nn

from ..._autograd.exponential import exp
from ..._autograd.layouts import to_skew
from ..._backends.choice import setting
from ..._compat.modules import children, has_hooks_inside, is_hooked
from ..._math.layouts import PACKED
from .._kernel import OrthogonalKernel
from .._orthogonal_map import OrthogonalMap, generator_of, orthonormal
from .._rotation import RotationAdapter

OURS = (OrthogonalMap, OrthogonalKernel, RotationAdapter)


class Request(NamedTuple):
    """A call of a function that depends on nothing but these tensors.

    The function takes any leading dimensions as a batch, so calls on equal shapes can be stacked.
    `generators` maps the first tensor to the matrices that the function would exponentiate.
    """

    function: Callable[..., Tensor]
    tensors: tuple[Tensor, ...]
    generators: Callable[[Tensor], Tensor]


def _block_generators(packed: Tensor) -> Tensor:
    return to_skew(packed, PACKED, False, setting.backend)


def _blocks(packed: Tensor) -> Tensor:
    return exp(_block_generators(packed), False, setting.backend)


def _request(part: Any, X: Tensor) -> Request:
    X = part.as_tall(X)
    return Request(orthonormal, (X, *part.base_in(X.dtype)), generator_of)


class Cacheable(nn.Module):
    """A module whose result `cached` keeps. By default it is a list of parametrizations."""

    # Whether the result may be computed together with others, before anyone has asked for it.
    computed_ahead: ClassVar[bool] = True

    def originals(self) -> list[Tensor]:
        return []

    def first_step(self) -> Any:
        """The first parametrization, or None if a hook needs to see it being called."""
        first = children(self)["0"]
        return None if is_hooked(self) or has_hooks_inside(first) else first

    def later_steps(self) -> list[nn.Module]:
        """Other people's parametrizations, which run at every read as they do outside `cached`."""
        return list(children(self).values())[1:]

    def only_step(self) -> Any:
        """Our parametrization, if nobody could tell that it was bypassed, or else None."""
        first = self.first_step() if len(children(self)) == 1 else None
        return first if isinstance(first, OURS) else None

    def requests(self, step: nn.Module, originals: Sequence[Tensor]) -> list[Request]:
        """The exponentials of the first step. PyTorch's own maps have none that we could batch."""
        if isinstance(step, OrthogonalMap):
            return [_request(step, originals[0])]
        if isinstance(step, OrthogonalKernel):
            return [_request(part, X) for part, X in zip(step.parts, originals, strict=True)]
        if isinstance(step, RotationAdapter):
            return [Request(_blocks, (step.packed(originals[0]),), _block_generators)]
        return []


def second_half(step: nn.Module) -> Callable[..., Tensor]:
    """The weight as a pure function of the requests' results, followed by the originals."""
    if isinstance(step, OrthogonalMap):
        return lambda Q, X: step.as_weight(Q, X.dtype)
    if isinstance(step, RotationAdapter):
        return lambda blocks, weight: step.forward(weight, blocks)
    if isinstance(step, OrthogonalKernel):

        def kernel(*tensors: Tensor) -> Tensor:
            pairs = zip(step.maps().values(), tensors, strict=False)
            return step.kernel([part.as_weight(Q, Q.dtype) for part, Q in pairs], tensors[-1].dtype)

        return kernel
    # PyTorch's own maps read their base from the module, so a later backward pass needs a copy.
    return copy.deepcopy(step).forward
