"""Small formulas on matrices."""

from collections.abc import Callable

import torch
from torch import Tensor

HALF = (torch.float16, torch.bfloat16)
# A matrix product. A formula that takes one serves kernels and differentiable code alike.
Multiply = Callable[[Tensor, Tensor], Tensor]


def working(X: Tensor) -> Tensor:
    """X in the precision that it is computed in."""
    return X.float() if X.dtype in HALF else X


def cast(X: Tensor, dtype: torch.dtype) -> Tensor:
    """As `X.to(dtype)`, whose call costs a small layer time even when it changes nothing."""
    return X if X.dtype == dtype else X.to(dtype)


def flat(M: Tensor) -> Tensor:
    """The same matrices, with one batch axis."""
    return M.reshape(-1, *M.shape[-2:])


def skew(X: Tensor) -> Tensor:
    half = X * 0.5  # Halving before the subtraction cannot overflow.
    return half - half.mH


def inner(M: Tensor, N: Tensor) -> Tensor:
    """The real inner product of each pair of matrices."""
    return (M.conj() * N).real.sum((-2, -1))


def norm_of(X: Tensor, dims: tuple[int, ...] = (-2, -1), order: float = 2) -> Tensor:
    """Over the real and imaginary parts alike, since MPS may have no complex norm."""
    if X.is_complex():
        X, dims = torch.view_as_real(X.resolve_conj()), (*(dim - 1 for dim in dims), -1)
    return torch.linalg.vector_norm(X, order, dims)


def eye_like(M: Tensor) -> Tensor:
    return torch.eye(M.shape[-1], dtype=M.dtype, device=M.device)


def defect_of(W: Tensor, multiply: Multiply = torch.matmul) -> Tensor:
    """W^H W - I, which is zero for orthonormal columns."""
    return multiply(W.mH, W) - eye_like(W)


def corrected(W: Tensor, defect: Tensor | None = None, multiply: Multiply = torch.matmul) -> Tensor:
    """One step of Newton and Schulz's iteration. It squares the defect, and keeps the polar factor.

    A matrix whose `defect` is given as zero stays exactly as it is.
    """
    defect = defect_of(W, multiply) if defect is None else defect
    return W.sub(multiply(W, defect), alpha=0.5)


def power_of_two(size: Tensor) -> Tensor:
    """A power of two near `size` that is normal, and has a normal reciprocal."""
    tiny = torch.finfo(size.dtype).tiny
    return size.clamp(tiny, 1 / tiny).log2().floor().exp2()
