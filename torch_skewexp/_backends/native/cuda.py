"""The native backend on CUDA devices: one kernel of csrc/cuda/ for each call."""

import ctypes
import math
from typing import Any

import torch
from torch import Tensor

from ..._compat.host_sync import capturing
from ..._math.layouts import FULL, dense_shape, shape_in_layout
from ..._math.skew_check import check_skew
from ..matmul import Matmul
from ..one_launch import Launch, OneLaunch
from ..saved import has_closed_form
from ..self_check import LaunchError
from . import library
from .arguments import address, check_dtype
from .library import Check, Method
from .plan import Task
from .schur_calls import SchurCalls


def _launch(
    c: ctypes.CDLL, function: Any, like: Tensor, shape: Any, method: Method, *args: Any
) -> None:
    """Launches a kernel on PyTorch's current stream of the tensor's device."""
    check_dtype(like.dtype)
    batch, n = torch.Size(shape[:-2]).numel(), shape[-1]
    plan = library.Plan(batch, n, like.dtype.to_real().itemsize, method, library.SWEEPS)
    plan.is_complex = like.is_complex()
    with torch.cuda.device_of(like):
        if like.is_cuda:  # The emulated kernels take CPU tensors.
            plan.stream = torch.cuda.current_stream().cuda_stream
        status = function(ctypes.byref(plan), *args)
    if status != library.OK:
        c.skewexp_error_text.restype = ctypes.c_char_p
        raise LaunchError(f"a CUDA kernel did not launch: {c.skewexp_error_text(status).decode()}")


def fits(like: Tensor, n: int | None = None) -> bool:
    return (n or like.shape[-1]) <= library.CUDA_MAX_N // (1 + like.is_complex())


def has_schur_kernel(like: Tensor) -> bool:
    return not like.is_complex() and like.shape[-1] <= library.CUDA_SCHUR_MAX_N


class Cuda(SchurCalls, OneLaunch):
    """Where angles are needed and there is no Schur kernel, the methods of `Matmul` take over."""

    name = "native"

    def __init__(self, c: ctypes.CDLL) -> None:
        self.c = c

    def launch(self, call: Launch) -> Tensor:
        Y, layout = call.result, call.layout
        *batch, _, n = dense_shape(call.stored, layout)
        shape = (*batch, n, n)

        fused = library.Fused(layout=layout, gradient_layout=call.result_layout)
        fused.stored = address(call.stored, shape_in_layout(shape, layout), Y)
        fused.Y = address(Y, shape_in_layout(shape, call.result_layout), Y)
        fused.check = Check.GIVES_NAN if call.check else Check.NONE
        if call.base is not None:
            fused.has_base, fused.base = True, address(call.base, shape, Y)
        if call.direction is not None:
            fused.derivative, fused.X = True, address(call.direction, shape, Y)
            fused.adjoint = call.adjoint
        if call.memo is not None:
            fused.has_memo, fused.memo = True, address(call.memo, (2 * math.prod(shape),), Y)
        if call.flag is not None:
            fused.check, fused.flag = Check.SETS_FLAG, address(call.flag, (), Y, torch.int32)
        is_closed = layout == FULL and call.base is None and has_closed_form(n, Y.is_complex())
        method = Method.CLOSED if is_closed else Method.SMALL
        _launch(self.c, self.c.skewexp_fused, Y, shape, method, ctypes.byref(fused))
        return Y

    def run(self, function: Any, task: Task, like: Tensor, *args: Any) -> int:
        _launch(self.c, function, like, like.shape, Method.SMALL, *args)
        return library.OK

    def factor(self, A: Tensor, check: bool) -> Tensor:
        if not has_schur_kernel(A):
            return Matmul.factor(self, A, check)
        if check and not capturing(A):  # This kernel raises no alarm, so PyTorch does the check.
            check_skew(A)
        return super().factor(A, False)

    def compose(self, factors: Tensor) -> Tensor:
        return (SchurCalls if has_schur_kernel(factors) else Matmul).compose(self, factors)

    def apply(self, factors: Tensor, X: Tensor, bits: int) -> Tensor:
        return (SchurCalls if has_schur_kernel(X) else Matmul).apply(self, factors, X, bits)


def load() -> Cuda | None:
    c = library.load("cuda")
    return None if c is None else Cuda(c)
