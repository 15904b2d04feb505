"""The layout of the factors, which all backends share and exported programs index into.

Factors of real n x n matrices have 2h + 1 rows of n numbers, with h = ceil(n / 2). Rows j and h + j
are orthonormal vectors x and y with A x = angle y and A y = -angle x. The last row holds the h
angles, in no order and of either sign. For odd n the last y and its angle are zero.

Factors of complex matrices have n + 1 rows: V^H and then the angles, for A = V diag(i angles) V^H.
"""

from torch import Tensor

from .planes import Planes

# The bits of a linear map, as in csrc/skewexp.h. Flipping both BACK bits gives the adjoint.
LEFT_BACK, RIGHT_BACK, INVERSE = 1, 2, 4
BOTH_BACK = LEFT_BACK | RIGHT_BACK
DEXP, DEXP_ADJOINT, DEXP_INVERSE = 0, BOTH_BACK, BOTH_BACK | INVERSE
TRIVIALIZED, TRIVIALIZED_INVERSE = LEFT_BACK, RIGHT_BACK | INVERSE


def factor_shape(A: Tensor) -> tuple[int, ...]:
    *batch, n, _ = A.shape
    return (*batch, n + 1 if A.is_complex() else (n + 1) // 2 * 2 + 1, n)


def empty_shape(A: Tensor) -> tuple[int, ...]:
    return (*A.shape[:-2], 0, A.shape[-1])


def no_factors(A: Tensor) -> Tensor:
    return A.new_empty(empty_shape(A))


def angles_of(factors: Tensor) -> Tensor:
    last = factors[..., -1, :]
    return last.real if factors.is_complex() else last[..., : (factors.shape[-1] + 1) // 2]


def sorted_planes(factors: Tensor) -> Planes:
    return Planes(factors[..., :-1, :], angles_of(factors)).sorted()


def scale_angles(factors: Tensor, t: Tensor | float) -> Tensor:
    """The factors of t A. A tensor t has the batch shape of the factors, and then (1, 1)."""
    scaled = factors.clone()
    scaled[..., -1:, :] *= t
    return scaled
