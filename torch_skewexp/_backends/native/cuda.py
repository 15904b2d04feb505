"""The native backend on CUDA devices: one kernel of csrc/cuda/ for each call."""

import ctypes
import math
from typing import Any

import torch
from torch import Tensor

from ..._compat.host_sync import capturing
from ..._math.layouts import FULL, LOWER, dense_shape, shape_in_layout
from ..._math.skew_check import check_skew
from ..matmul import Matmul
from ..saved import NOTHING, Saved, State, has_closed_form, memo_parts
from ..self_check import LaunchError
from . import library, schur_calls
from .addresses import address, check_dtype
from .library import Check, Method
from .plan import Task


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


class Cuda(Matmul):
    """One launch for an exponential or a derivative, at any norm. Only the check needs a host sync.

    Where angles are needed and there is no Schur kernel, the inherited methods take over.
    """

    name = "native"
    reads_norm = False

    def __init__(self, c: ctypes.CDLL) -> None:
        self.c = c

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
            call.check, call.flag = Check.SETS_FLAG, address(flag, (), Y, torch.int32)
        is_closed = layout == FULL and base is None and has_closed_form(n, Y.is_complex())
        method = Method.CLOSED if is_closed else Method.SMALL
        _launch(self.c, self.c.skewexp_fused, Y, shape, method, ctypes.byref(call))
        return Y

    def best_state(self, A: Tensor) -> State:
        return State.NOTHING

    def exp(self, A: Tensor, check: bool, save: State) -> tuple[Tensor, Saved]:
        Q = torch.empty_like(A)
        if check and self.max_norm is None and not capturing(A):
            self.fuse(A, FULL, Q, flag=(flag := A.new_zeros((), dtype=torch.int32)))
            if flag.item():
                check_skew(A)
        else:
            self.fuse(A, FULL, Q, check=Check.GIVES_NAN if check else Check.NONE)
        return Q, NOTHING

    def derivative(self, A: Tensor, saved: Saved, X: Tensor, adjoint: bool) -> Tensor:
        return self.fuse(A, FULL, torch.empty_like(X), X=X, adjoint=adjoint)

    def weight(self, X: Tensor, base: Tensor, save: bool) -> tuple[Tensor, Saved]:
        memo = X.new_empty(2 * X.numel()) if save else None
        W = self.fuse(X, LOWER, torch.empty_like(X), base=base, memo=memo)
        return W, Saved(State.NOTHING, memo)

    def weight_adjoint(self, memo: Saved, G: Tensor) -> Tensor:
        (A, base, _), Y = memo_parts(memo, G), torch.empty_like(G)
        return self.fuse(A, FULL, Y, base=base, X=G, adjoint=True, gradient_layout=LOWER)

    def exp_of_packed(self, packed: Tensor, layout: int, save: bool) -> tuple[Tensor, Saved]:
        return self.fuse(packed, layout, packed.new_empty(dense_shape(packed, layout))), NOTHING

    def packed_adjoint(self, packed: Tensor, layout: int, saved: Saved, G: Tensor) -> Tensor:
        Y = torch.empty_like(packed)
        return self.fuse(packed, layout, Y, X=G, adjoint=True, gradient_layout=layout)

    def _run_schur_kernel(self, function: Any, _: Task, like: Tensor, *args: int | None) -> int:
        _launch(self.c, function, like, like.shape, Method.SMALL, *args)
        return library.OK

    def factor(self, A: Tensor, check: bool) -> Tensor:
        if not has_schur_kernel(A):
            return super().factor(A, check)
        if check and not capturing(A):  # This kernel raises no alarm, so PyTorch does the check.
            check_skew(A)
        return schur_calls.factor(self.c, self._run_schur_kernel, A, False)[0]

    def compose(self, factors: Tensor) -> Tensor:
        if not has_schur_kernel(factors):
            return super().compose(factors)
        return schur_calls.compose(self.c, self._run_schur_kernel, factors)

    def apply(self, factors: Tensor, X: Tensor, bits: int) -> Tensor:
        if not has_schur_kernel(X):
            return super().apply(factors, X, bits)
        return schur_calls.apply(self.c, self._run_schur_kernel, factors, X, bits)[0]


def load() -> Cuda | None:
    c = library.load("cuda")
    return None if c is None else Cuda(c)
