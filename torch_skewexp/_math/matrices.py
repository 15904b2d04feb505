"""Small formulas on matrices, and the test for one that is far from skew."""

import torch
from torch import Tensor

from .._torch.waits import before_waiting
from .batches import where

HALF = (torch.float16, torch.bfloat16)


def working(X: Tensor) -> Tensor:
    """X in the precision that it is computed in."""
    return X.float() if X.dtype in HALF else X


def cast(X: Tensor, dtype: torch.dtype) -> Tensor:
    """As `X.to(dtype)`, whose call costs a small layer time even when it changes nothing."""
    return X if X.dtype == dtype else X.to(dtype)


def skew(X: Tensor) -> Tensor:
    half = X * 0.5  # halving first cannot overflow
    return half - half.mH


def inner(M: Tensor, N: Tensor) -> Tensor:
    """The real inner product of each pair of matrices."""
    return (M.conj() * N).real.sum((-2, -1))


def eye_like(M: Tensor) -> Tensor:
    return torch.eye(M.shape[-1], dtype=M.dtype, device=M.device)


def far_from_skew(A: Tensor) -> Tensor:
    """Marks mistakes, not rounding: gradcheck's steps must pass. NaN and inf pass too."""
    if A.shape[-1] == 0:
        return A.new_zeros(A.shape[:-2], dtype=torch.bool)
    return (A + A.mH).abs().amax((-2, -1)) > 1e-2 * A.abs().amax((-2, -1)) + 1e-4


def not_skew(A: Tensor, name: str = "A") -> ValueError:
    bad = far_from_skew(A)
    return ValueError(
        f"{name} is not skew-{'Hermitian' if A.is_complex() else 'symmetric'}"
        f"{where(bad) if bad.any() else ''}: pass torch_skewexp.skew({name}) for its skew part, "
        f"or {name} - {name}.mH if it holds one triangle"
    )


def require_skew(A: Tensor, name: str = "A") -> None:
    before_waiting(A)
    if far_from_skew(A).any():
        raise not_skew(A, name)


def power_of_two(size: Tensor) -> Tensor:
    """A power of two near `size` that is normal, and has a normal reciprocal."""
    tiny = torch.finfo(size.dtype).tiny
    return size.clamp(tiny, 1 / tiny).log2().floor().exp2()
