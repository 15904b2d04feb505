"""Factorizations that are quicker on the CPU than on a GPU, even with the trip there and back.

Above n = 32 cuSOLVER takes a batch one matrix at a time, at about a millisecond each. On an H200,
the logarithms of 64 matrices of size 64 took it 50 times as long as that trip, and one of size 512
twice as long. Its time grows more slowly than the CPU's, so it keeps the largest matrices.
"""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from .._compat.host_sync import before_host_sync
from .native import cpu, library

_KEPT_FROM_N = 1024
_CPU = cpu.Cpu() if library.CPU else None


def is_on_gpu(like: Tensor) -> bool:
    return not like.is_cpu


def is_quicker(like: Tensor) -> bool:
    return is_on_gpu(like) and _CPU is not None and like.shape[-1] < _KEPT_FROM_N


def run(function: Callable[..., Tensor | None], like: Tensor, *args: Any) -> Any:
    """function(the CPU's backend, like, *args) on copies, with its result on the first's device."""
    before_host_sync(like)
    result = function(_CPU, *(a.cpu() if isinstance(a, Tensor) else a for a in (like, *args)))
    return None if result is None else result.to(like.device)
