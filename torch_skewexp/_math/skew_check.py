"""Refusing a matrix whose skew part is not what its owner means."""

import math

import torch
from torch import Tensor

from .._compat.host_sync import before_host_sync
from .batches import where

# A dropped entry changes exp(t A) by about its size times t. csrc/core/survey.h has the same.
_NOTABLE = 1e-3
# In double precision even a thin slice of a decay stands out. This is just above gradcheck's step.
_NOTABLE_IN_DOUBLE = 2e-6


def _sizes(A: Tensor) -> tuple[Tensor, Tensor]:
    """The largest entry of A + A^H, and of A."""
    if A.shape[-1] == 0:
        return (A.real.new_zeros(A.shape[:-2]),) * 2
    return (A + A.mH).abs().amax((-2, -1)), A.abs().amax((-2, -1))


def _is_far(asymmetry: Tensor, size: Tensor) -> Tensor:
    return asymmetry > 1e-2 * size + 1e-4


def far_from_skew(A: Tensor) -> Tensor:
    """Marks mistakes, not rounding: gradcheck's steps must pass. NaN and inf pass too."""
    return _is_far(*_sizes(A))


def is_suspect(A: Tensor, t: Tensor | None = None) -> Tensor:
    """Marks the matrices that `check_skew` refuses. t is of shape (..., T), or is 1."""
    asymmetry, size = _sizes(A)
    longest = 1 if t is None else t.abs().amax(-1) if t.shape[-1] else 0
    rounding = 10 * torch.finfo(A.dtype).eps * math.sqrt(A.shape[-1]) * size
    dropped = asymmetry / 2
    is_notable = dropped * longest > _NOTABLE
    if dropped.dtype == torch.float64:
        is_notable |= dropped > _NOTABLE_IN_DOUBLE
    return _is_far(asymmetry, size) | (is_notable & (dropped > rounding))


def _kind(A: Tensor) -> str:
    return "skew-Hermitian" if A.is_complex() else "skew-symmetric"


def require_skew(A: Tensor, name: str = "A") -> None:
    before_host_sync(A)
    if (far := far_from_skew(A)).any():
        general = ". For a general matrix, use torch.matrix_exp" if name == "A" else ""
        raise ValueError(
            f"{name} is not {_kind(A)}{where(far)}: pass torch_skewexp.skew({name}) for its skew "
            f"part, or {name} - {name}.mH if it holds one triangle{general}"
        )


def check_skew(A: Tensor, t: Tensor | None = None) -> None:
    """For a sound A this takes one host sync."""
    before_host_sync(A)
    if (suspect := is_suspect(A, t)).any():
        require_skew(A)
        raise ValueError(
            f"A is not quite {_kind(A)}{where(suspect)}, and taking its skew part would drop more "
            "than rounding. If that part is meant, as a decay or a translation is, use "
            f"torch.matrix_exp. {'If A is Hermitian, pass -1j * A. ' * A.is_complex()}If it is "
            "noise, pass torch_skewexp.skew(A)"
        )
