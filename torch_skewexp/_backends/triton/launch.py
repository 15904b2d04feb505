"""Starting a kernel, and the sizes of its tiles."""

from typing import Any

import torch
from torch import Tensor

from ..self_check import LaunchError


def launch(kernel: Any, grid: tuple[int, ...], like: Tensor, *args: Any, **options: Any) -> None:
    """Runs a kernel on the current stream of the tensor's device. Its first run compiles it."""
    try:
        with torch.cuda.device_of(like):
            kernel[grid](*args, enable_fp_fusion=True, **options)
    except Exception as error:  # Triton and the compilers that it calls raise many kinds.
        raise LaunchError(f"a Triton kernel did not launch: {error}") from error
    # Each launch would check that no constant has changed since then, at a microsecond for each.
    getattr(kernel, "used_global_vals", {}).clear()


def as_real(tensor: Tensor) -> Tensor:
    """The memory of a tensor as real numbers, which are all that Triton knows."""
    return torch.view_as_real(tensor) if tensor.is_complex() else tensor


def real_size(n: int, like: Tensor) -> int:
    """The size of the real form. See Note [The real form]."""
    return 2 * n if like.is_complex() else n


def tile_side(size: int, largest: int = 64) -> int:
    """Tiles are powers of two, and tensor cores take none below 16."""
    return min(largest, max(16, 1 << (size - 1).bit_length()))


def tile_count(size: int, side: int) -> int:
    return -(-size // side)
