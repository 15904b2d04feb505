"""Where tensors become pointers and structures, checked, since the C libraries check nothing."""

import ctypes
import functools
import itertools
import math
import operator
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._math.batches import different_devices
from ..._math.layouts import dense_shape, pairs
from ..saved import State, state_rows
from . import library

DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)


def address(
    tensor: Tensor,
    shape: Sequence[int],
    like: Tensor,
    dtype: torch.dtype | None = None,
    *,
    any_strides: bool = False,
) -> int:
    """The address of a tensor that must have this shape, and the device of `like`.

    It must have `dtype`, or else that of `like`, and hold its values in memory, row by row.
    """
    if tensor is not like and not (tensor.is_cpu and like.is_cpu) and tensor.device != like.device:
        raise different_devices(like, tensor)
    if tensor.dtype is not (dtype or like.dtype) or tensor.shape != shape:
        raise RuntimeError(
            f"expected a tensor of shape {tuple(shape)} and dtype {dtype or like.dtype}, and got "
            f"{tuple(tensor.shape)} and {tensor.dtype}: give all the arguments matching ones"
        )
    pointer = tensor.data_ptr()
    is_dense = (any_strides or tensor.is_contiguous()) and not (tensor.is_conj() or tensor.is_neg())
    if not is_dense or (pointer == 0 and tensor.numel() > 0):
        raise RuntimeError(
            "expected a tensor that holds its values in memory, and got a view or one whose "
            "storage has been freed: pass a copy, or use it while it is gathered"
        )
    return pointer


_KIND = operator.attrgetter("nbytes", "dtype", "is_cpu")


def addresses(tensors: list[Tensor]) -> list[int] | None:
    """None unless all the tensors are plain and dense, on the CPU, and of one size and dtype."""
    if not set(map(type, tensors)) <= {Tensor, torch.nn.Parameter}:
        return None
    are_alike = list(map(_KIND, tensors)).count((*_KIND(tensors[0])[:2], True)) == len(tensors)
    are_dense = all(map(Tensor.is_contiguous, tensors)) and not any(map(Tensor.is_neg, tensors))
    pointers = list(map(Tensor.data_ptr, tensors)) if are_alike and are_dense else [0]
    return pointers if all(pointers) else None


def allocate(like: Tensor, shape: Sequence[int] | None = None) -> tuple[Tensor, int]:
    """A new tensor for a result, and its address. With no shape, it has the layout of `like`."""
    result = torch.empty_like(like) if shape is None else like.new_empty(shape)
    return result, result.data_ptr()


def square_shape(M: Tensor) -> tuple[int, ...]:
    """The shape that M must have, to be a batch of n x n matrices."""
    shape = M.shape
    return shape if shape[-2] == shape[-1] else (*shape[:-2], shape[-1], shape[-1])


def check_dtype(dtype: torch.dtype) -> None:
    if dtype not in DTYPES:
        raise RuntimeError(f"the native kernels take no {dtype}: convert it with .float()")


# Up to this size, the time points of one matrix go in SIMD lanes.
TIME_POINTS_MAX_N = 32


@functools.lru_cache(maxsize=1024)
def product_operands(shape: torch.Size, columns: int, *strides: tuple[int, ...]) -> Any:
    """The `skewexp_operands` of a product, or None for one that the library cannot take."""
    *batch, rows, depth = shape
    if 0 in (rows, columns, depth) or columns > library.MAX_N:
        return None
    if any(len(stride) != len(shape) or 1 not in stride[-2:] for stride in strides):
        return None
    numbers = [rows, columns, depth]
    for *outer, row, column in strides:
        axes = [(size, step) for size, step in zip(batch, outer, strict=True) if size != 1]
        if any(step != size * inner for (_, step), (size, inner) in itertools.pairwise(axes)):
            return None
        numbers += [axes[-1][1] if axes else 0, row, column]
    return library.Operands(*numbers)


def memo_shape(state: State, shape: tuple[int, ...]) -> tuple[int]:
    """A weight's memo holds A, the base and a state, one after another."""
    n = shape[-1]
    return (math.prod(shape[:-1]) * (2 * n + state_rows(state, n, False)),)


def thin_memo_shape(shape: torch.Size) -> tuple[int]:
    n, k = shape[-2:]
    return (shape[:-2].numel() * k * (2 * n + 1 + 2 * k),)


def rotation(
    x: Tensor, packed: Tensor, layout: int, transposed: bool
) -> tuple[torch.Size, tuple[Any, int, int]]:
    """The shape of the blocks, and the first three arguments of `skewexp_rotate`."""
    *groups, blocks, n, _ = shape = torch.Size(dense_shape(packed, layout))
    batch_size = x.numel() // shape[:-1].numel()
    rows = ctypes.byref(library.Rows(blocks, batch_size, layout, transposed))
    stored = address(packed, (*groups, blocks, pairs(n)), x)
    return shape, (rows, stored, address(x.view(-1), (batch_size * shape[:-1].numel(),), x))


def has_time_point_kernel(factors: Tensor, t: Tensor) -> bool:
    """False if the time points are too few to fill the lanes, so that the batch has to."""
    is_too_few = factors.shape[-1] <= TIME_POINTS_MAX_N and t.shape[-1] < 8
    return not (factors.is_complex() or factors.numel() == 0 or is_too_few)


def time_point_parts(factors: Tensor, t: Tensor) -> int:
    """Into how many tasks each item's time points are cut. The threads must not change the sum."""
    least = 128 if factors.shape[-1] <= TIME_POINTS_MAX_N else 8
    return max(1, min(t.shape[-1] // least, 16 // max(1, t.shape[:-1].numel())))


def squares(*matrices: Tensor) -> list[int]:
    """The addresses of batches of square matrices, which must all be like the first."""
    return [address(M, square_shape(matrices[0]), matrices[0]) for M in matrices]


def real_numbers(numbers: Tensor, like: Tensor) -> int:
    """The address of one real number for each matrix."""
    return address(numbers, like.shape[:-2], like, like.dtype.to_real())
