"""PyTorch's pool of threads, which the CPU library borrows."""

import ctypes
import sys
from pathlib import Path

import torch


def parallel_for() -> int | None:
    """The address of PyTorch's own parallel loop, which it exports from 2.10 on."""
    try:
        # Windows does not search a library's dependencies for a symbol, and other systems do.
        if sys.platform == "win32":
            path = str(Path(torch.__file__).parent / "lib" / "torch_cpu.dll")
        else:
            path = torch._C.__file__
        function = ctypes.CDLL(path).torch_parallel_for
    except (OSError, AttributeError):
        return None
    return ctypes.cast(function, ctypes.c_void_p).value
