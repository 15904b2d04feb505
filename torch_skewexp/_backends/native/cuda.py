"""The native backend on CUDA devices, behind a check of each device on first use."""

import ctypes
import math
import threading
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._math.blocks import gradient_factors
from ..._math.factors import empty_shape, no_factors
from ..._math.layouts import FULL, LOWER, dense_shape, shape_in_layout
from ..._math.skew_check import check_skew
from ..._torch.waits import capturing
from ..base import Backend, memo_parts
from ..matmul import Matmul
from ..self_check import self_check
from . import library
from .addresses import address, check_dtype
from .base import Native, Task, field_of, native_state_shape


def _launch(
    c: ctypes.CDLL, function: Any, like: Tensor, shape: Any, method: int, *args: Any
) -> None:
    """On PyTorch's current stream of the tensor's device."""
    check_dtype(like.dtype)
    batch, n = torch.Size(shape[:-2]).numel(), shape[-1]
    plan = library.Plan(batch, n, like.dtype.to_real().itemsize, method, library.SWEEPS)
    plan.is_complex = like.is_complex()
    with torch.cuda.device_of(like):
        if like.is_cuda:  # the emulated kernels take CPU tensors
            plan.stream = torch.cuda.current_stream().cuda_stream
        status = function(ctypes.byref(plan), *args)
    if status != library.OK:
        c.skewexp_error_text.restype = ctypes.c_char_p
        raise RuntimeError(f"a CUDA kernel did not launch: {c.skewexp_error_text(status).decode()}")


def fits(like: Tensor, n: int | None = None) -> bool:
    return (n or like.shape[-1]) <= library.CUDA_MAX_N // (1 + like.is_complex())


def _has_schur_kernel(like: Tensor) -> bool:
    return not like.is_complex() and like.shape[-1] <= library.CUDA_SCHUR_MAX_N


class SchurKernels(Native):
    """For what needs angles. They raise no alarm, so the check is PyTorch's work."""

    def __init__(self, c: ctypes.CDLL) -> None:
        super().__init__(c)
        self.c = c

    def factor(self, A: Tensor, check: bool) -> Tensor:
        if check and not capturing(A):
            check_skew(A)
        return super().factor(A, False)

    def run(self, function: Any, task: Task, like: Tensor, *args: int | None) -> int:
        _launch(self.c, function, like, like.shape, library.SMALL, *args)
        return library.OK


class Fallback(Matmul):
    """Products in the place of the kernels, whose state has one shape for both.

    That shape is the CPU's where there is a Schur kernel, though the state holds nothing. Compiled
    graphs in PyTorch's cache on disk expect it.
    """

    def state_shape(self, A: Tensor) -> tuple[int, ...]:
        return native_state_shape(A) if _has_schur_kernel(A) else empty_shape(A)


FALLBACK = Fallback()


class Kernels(Fallback):
    """One launch for an exponential or a derivative, at any norm. Only the check waits."""

    name = "native"
    waits_for_norm = False

    def __init__(self, c: ctypes.CDLL) -> None:
        self.c, self.schur = c, SchurKernels(c)

    def fuse(
        self,
        stored: Tensor,
        layout: int,
        Y: Tensor,
        *,
        base: Tensor | None = None,
        X: Tensor | None = None,
        memo: Tensor | None = None,
        flag: Tensor | None = None,
        gradient_layout: int = FULL,
        **options: int,
    ) -> Tensor:
        """Fills Y. The arguments are the fields of skewexp_fused_call."""
        *batch, _, n = dense_shape(stored, layout)
        shape = (*batch, n, n)
        call = library.Fused(layout=layout, gradient_layout=gradient_layout, **options)
        call.stored = address(stored, shape_in_layout(shape, layout), Y)
        call.Y = address(Y, shape_in_layout(shape, gradient_layout), Y)
        if base is not None:
            call.has_base, call.base = True, address(base, shape, Y)
        if X is not None:
            call.derivative, call.X = True, address(X, shape, Y)
        if memo is not None:
            call.has_memo, call.memo = True, address(memo, (2 * math.prod(shape),), Y)
        if flag is not None:
            call.check, call.flag = library.CHECK_SETS_FLAG, address(flag, (), Y, torch.int32)
        is_closed = layout == FULL and base is None and field_of(Y).is_closed(n)
        method = library.CLOSED if is_closed else library.SMALL
        _launch(self.c, self.c.skewexp_fused, Y, shape, method, ctypes.byref(call))
        return Y

    def exp_keeping(self, A: Tensor, check: bool, keep: bool) -> tuple[Tensor, Tensor]:
        Q = torch.empty_like(A)
        if check and self.max_norm is None and not capturing(A):
            self.fuse(A, FULL, Q, flag=(flag := A.new_zeros((), dtype=torch.int32)))
            if flag.item():
                check_skew(A)
        else:
            self.fuse(A, FULL, Q, check=library.CHECK_GIVES_NAN if check else library.NO_CHECK)
        return Q, no_factors(A)

    def derivative(self, A: Tensor, state: Tensor, X: Tensor, adjoint: bool) -> Tensor:
        return self.fuse(A, FULL, torch.empty_like(X), X=X, adjoint=adjoint)

    def exp_stored(self, stored: Tensor, layout: int) -> Tensor:
        return self.fuse(stored, layout, stored.new_empty(dense_shape(stored, layout)))

    def weight(self, X: Tensor, base: Tensor, keep: bool) -> tuple[Tensor, Tensor | None]:
        memo = X.new_empty(2 * X.numel()) if keep else None
        return self.fuse(X, LOWER, torch.empty_like(X), base=base, memo=memo), memo

    def weight_adjoint(self, memo: Tensor, G: Tensor) -> Tensor:
        A, base, _ = memo_parts(memo, G.shape)
        Y = torch.empty_like(G)
        return self.fuse(A, FULL, Y, base=base, X=G, adjoint=True, gradient_layout=LOWER)

    def rotate_adjoint(
        self, x: Tensor, packed: Tensor, G: Tensor, layout: int, back: bool, in_x: bool
    ) -> tuple[Tensor | None, Tensor]:
        Q = (
            self.exp_stored(packed, layout)
            if in_x
            else packed.new_empty(dense_shape(packed, layout))
        )
        dQ, Y = (
            self.multiply(*gradient_factors(x, G, Q, back)).contiguous(),
            torch.empty_like(packed),
        )
        self.fuse(packed, layout, Y, X=dQ, adjoint=True, gradient_layout=layout)
        return self.turn(G, Q, not back) if in_x else None, Y

    def factor(self, A: Tensor, check: bool) -> Tensor:
        return (self.schur if _has_schur_kernel(A) else FALLBACK).factor(A, check)

    def compose(self, factors: Tensor) -> Tensor:
        return (self.schur if _has_schur_kernel(factors) else FALLBACK).compose(factors)

    def apply(self, factors: Tensor, X: Tensor, bits: int) -> Tensor:
        return (self.schur if _has_schur_kernel(X) else FALLBACK).apply(factors, X, bits)


class Devices:
    """The kernels on each device where they pass the self-check, and products elsewhere."""

    def __init__(self, load: Callable[[], ctypes.CDLL | None]) -> None:
        self.load, self.lock = load, threading.Lock()
        self.chosen: dict[torch.device, Backend] = {}
        self.missing = False

    def on(self, like: Tensor) -> Backend:
        if like.device not in self.chosen:
            with self.lock:
                if like.device not in self.chosen:
                    self.chosen[like.device], complaint = self.examine(like)
                    if complaint:
                        warnings.warn(
                            f"{complaint} It uses matrix products, which are slower.", stacklevel=2
                        )
        return self.chosen[like.device]

    def examine(self, like: Tensor) -> tuple[Backend, str | None]:
        c = self.load()
        if c is None:
            told, self.missing = self.missing, True
            return FALLBACK, None if told else library.missing("cuda", "nvcc")
        if capturing(like):
            raise RuntimeError(
                "torch_skewexp checks its kernels on first use, which a CUDA graph cannot "
                "capture: run one step before capturing"
            )
        if fault := self_check(kernels := Kernels(c), like.device):
            return (
                FALLBACK,
                f"torch_skewexp's kernels failed their self-check on {like.device}: {fault}.",
            )
        return kernels, None
