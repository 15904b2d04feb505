"""Small formulas on matrices."""

import torch
from torch import Tensor

HALF = (torch.float16, torch.bfloat16)


def working(X: Tensor) -> Tensor:
    """X in the precision that it is computed in."""
    return X.float() if X.dtype in HALF else X


def cast(X: Tensor, dtype: torch.dtype) -> Tensor:
    """As `X.to(dtype)`, whose call costs a small layer time even when it changes nothing."""
    return X if X.dtype == dtype else X.to(dtype)


def skew(X: Tensor) -> Tensor:
    half = X * 0.5  # Halving before the subtraction cannot overflow.
    return half - half.mH


def inner(M: Tensor, N: Tensor) -> Tensor:
    """The real inner product of each pair of matrices."""
    return (M.conj() * N).real.sum((-2, -1))


def norm_of(X: Tensor, dims: tuple[int, ...] = (-2, -1), order: float = 2) -> Tensor:
    """Over the real and imaginary parts alike, since older releases have no complex norm on MPS."""
    if X.is_complex():
        X, dims = torch.view_as_real(X.resolve_conj()), (*(dim - 1 for dim in dims), -1)
    return torch.linalg.vector_norm(X, order, dims)


def eye_like(M: Tensor) -> Tensor:
    return torch.eye(M.shape[-1], dtype=M.dtype, device=M.device)


def power_of_two(size: Tensor) -> Tensor:
    """A power of two near `size` that is normal, and has a normal reciprocal."""
    tiny = torch.finfo(size.dtype).tiny
    return size.clamp(tiny, 1 / tiny).log2().floor().exp2()
