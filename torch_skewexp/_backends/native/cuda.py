"""The native backend on CUDA devices, behind a check of each device on first use."""

import ctypes
import math
import threading
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._compat.host_sync import capturing
from ..._math.blocks import gradient_factors
from ..._math.layouts import FULL, LOWER, dense_shape, shape_in_layout
from ..._math.skew_check import check_skew
from ..matmul import Matmul
from ..saved import NOTHING, Saved, State, has_closed_form, memo_parts
from ..self_check import LaunchError, self_check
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

    Where angles are needed and there is no Schur kernel, the inherited methods use torch.linalg.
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

    def rotate(self, x: Tensor, packed: Tensor, layout: int, transposed: bool) -> Tensor:
        Q = self.fuse(packed, layout, packed.new_empty(dense_shape(packed, layout)))
        return self.apply_blocks(x, Q, transposed)

    def rotate_adjoint(
        self, x: Tensor, packed: Tensor, G: Tensor, layout: int, transposed: bool, needs_dx: bool
    ) -> tuple[Tensor | None, Tensor]:
        like_blocks, Y = packed.new_empty(dense_shape(packed, layout)), torch.empty_like(packed)
        dQ = self.multiply(*gradient_factors(x, G, like_blocks, transposed)).contiguous()
        self.fuse(packed, layout, Y, X=dQ, adjoint=True, gradient_layout=layout)
        return self.rotate(G, packed, layout, not transposed) if needs_dx else None, Y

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


class Devices:
    """Remembers on which devices the kernels have passed their self-check."""

    def __init__(self, load: Callable[[], ctypes.CDLL | None]) -> None:
        self.load, self.lock = load, threading.Lock()
        self.chosen: dict[torch.device, Cuda | None] = {}
        self.has_warned_of_library = False

    def on(self, like: Tensor) -> Cuda | None:
        """The kernels for this tensor's device, or None if they cannot be used there."""
        if like.device not in self.chosen:
            with self.lock:
                if like.device not in self.chosen:
                    self.chosen[like.device], complaint = self.examine(like)
                    if complaint:
                        warnings.warn(
                            f"{complaint} It uses matrix products, which are slower.", stacklevel=2
                        )
        return self.chosen[like.device]

    def examine(self, like: Tensor) -> tuple[Cuda | None, str | None]:
        c = self.load()
        if c is None:
            has_warned, self.has_warned_of_library = self.has_warned_of_library, True
            return None, None if has_warned else library.missing("cuda", "nvcc")
        if capturing(like):
            raise RuntimeError(
                "torch_skewexp checks its kernels on first use, which a CUDA graph cannot "
                "capture: run one step before capturing"
            )
        if fault := self_check(kernels := Cuda(c), like.device):
            return (
                None,
                f"torch_skewexp's kernels failed their self-check on {like.device}: {fault}.",
            )
        return kernels, None
