"""One host sync for the norms of many batches, whose exponentials would each take their own."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._backends import choose
from .._backends.choice import by_products, parse, with_max_norm
from .._compat.host_sync import read
from .._compat.precision import full_precision
from .._compat.tracing import is_traced
from .._math import polynomial
from .._switch import ONE_HOST_SYNC
from . import gram, thin


def with_measured_bound(backend: str, bound: float, n: int) -> str:
    """The backend with the `max_norm` that a measured bound justifies, if that is within reach."""
    known = parse(backend).max_norm is None and bound <= polynomial.REACH
    return with_max_norm(backend, polynomial.norm_for(bound, n)) if known else backend


def _is_thin(M: Tensor) -> bool:
    return M.shape[-2] != M.shape[-1]


@full_precision
def _eighth_power_of_bound(M: Tensor) -> Tensor:
    """This takes the fourth power of the generator, which is a little looser than its sixth."""
    fourth = torch.linalg.matrix_power(gram.generator(*thin.halves(M)) if _is_thin(M) else M, 4)
    return gram.trace_of_square(fourth).amax()


def measured(
    backend: str, stored: Sequence[Tensor], to_generators: Sequence[Callable[[Tensor], Tensor]]
) -> list[str]:
    """The backend for each stored batch, with a `max_norm` where that saves a host sync.

    Each function maps its batch to skew matrices, or to the generators that `thin` takes.
    """
    names = [backend] * len(stored)
    if len(stored) < 2 or parse(backend).max_norm is not None or is_traced(stored):
        return names
    generators = {
        place: to_generators[place](X.detach())
        for place, X in enumerate(stored)
        if X.numel() > 0 and by_products(backend, X)
    }
    unmeasured = {
        place: M for place, M in generators.items() if _is_thin(M) or choose(backend, M).reads_norm
    }
    if len(unmeasured) > 1 and ONE_HOST_SYNC.taken():
        sizes = read([_eighth_power_of_bound(M) for M in unmeasured.values()])
        for (place, M), size in zip(unmeasured.items(), sizes, strict=True):
            names[place] = with_measured_bound(
                backend, size ** (1 / 8), M.shape[-1] * (1 + _is_thin(M))
            )
    return names
