"""One wait for the norms of many batches, each of whose exponentials would wait on its own."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._backends import by_products, choose, promise_of, promising
from .._math import polynomial
from .._switch import ONE_HOST_SYNC
from .._torch import private
from .._torch.precision import full_precision
from .._torch.waits import read
from . import gram


def promise_for(backend: str, bound: float, n: int) -> str:
    """The backend, with a promise that a measured bound keeps, if it is within reach."""
    known = promise_of(backend) is None and bound <= polynomial.REACH
    return promising(backend, polynomial.norm_for(bound, n)) if known else backend


def _is_thin(M: Tensor) -> bool:
    return M.shape[-2] != M.shape[-1]


@full_precision
def _eighth_power_of_bound(M: Tensor) -> Tensor:
    """From the fourth power of the generator. That is a little looser than from its sixth."""
    fourth = torch.linalg.matrix_power(gram.generator(M) if _is_thin(M) else M, 4)
    return gram.trace_of_square(fourth).amax()


def measured(
    backend: str, stored: Sequence[Tensor], to_generators: Sequence[Callable[[Tensor], Tensor]]
) -> list[str]:
    """The backend for each stored batch, with a `max_norm` where that saves a host sync.

    Each function maps its batch to skew matrices, or to the generators that `thin` takes.
    """
    names = [backend] * len(stored)
    if len(stored) < 2 or promise_of(backend) is not None or private.watched(stored):
        return names
    generators = {
        place: to_generators[place](X.detach())
        for place, X in enumerate(stored)
        if X.numel() > 0 and by_products(backend, X)
    }
    waiting = {
        place: M
        for place, M in generators.items()
        if _is_thin(M) or choose(backend, M).waits_for_norm
    }
    if len(waiting) > 1 and ONE_HOST_SYNC.taken():
        sizes = read([_eighth_power_of_bound(M) for M in waiting.values()])
        for (place, M), size in zip(waiting.items(), sizes, strict=True):
            names[place] = promise_for(backend, size ** (1 / 8), M.shape[-1] * (1 + _is_thin(M)))
    return names
