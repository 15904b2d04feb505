"""What each way to exp(t A) X costs, in units of about one multiply-add. Sizes may be symbolic.

The CPU's constants are from `benchmarks/action.py`. A GPU's are from an H200, on which the series
took 9 ms however small its products were, and a factorization took 9 ms at n = 512.
"""

import math

import torch
from torch import Tensor

from .._backends import through_cpu
from .._compat.tracing import statically_true

# For smaller n the whole exponential is cheaper than the series, since it runs in SIMD lanes or in
# one GPU kernel. With many time points, the Schur basis pays at half that size.
MIN_N = 33
_MIN_N_FOR_BASIS = 16
FEW_TIME_POINTS = 4


def _entries(A: Tensor) -> int:
    return math.prod(A.shape)


def typical_terms(A: Tensor) -> int:
    """The length of the series at a norm of 1."""
    return 18 if A.dtype in (torch.float64, torch.complex128) else 9


def _product(A: Tensor, columns: int) -> int:
    """The cost of one term. The constants stand for the call and the memory."""
    n, call = A.shape[-1], 10**10 if through_cpu.is_on_gpu(A) else 4 * 10**6
    return call + math.prod(A.shape[:-2]) * n * (n + 200) * (columns + 4)


def _dense(A: Tensor, time_points: int) -> int:
    """The cost of whole exponentials and their gradient. A GPU shares nothing between them."""
    products = 8 * time_points if through_cpu.is_on_gpu(A) else 5 + 3 * time_points
    return _entries(A) * (products * A.shape[-1] + 700)


def _basis(A: Tensor, columns: int) -> int:
    """The cost of the columns in the Schur basis, with the gradient. Most of it is for sines."""
    n = A.shape[-1]
    return 40 * _product(A, 0) + math.prod(A.shape[:-2]) * n * columns * (5 * n + 6000)


def _basis_on_a_gpu(A: Tensor, columns: int) -> int:
    return _basis(A, columns) + _entries(A) * 1_300_000


def saving(A: Tensor, time_points: int, columns: int) -> int:
    """What the series gains at a norm of 1, with its gradient."""
    if A.shape[-1] < MIN_N:
        return -1
    return _dense(A, time_points) - 4 * typical_terms(A) * _product(A, columns)


def dense_beats_the_basis(A: Tensor, time_points: int, columns: int) -> bool:
    """On a GPU the polynomial is so much quicker than factoring that it serves many time points."""
    if not through_cpu.is_on_gpu(A):
        return False
    return statically_true(_dense(A, time_points) <= _basis_on_a_gpu(A, columns))


def may_be_cheaper(A: Tensor, time_points: int, columns: int) -> bool:
    """False if whole exponentials are known to cost less than the series and the Schur basis."""
    if not statically_true(saving(A, time_points, columns) <= 0):
        return True
    n = A.shape[-1]
    if n < _MIN_N_FOR_BASIS or not statically_true(time_points > FEW_TIME_POINTS):
        return False
    if through_cpu.is_on_gpu(A):
        return not dense_beats_the_basis(A, time_points, columns)
    # Each exponential also passes through memory, and complex ones have no kernel for time points.
    each = _entries(A) * (3 * n + 400) * (3 if A.is_complex() else 1)
    return not statically_true(time_points * each <= _basis(A, columns))


def affordable_terms(A: Tensor, time_points: int, columns: int, gradient: bool) -> float:
    """How many terms cost as much as the next best way. A gradient triples the series' work."""
    factoring, on_columns = _dense(A, 0), _basis(A, columns)
    if through_cpu.is_on_gpu(A):
        cost = min(_dense(A, time_points), _basis_on_a_gpu(A, columns)) / 3
    elif not gradient:
        cost = 0.8 * factoring + 0.1 * on_columns
    elif time_points <= FEW_TIME_POINTS:
        cost = _dense(A, time_points) / 3
    else:
        cost = (factoring + on_columns) / 3.5
    return cost / _product(A, columns)


def factoring_pays_on_a_gpu(A: Tensor, time_points: int) -> bool:
    """For exp(t A). Factors save each time point ten products or more, if it has no one kernel."""
    return A.shape[-1] * (1 + A.is_complex()) > 64 and time_points >= 256
