"""The backends: a few primitives on contiguous batches, with no autograd."""

import functools
import warnings

import torch
from torch import Tensor

from .base import Backend
from .choice import by_products, parse
from .linalg import Linalg
from .matmul import Matmul
from .native import cpu, cuda, library
from .saved import State, state_for_size

LINALG, MATMUL = Linalg(), Matmul()
CPU = cpu.Cpu() if library.CPU else None
# ROCm calls its devices "cuda" too, so this goes by the build of PyTorch.
CUDA = cuda.Devices(lambda: library.load("cuda")) if torch.version.cuda else None

_parse = functools.lru_cache(maxsize=256)(parse)


def choose(backend: str, like: Tensor, n: int | None = None) -> Backend:
    """The backend that serves matrices like these. This is the one place that decides.

        asked for            matrices                           served by
        "linalg"             any                                Linalg
        "matmul"             any                                Matmul
        "auto", "native"     on the CPU                         Cpu, or Linalg if it was not built
                             small enough, on an NVIDIA GPU     Cuda, or Matmul if that fails
                             any others                         Matmul

    Within `Cpu`, native/plan.py chooses among its kernels. `n` is for matrices that are packed.
    """
    name, max_norm = _parse(backend)
    if name == "linalg":
        return LINALG
    if like.is_cpu and name != "matmul":
        return CPU or _without_the_library()
    chosen = (CUDA.on(like) if CUDA and _fits_cuda_kernels(name, like, n) else None) or MATMUL
    return chosen if max_norm is None else chosen.within(max_norm)


def _fits_cuda_kernels(name: str, like: Tensor, n: int | None = None) -> bool:
    return like.is_cuda and name != "matmul" and cuda.fits(like, n)


@functools.cache
def _without_the_library() -> Backend:
    warnings.warn(f"{library.MISSING} Until then it uses torch.linalg.", stacklevel=2)
    return LINALG


def state_in_graph(backend: str, A: Tensor) -> State:
    """What a traced graph expects the operator `exp` to save. See Note [Saved states].

    A may be a fake tensor, so this must not run a device's self-check, as `choose` may.
    """
    name = parse(backend).name
    if name == "linalg":
        return State.FACTORS
    has_schur_kernel = CUDA and _fits_cuda_kernels(name, A) and cuda.has_schur_kernel(A)
    if by_products(backend, A) and not has_schur_kernel:
        return State.NOTHING
    return state_for_size(A.shape[-1], A.is_complex())
