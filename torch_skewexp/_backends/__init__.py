"""The backends: a few primitives on contiguous batches, with no autograd."""

import functools
import warnings

import torch
from torch import Tensor

from .base import Backend
from .choice import (
    by_products,
    must_not_wait,
    promise_of,
    promising,
    setting,
    use_backend,
    using,
    without_max_norm,
)
from .linalg import Linalg
from .matmul import Matmul
from .native import cpu, cuda, library
from .native.stand_in import StandIn

__all__ = [
    "by_products",
    "must_not_wait",
    "promise_of",
    "promising",
    "setting",
    "use_backend",
    "using",
    "without_max_norm",
]

LINALG, MATMUL = Linalg(), Matmul()
CPU = cpu.Cpu() if library.CPU else None
# ROCm calls its devices "cuda" too.
CUDA = cuda.Devices(lambda: library.load("cuda")) if torch.version.cuda else None


def choose(name: str, like: Tensor, n: int | None = None) -> Backend:
    """The backend that `name` means for matrices like these. `n` is for packed ones."""
    if name == "linalg":
        return LINALG
    if not by_products(name, like):
        if CPU is None:
            return _slow_path()
        return CPU.for_complex if like.is_complex() else CPU
    backend = CUDA.on(like) if CUDA and _has_kernels(name, like, n) else MATMUL
    max_norm = promise_of(name)
    return backend if max_norm is None else backend.within(max_norm)


def state_shape(name: str, A: Tensor) -> tuple[int, ...]:
    """Of what `exp` saves. A may be fake, so this must not check a device as `choose` does."""
    kernels = CUDA and _has_kernels(name, A)
    return (cuda.FALLBACK if kernels else choose(name, A)).state_shape(A)


def _has_kernels(name: str, like: Tensor, n: int | None = None) -> bool:
    return like.is_cuda and name.startswith(("auto", "native")) and cuda.fits(like, n)


@functools.cache
def _slow_path() -> Backend:
    warnings.warn(f"{library.MISSING} Until then it uses torch.linalg.", stacklevel=2)
    return StandIn()
