"""The one place where a tensor becomes a pointer, since the C libraries check nothing."""

import operator
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._math.batches import different_devices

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


_KIND = operator.attrgetter("shape", "dtype", "is_cpu")


def addresses(
    tensors: list[Tensor], shape: Sequence[int], like: Tensor, dtype: torch.dtype
) -> list[int]:
    """`address` for each of many real tensors on the CPU, in half the time."""
    pointers = list(map(Tensor.data_ptr, tensors))
    are_alike = list(map(_KIND, tensors)).count((shape, dtype, True)) == len(tensors)
    are_dense = all(map(Tensor.is_contiguous, tensors)) and not any(map(Tensor.is_neg, tensors))
    if are_alike and are_dense and all(pointers):
        return pointers
    return [address(tensor, shape, like, dtype) for tensor in tensors]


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
