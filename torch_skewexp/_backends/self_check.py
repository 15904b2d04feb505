"""Compares a backend with torch.linalg, to catch kernels that are wrong on a device."""

import torch
from torch import Tensor

from .._math.factors import BOTH_BACK, INVERSE
from .._math.layouts import PACKED_HALF, pairs
from .._math.matrices import skew
from .base import Backend
from .linalg import Linalg

SIZES = (2, 3, 4, 7, 13, 32, 50)  # Each size reaches another kernel.


class LaunchError(RuntimeError):
    """One of our own kernels did not start."""


def _results(backend: Backend, X: Tensor, G: Tensor) -> Tensor:
    """Every primitive that has a kernel. The first matrix is large enough to be squared."""
    n, (Q, saved) = X.shape[-1], backend.exp(skew(X), True, backend.best_state(X))
    W, memo = backend.weight(X, G, True)
    found = [Q, W, backend.weight_adjoint(memo, G)]
    found += [backend.derivative(X, saved, G, adjoint) for adjoint in (False, True)]
    if not X.is_complex():
        factors, packed = (
            backend.factor(X / 8, False),
            X.flatten(1)[:, None, : pairs(n)].contiguous(),
        )
        found += [backend.compose(factors), backend.apply(factors, G, BOTH_BACK | INVERSE)]
        found += [backend.rotate_adjoint(G, packed, X, PACKED_HALF, False, True)[1]]
    return torch.cat([M.flatten() for M in found]).cpu()


def self_check(backend: Backend, device: torch.device) -> str | None:
    """What is wrong with `backend` on a small fixed batch, against torch.linalg on the CPU.

    Only a failed launch or a wrong result speaks against the kernels. Any other error is raised, as
    is a launch that ran out of memory.
    """
    generator = torch.Generator().manual_seed(0)
    dtypes = torch.float32, torch.complex64, torch.float64, torch.complex128
    for dtype in dtypes[: 2 if device.type == "mps" else 4]:
        for n in SIZES[: -1 if dtype.is_complex else None]:
            X, G = torch.randn(2, 2, n, n, generator=generator, dtype=dtype, device="cpu") / n**0.5
            X[0] *= 4
            expected = _results(Linalg(), X, G)
            try:
                found = _results(backend, X.to(device), G.to(device))
            except LaunchError as error:
                if "out of memory" in str(error):
                    raise
                return str(error)
            difference = (found - expected).abs().max().item()
            if not difference <= 300 * torch.finfo(dtype).eps:
                return f"results differ by {difference:.1e} at n = {n} in {dtype}"
    return None
