"""Compares a backend with torch.linalg, to catch kernels that are wrong on a device."""

import torch

from .._math.factors import BOTH_BACK, INVERSE
from .base import Backend
from .linalg import Linalg
from .native.library import CUDA_MAX_N


def self_check(backend: Backend, device: torch.device) -> str | None:
    """What is wrong with `backend` on a small fixed batch, against torch.linalg on the CPU."""
    reference = Linalg()
    generator = torch.Generator().manual_seed(0)
    for dtype in (torch.float32,) if device.type == "mps" else (torch.float32, torch.float64):
        for n in (2, 3, 4, 7, CUDA_MAX_N):
            X = torch.rand(5, n, n, generator=generator, dtype=dtype, device="cpu") - 0.5
            results = []
            for one, Y in ((reference, X), (backend, X.to(device))):
                try:
                    Q, state = one.exp(Y, False)
                    factors = one.factor(Y, False)
                    found = [
                        Q,
                        one.derivative(Y, state, Y, True),
                        one.derivative(Y, state, Y, False),
                    ]
                    found += [one.compose(factors), one.apply(factors, Y, BOTH_BACK | INVERSE)]
                    results.append(torch.stack(found).cpu())
                except RuntimeError as error:
                    return str(error)
            difference = (results[0] - results[1]).abs().max().item()
            if not difference <= 300 * torch.finfo(dtype).eps:
                return f"results differ by {difference:.1e} at n = {n} in {dtype}"
    return None
