"""What `cached` needs to know of a parametrization, to compute many weights at once."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

from torch import Tensor, nn


class Request(NamedTuple):
    """A call of a function that depends on nothing but these tensors.

    The function takes any leading dimensions as a batch, so calls on equal shapes can be stacked.
    `generators` maps the first tensor to the matrices that the function would exponentiate.
    """

    function: Callable[..., Tensor]
    tensors: tuple[Tensor, ...]
    generators: Callable[[Tensor], Tensor]


class Requester(nn.Module):
    """A parametrization whose `forward` can be split in two: its exponentials, and the rest."""

    # False if `finish` only reshapes and casts, so that its graph survives a backward pass.
    finish_saves_tensors: ClassVar[bool] = True

    def requests(self, *originals: Any) -> list[Request]:
        raise NotImplementedError

    def finish(self, answers: Sequence[Tensor], *originals: Any) -> Tensor:
        """The weight, from the results of the requests. It must read no tensor of the module."""
        raise NotImplementedError


class Cacheable(nn.Module):
    """A module whose result `cached` keeps: a layer's weight, or the blocks of a rotation."""

    # Whether the result may be computed together with others, before anyone has asked for it.
    computed_ahead: ClassVar[bool] = True

    def first_step(self) -> Any:
        """The module that makes the result from `originals`, or None if `cached` must not help."""
        raise NotImplementedError

    def later_steps(self) -> list[nn.Module]:
        """Other people's parametrizations, which run at every read as they do outside `cached`."""
        return []

    def originals(self) -> list[Tensor]:
        return []
