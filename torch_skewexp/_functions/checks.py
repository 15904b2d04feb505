"""Refusing bad input, with the cause and the remedy."""

import numpy as np
import torch
from torch import Tensor

from .._backends.native.library import MAX_N
from .._compat.tracing import is_traced
from .._math.matrices import HALF, working

FULL = (torch.float32, torch.float64, torch.complex64, torch.complex128)


def _require_tensor(M: Tensor, name: str) -> None:
    if isinstance(M, torch.fx.Proxy):
        raise TypeError(
            "torch.fx.symbolic_trace is not supported inside torch_skewexp: make this call in "
            "a function decorated with torch.fx.wrap"
        )
    if not isinstance(M, Tensor):
        raise TypeError(f"{name} must be a tensor, not {type(M).__name__}: use torch.as_tensor")


def _computable(M: Tensor, name: str) -> Tensor:
    if M.layout != torch.strided:
        raise TypeError(f"{name} must be dense, not {M.layout}: use .to_dense()")
    if M.dtype in FULL:
        return M
    if M.dtype in HALF:
        return M.float()
    raise TypeError(
        f"{name} has dtype {M.dtype}, and must be floating-point or complex: convert it with .to()"
    )


def check_square(M: Tensor, name: str) -> Tensor:
    """M as a batch of square matrices in the dtype that it is computed in."""
    if type(M) is not Tensor:
        _require_tensor(M, name)
    shape = M.shape
    if len(shape) < 2 or shape[-1] != shape[-2]:
        raise ValueError(f"{name} must be square, of shape (..., n, n), not {tuple(shape)}")
    if shape[-1] > MAX_N:
        raise ValueError(f"{name} has n = {shape[-1]}, above the limit of {MAX_N}: use blocks")
    return _computable(M, name)


def check_matrices(M: Tensor, name: str) -> Tensor:
    """As `check_square`, for matrices of any shape."""
    if type(M) is not Tensor:
        _require_tensor(M, name)
    if M.dim() < 2:
        raise ValueError(
            f"{name} must have shape (..., rows, columns), not {tuple(M.shape)}: pass "
            f"{name}[:, None] for a vector"
        )
    return _computable(M, name)


def check_time_points(t: float | Tensor, like: Tensor) -> Tensor:
    """`t` as a batch of real 1 x 1 matrices, to go with the matrices `like`."""
    # Filling a tensor needs no copy to the device, which would be a host sync.
    dtype = like.real.dtype
    if isinstance(t, (int, float, np.integer, np.floating)):
        return like.new_full((1, 1), t, dtype=dtype)
    if torch.as_tensor(t).is_complex():
        raise TypeError("t has a complex dtype, and must be real for t A to be skew")
    if (
        isinstance(t, Tensor)
        and t.dim() == 0
        and t.is_cpu
        and not like.is_cpu
        and not is_traced([t])
    ):
        # An operator reads such a tensor as a number, and still passes its gradient back.
        return like.new_ones((1, 1), dtype=dtype) * t.to(dtype)
    return torch.as_tensor(t, dtype=dtype, device=like.device)[..., None, None]


def mixed_by_autocast(M: Tensor, like: Tensor) -> bool:
    """Under autocast the user does not choose which results are half and which single."""
    mixed = M.dtype in (*HALF, torch.float32) and like.dtype == torch.float32
    return mixed and not M.is_meta and torch.is_autocast_enabled(M.device.type)


def _require_match(M: Tensor, name: str, like: Tensor, dtype: torch.dtype) -> None:
    if M.dtype != dtype and not mixed_by_autocast(M, like):
        raise TypeError(f"{name} has dtype {M.dtype}, not {dtype}: convert it with .to({dtype})")
    if M.device != like.device:
        raise ValueError(f"{name} is on {M.device}, not {like.device}: move it with .to()")


def check_like(M: Tensor, name: str, like: Tensor, dtype: torch.dtype) -> Tensor:
    """As `check_square`, for an argument that goes with `like`, which the user gave in `dtype`."""
    ready = check_square(M, name)
    _require_match(M, name, like, dtype)
    if M.shape[-1] != like.shape[-1]:
        n = like.shape[-1]
        raise ValueError(f"{name} must have shape (..., {n}, {n}), not {tuple(M.shape)}")
    return ready


def check_same_shape(M: Tensor, name: str, W: Tensor) -> Tensor:
    """As `check_matrices`, for an argument that goes with the user's W."""
    ready = check_matrices(M, name)
    _require_match(M, name, working(W), W.dtype)
    if M.shape[-2:] != W.shape[-2:]:
        rows, columns = W.shape[-2:]
        raise ValueError(f"{name} must have shape (..., {rows}, {columns}), not {tuple(M.shape)}")
    return ready


def check_columns(X: Tensor, name: str, like: Tensor, dtype: torch.dtype) -> Tensor:
    """As `check_like`, for any number of columns."""
    if type(X) is not Tensor:
        _require_tensor(X, name)
    n = like.shape[-1]
    if X.dim() < 2 or X.shape[-2] != n:
        remedy = f"pass {name}[:, None] for a vector, or {name}.mT if the vectors are its rows"
        raise ValueError(f"{name} must have shape (..., {n}, k), not {tuple(X.shape)}: {remedy}")
    ready = _computable(X, name)
    if X.is_complex() and not like.is_complex():
        raise TypeError(f"{name} has dtype {X.dtype}, and A is real: convert A with .to({X.dtype})")
    _require_match(X, name, like, dtype)
    return ready
