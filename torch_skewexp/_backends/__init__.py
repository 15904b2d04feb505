"""The backends: a few primitives on contiguous batches, with no autograd."""

import functools
import warnings

import torch
from torch import Tensor

from .._switch import TENSOR_CORES
from . import tensor_cores
from .base import Backend
from .linalg import Linalg
from .matmul import Matmul
from .native import cpu, cuda, library
from .policy import Policy
from .saved import State, state_for_size
from .self_check import Guard, Job

LINALG, MATMUL = Linalg(), Matmul()
CPU = cpu.Cpu() if library.CPU else None


def choose(policy: Policy, like: Tensor, n: int | None = None, job: Job = Job.SQUARE) -> Backend:
    """The backend that serves matrices like these. This is the one place that decides.

        asked for            matrices              served by
        "linalg"             any                   Linalg
        "matmul"             any                   Matmul
        "auto", "native"     on the CPU            Cpu, or Linalg if it was not built
                             on an NVIDIA GPU      the first of these that has a kernel for them:
                                                   Triton where it pays, Cuda, Triton, Matmul
                             any others            Matmul

    Within `Cpu`, native/plan.py chooses among its kernels. `n` is their size, if not their width.
    """
    if (name := policy.backend) == "linalg":
        return LINALG
    if like.is_cpu and name != "matmul":
        return CPU or _without_the_library("cpu")
    size = like.shape[-1] if n is None else n
    chosen = _on_nvidia(like, size, job) if _has_gpu_kernels(name, like) else MATMUL
    return chosen if policy.max_norm is None else chosen.within(policy.max_norm)


def _has_gpu_kernels(name: str, like: Tensor) -> bool:
    # ROCm calls its devices "cuda" too, so this goes by the build of PyTorch.
    return like.is_cuda and name != "matmul" and torch.version.cuda is not None


def _on_nvidia(like: Tensor, n: int, job: Job) -> Backend:
    has_triton = like.numel() > 0 and tensor_cores.fits(like, n)
    is_first = has_triton and TENSOR_CORES.taken(tensor_cores.pays(like, n, job))
    if is_first and (kernels := TRITON.on(like, n, job)):
        return kernels
    if job in (Job.THIN, Job.PRODUCT) or not cuda.fits(like, n):
        return MATMUL
    if kernels := CUDA.on(like, n, job):
        return kernels
    # One launch of Triton's is far quicker than the dozens of `Matmul`, on any device.
    if has_triton and TENSOR_CORES.taken() and (kernels := TRITON.on(like, n, job)):
        return kernels
    return MATMUL if library.load("cuda") else _without_the_library("cuda")


def _for_angles(like: Tensor) -> Backend:
    kernels = CUDA.on(like, like.shape[-1], Job.SQUARE) if cuda.has_schur_kernel(like) else None
    return kernels or MATMUL


CUDA = Guard("CUDA kernels", lambda *_: cuda.load())
TRITON = Guard(
    "Triton kernels", functools.partial(tensor_cores.load, _for_angles), tensor_cores.sample
)


@functools.cache
def _without_the_library(device: str) -> Backend:
    if device == "cpu":
        warnings.warn(f"{library.MISSING} Until then it uses torch.linalg.", stacklevel=2)
        return LINALG
    missing = library.missing("cuda", "nvcc")
    warnings.warn(f"{missing} Until then it uses PyTorch's matrix products.", stacklevel=2)
    return MATMUL


def state_in_graph(policy: Policy, A: Tensor) -> State:
    """What a traced graph expects the operator `exp` to save. See Note [Saved states].

    A may be a fake tensor, so this must not run a device's self-check, as `choose` may.
    """
    if (name := policy.backend) == "linalg":
        return State.FACTORS
    if policy.by_products(A) and not (_has_gpu_kernels(name, A) and cuda.has_schur_kernel(A)):
        return State.NOTHING
    return state_for_size(A.shape[-1], A.is_complex())
