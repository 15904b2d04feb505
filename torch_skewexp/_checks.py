"""Refusing bad input, with the cause and the remedy."""

import torch
from torch import Tensor

from ._math.matrices import HALF

MAX_N = 65536  # as in csrc/skewexp.h
REAL = (torch.float32, torch.float64)
FULL = (*REAL, torch.complex64, torch.complex128)


def square(M: Tensor, name: str, *, real: bool = False) -> Tensor:
    """M as a batch of square matrices in the dtype that it is computed in."""
    if not isinstance(M, Tensor):
        if isinstance(M, torch.fx.Proxy):
            raise TypeError(
                "torch.fx.symbolic_trace is not supported inside torch_skewexp: make this call in "
                "a function decorated with torch.fx.wrap"
            )
        raise TypeError(f"{name} must be a tensor, not {type(M).__name__}: use torch.as_tensor")
    shape = M.shape
    if len(shape) < 2 or shape[-1] != shape[-2]:
        raise ValueError(f"{name} must be square, of shape (..., n, n), not {tuple(shape)}")
    if shape[-1] > MAX_N:
        raise ValueError(f"{name} has n = {shape[-1]}, above the limit of {MAX_N}: use blocks")
    if M.layout != torch.strided:
        raise TypeError(f"{name} must be dense, not {M.layout}: use .to_dense()")
    if M.dtype in (REAL if real else FULL):
        return M
    if M.dtype in HALF:
        return M.float()
    kinds = "real floating-point" if real else "floating-point or complex"
    raise TypeError(f"{name} has dtype {M.dtype}, and must be {kinds}: convert it with .to()")


def times(t: float | Tensor, like: Tensor) -> Tensor:
    """`t` as a batch of real 1 x 1 matrices, to go with the matrices `like`."""
    # A number is not made a tensor here: export on PyTorch 2.8 and 2.9 fails at an unused one.
    if not isinstance(t, (int, float)) and torch.as_tensor(t).is_complex():
        raise TypeError("t has a complex dtype, and must be real for t A to be skew")
    return torch.as_tensor(t, dtype=like.real.dtype, device=like.device)[..., None, None]


def _mixed_by_autocast(M: Tensor, like: Tensor) -> bool:
    """Under autocast the user does not choose which results are half and which single."""
    mixed = M.dtype in (*HALF, torch.float32) and like.dtype == torch.float32
    return mixed and not M.is_meta and torch.is_autocast_enabled(M.device.type)


def companion(M: Tensor, name: str, like: Tensor, dtype: torch.dtype) -> Tensor:
    """As `square`, for an argument that must go with matrices `like`, first given in `dtype`."""
    ready = square(M, name)
    if M.dtype != dtype and not _mixed_by_autocast(M, like):
        raise TypeError(f"{name} has dtype {M.dtype}, not {dtype}: convert it with .to({dtype})")
    if M.device != like.device:
        raise ValueError(f"{name} is on {M.device}, not {like.device}: move it with .to()")
    if M.shape[-1] != like.shape[-1]:
        n = like.shape[-1]
        raise ValueError(f"{name} must have shape (..., {n}, {n}), not {tuple(M.shape)}")
    return ready
