"""Compares kernels with torch.linalg on first use, to catch those that are wrong on a device.

Only what is about to run is checked, since each kind of Triton kernel must first be compiled.
"""

import threading
import warnings
from collections.abc import Callable, Iterator
from enum import Enum, auto
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._compat.host_sync import capturing
from .._math.factors import BOTH_BACK, INVERSE
from .._math.layouts import LOWER, PACKED_HALF, pairs
from .._math.matrices import skew
from .base import Backend
from .linalg import Linalg

SIZES = (2, 3, 4, 7, 13, 32, 50, 80)  # Each size reaches another kernel.
# Triton compiles a kernel apart for multiples of 16. Each n is checked on the one that it will use.
_SIZE_FOR = [7, 7, 2, 3, 4, *[7] * 4, *[13] * 7, 16, *[29] * 15, 32, *[50] * 15, 64, *[50] * 15, 64]


class LaunchError(RuntimeError):
    """One of our own kernels did not start."""


class Job(Enum):
    """What a backend is wanted for."""

    SQUARE = auto()  # This is all that has to do with square matrices.
    BLOCKS = auto()  # These are an adapter's blocks, and the rows that they rotate.
    THIN = auto()  # These are rectangular weights. Their size is that of their small generator.
    PRODUCT = auto()  # These are plain products. Their size is twice their shortest side.


class Sample(NamedTuple):
    """A check runs on this many copies of two n x n matrices."""

    n: int
    copies: int = 1


def sample_of_size(like: Tensor, n: int, job: Job) -> Sample:
    """For kernels that depend on nothing but the size."""
    return Sample(_SIZE_FOR[n] if n < len(_SIZE_FOR) else 70 if n % 16 else 80)


def _square_results(backend: Backend, X: Tensor, G: Tensor, angles: bool) -> list[Tensor]:
    Q, saved = backend.exp(A := skew(X), True, backend.best_state(X))
    W, memo = backend.weight(X, Q, True)
    found = [Q, W, backend.weight_adjoint(memo, G)]
    found += [backend.derivative(A, saved, G, adjoint) for adjoint in (False, True)]
    if angles and not X.is_complex():
        factors = backend.factor(X / 8, False)
        found += [backend.compose(factors), backend.apply(factors, G, BOTH_BACK | INVERSE)]
    return found


def _block_results(backend: Backend, X: Tensor, G: Tensor) -> list[Tensor]:
    packed = X.flatten(1)[:, None, : pairs(X.shape[-1])].contiguous()
    dx, gradient = backend.rotate_adjoint(G, packed, X, PACKED_HALF, False, True)
    assert dx is not None
    return [backend.rotate(G, packed, PACKED_HALF, False), dx, gradient]


def _thin_results(backend: Backend, X: Tensor, G: Tensor) -> list[Tensor]:
    """The base reflects each of the first k axes, and its signs undo that."""
    n, k = X.shape[-1], X.shape[-1] // 2
    X, G = X[..., :k] / 8, G[..., :k].contiguous()
    reflectors = torch.eye(n, k, dtype=X.dtype, device=X.device).repeat(len(X), 1, 1)
    base = reflectors, X.new_full((len(X), k), 2), X.new_full((len(X), k), -1)
    if (found := backend.thin_weight(X, base, True)) is not None:
        W, tensors, memo = found
        return [backend.corrected(W), memo.gradient(tensors, G)]
    Q, saved = backend.exp(
        A := backend.to_skew(pad(X, (0, n - k)), LOWER, False), False, backend.best_state(X)
    )
    gradient = backend.derivative(A, saved, pad(G, (0, n - k)), True)
    return [Q[..., :k], backend.to_skew_adjoint(gradient, LOWER)[..., :k]]


def self_check(
    backend: Backend, device: torch.device, dtype: torch.dtype, n: int, job: Job, copies: int = 1
) -> str | None:
    """What is wrong with `backend` on a small fixed batch, against torch.linalg on the CPU.

    Only a failed launch or a wrong result speaks against the kernels. Any other error is raised, as
    is a launch that ran out of memory.
    """

    def results(kernels: Backend, X: Tensor, G: Tensor) -> Tensor:
        if job is Job.SQUARE:
            found = _square_results(kernels, X, G, backend.has_own_factors)
        elif job is Job.PRODUCT:
            found = [kernels.corrected(G / 2)]
        else:
            found = (_block_results if job is Job.BLOCKS else _thin_results)(kernels, X, G)
        return torch.cat([M[-2:].flatten() for M in found]).cpu()

    generator = torch.Generator().manual_seed(0)
    X, G = torch.randn(2, 2, n, n, generator=generator, dtype=dtype, device="cpu") / n**0.5
    X[0] *= 4  # This matrix is large enough to be squared.
    expected = results(Linalg(), X, G)
    try:
        found = results(backend, *(M.repeat(copies, 1, 1).to(device) for M in (X, G)))
    except LaunchError as error:
        if "out of memory" in str(error):
            raise
        return str(error)
    difference = (found - expected).abs().max().item()
    if difference <= 300 * torch.finfo(dtype).eps:
        return None
    return f"results differ by {difference:.1e} at n = {n} in {dtype}"


def all_cases(device: torch.device) -> Iterator[tuple[torch.dtype, int, Job]]:
    dtypes = torch.float32, torch.complex64, torch.float64, torch.complex128
    for dtype in dtypes[: 2 if device.type == "mps" else 4]:
        for job in (Job.SQUARE, Job.THIN, Job.PRODUCT) if dtype.is_complex else Job:
            yield from ((dtype, n, job) for n in SIZES)


class Guard:
    """Hands out kernels once they have passed their self-check, and never again after a fault."""

    def __init__(
        self,
        title: str,
        load: Callable[[Tensor, int], Backend | None],
        sample: Callable[[Tensor, int, Job], Sample] = sample_of_size,
    ) -> None:
        """`load` gives the kernels for matrices of a device, dtype and size, if there are any.

        `sample` gives small inputs that reach the same kernels as the real ones will.
        """
        self.title, self.load, self.sample, self.lock = title, load, sample, threading.Lock()
        self.passed: dict[tuple[torch.device, torch.dtype, Sample, Job], Backend | None] = {}
        self.faults: dict[torch.device, str] = {}

    def on(self, like: Tensor, n: int, job: Job) -> Backend | None:
        case = like.device, like.dtype, (sample := self.sample(like, n, job)), job
        if case not in self.passed and like.device not in self.faults:
            with self.lock:
                if case not in self.passed and like.device not in self.faults:
                    self.passed[case] = self._examine(like, sample, job)
        return None if self.faults and like.device in self.faults else self.passed[case]

    def _examine(self, like: Tensor, sample: Sample, job: Job) -> Backend | None:
        if (kernels := self.load(like, sample.n)) is None:
            return None
        if capturing(like):
            raise RuntimeError(
                "torch_skewexp checks its kernels on first use, which a CUDA graph cannot "
                "capture: run one step before capturing"
            )
        if fault := self_check(kernels, like.device, like.dtype, sample.n, job, sample.copies):
            self.faults[like.device] = fault
            warnings.warn(
                f"torch_skewexp's {self.title} failed their self-check on {like.device}: {fault}. "
                "A slower way takes over, with the same results.",
                stacklevel=2,
            )
        return kernels
