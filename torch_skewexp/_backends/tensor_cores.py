"""When the kernels in `triton/` are used. Importing this file does not import Triton."""

import functools
import math
from collections.abc import Callable
from importlib.util import find_spec

import torch
from torch import Tensor

from .base import Backend
from .self_check import Job, Sample, sample_of_size

# Up to this many multiply-adds, a product takes less time on any GPU than its launch does.
_BOUND_BY_THE_HOST = 2**30
# With more rows, one program takes longer than the launches that it saves. With more columns, its
# tiles would not fit in the shared memory of every GPU.
_NARROW_ROWS, _NARROW_COLUMNS = 8192, 16


@functools.cache
def has_fast_halves(device: torch.device) -> bool:
    """Whether float16 has many times float32's rate, as on an A100, an H100 or a B200.

    On an RTX 4090 it has twice that rate, and so three products of halves are slower than one.
    """
    major, minor = _capability(device)
    return major in (9, 10) or (major, minor) == (8, 0)


def _capability(device: torch.device) -> tuple[int, int]:
    """On the CPU, Triton's interpreter stands in for an H100."""
    return torch.cuda.get_device_capability(device) if device.type == "cuda" else (9, 0)


@functools.cache
def processor_count(device: torch.device) -> int:
    """The interpreter gets a few, so that some of its programs find no work left."""
    return (
        torch.cuda.get_device_properties(device).multi_processor_count
        if device.type == "cuda"
        else 4
    )


def fits(like: Tensor, n: int) -> bool:
    """The kernels count the places within a matrix in 32 bits."""
    rows = like.shape[-2] if like.dim() > 1 else n
    return (
        like.dtype in (torch.float32, torch.complex64)
        and max(rows, n) * n << 2 * like.is_complex() < 2**29
    )


def pays(like: Tensor, n: int, job: Job) -> bool:
    """Whether tensor cores should be faster than the CUDA library, and than PyTorch's products."""
    size = n * (1 + like.is_complex())
    if job is Job.SQUARE and size <= 8:  # Tensor cores would spend most of their time on padding.
        return False
    if has_fast_halves(like.device) or (job is Job.BLOCKS and size <= 64):
        return True
    return (
        job in (Job.THIN, Job.PRODUCT) or size > 64
    ) and like.numel() * size <= _BOUND_BY_THE_HOST


def is_narrow(X: Tensor) -> bool:
    """Whether one program computes a whole rectangular weight."""
    return not X.is_complex() and X.shape[-2] <= _NARROW_ROWS and X.shape[-1] <= _NARROW_COLUMNS


@functools.lru_cache(maxsize=256)
def takes_large_tiles(batch: int, n: int, is_complex: bool, device: torch.device) -> bool:
    """Whether a large exponential has tiles of side 128, and not 64.

    They must fill the GPU, with little more padding. Other devices have too little shared memory.
    """
    small, large = (math.ceil(n / side) * math.ceil((n << is_complex) / side) for side in (64, 128))
    fills_the_gpu = batch * large >= 0.7 * processor_count(device)
    return has_fast_halves(device) and fills_the_gpu and 4 * large <= 1.25 * small


def sample(like: Tensor, n: int, job: Job) -> Sample:
    """Which kernels run depends on the rows and the batch too."""
    if job is Job.PRODUCT:
        return Sample(32)
    if n > 64:
        is_packed = job is Job.BLOCKS and like.shape[-1] != n
        batch = like.shape[: -1 if is_packed else -2].numel()
        if takes_large_tiles(batch, n, like.is_complex(), like.device):
            return Sample(126 if n % 16 else 128, processor_count(like.device) // 2)
    elif job is Job.THIN and not like.is_complex() and not is_narrow(like):
        n = max(n, 2 * _NARROW_COLUMNS + 2)
    return sample_of_size(like, n, job)


def load(for_angles: Callable[[Tensor], Backend], like: Tensor, n: int) -> Backend | None:
    """None without Triton, or on a GPU older than an A100."""
    if not find_spec("triton") or _capability(like.device) < (8, 0):
        return None
    from .triton import backend, small

    return (backend.Small if small.fits(like, n) else backend.Large)(for_angles)
