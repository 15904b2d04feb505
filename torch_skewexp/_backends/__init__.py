"""The backends: a few primitives on contiguous batches, with no autograd."""

import functools
import threading
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import torch
from torch import Tensor

from .base import Backend
from .linalg import Linalg
from .matmul import Matmul
from .native import cpu, cuda, library
from .native.stand_in import StandIn

NAMES = ("auto", "native", "linalg", "matmul")
DOUBLE = (torch.float64, torch.complex128)
LINALG, MATMUL = Linalg(), Matmul()
CPU = cpu.Cpu() if library.CPU else None


class _Setting(threading.local):
    def __init__(self) -> None:
        self.name = "auto"


setting = _Setting()


def use_backend(name: str) -> AbstractContextManager[None]:
    """A context in which this thread uses the backend "auto", "native", "linalg" or "matmul".

    A backward pass uses the backend of its forward pass, wherever it runs.
    """
    if name not in NAMES:
        raise ValueError(f"unknown backend {name!r}: choose one of {', '.join(map(repr, NAMES))}")
    if name == "native" and CPU is None:
        raise RuntimeError(library.MISSING)
    return _using(name)


@contextmanager
def _using(name: str) -> Iterator[None]:
    previous, setting.name = setting.name, name
    try:
        yield
    finally:
        setting.name = previous


def choose(name: str, like: Tensor, n: int | None = None) -> Backend:
    """The backend that `name` means for matrices like these. `n` is for packed ones."""
    if name == "linalg":
        return LINALG
    if name == "matmul":
        return MATMUL
    if like.is_cpu:
        if not cpu.X86 and like.dtype in DOUBLE and (n or like.shape[-1]) > 64:
            return LINALG
        if CPU is None:
            return _slow_path()
        return CPU.for_complex if like.is_complex() else CPU
    if like.is_cuda and not like.is_complex() and (n or like.shape[-1]) <= library.CUDA_MAX_N:
        return on_cuda()
    return MATMUL


@functools.cache
def on_cuda() -> Backend:
    kernels = library.load("cuda") if torch.version.cuda else None  # ROCm is "cuda" too
    return cuda.Cuda(kernels) if kernels else StandIn(MATMUL)


@functools.cache
def _slow_path() -> Backend:
    warnings.warn(f"{library.MISSING} Until then it uses torch.linalg.", stacklevel=2)
    return StandIn(LINALG)
