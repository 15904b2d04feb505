"""The CPU library's kernels for real frames: polar factors, and the canonical logarithm's steps."""

import ctypes

from torch import Tensor

from . import library
from .arguments import address, allocate, squares
from .cpu import Cpu
from .plan import Task


def _basis_shape(W: Tensor) -> tuple[int, ...]:
    *batch, _, k = W.shape
    return *batch, k + 1, k


def polar(cpu: Cpu, X: Tensor, proper: bool) -> tuple[Tensor, Tensor]:
    """The results of the operator `polar`."""
    (W, to_W), (basis, to_basis) = allocate(X, X.shape), allocate(X, _basis_shape(X))
    pointers = address(X, X.shape, X), to_W, to_basis
    cpu.run(cpu.c.skewexp_polar, Task.THIN, X, X.shape[-2], proper, *pointers)
    return W, basis


def polar_adjoint(cpu: Cpu, W: Tensor, basis: Tensor, G: Tensor) -> Tensor:
    Y, to_Y = allocate(W, shape := W.shape)
    given = address(W, shape, W), address(basis, _basis_shape(W), W), address(G, shape, W)
    cpu.run(cpu.c.skewexp_polar_adjoint, Task.THIN, W, shape[-2], *given, to_Y)
    return Y


def turn_completion(cpu: Cpu, P: Tensor, k: int, tolerance: float, radius: float) -> Tensor:
    """The rotations after Newton's method. One that the library gives up on stays as it was."""
    turned, options = P.new_empty(P.shape), library.Completion(k, tolerance, radius)
    pointers = ctypes.byref(options), *squares(P, turned)
    cpu.run(cpu.c.skewexp_turn_completion, Task.FACTOR, P, *pointers)
    return P.where(turned[..., :1, :1].isnan(), turned)


def solve_completion(
    cpu: Cpu, X: Tensor, B: Tensor, k: int, tolerance: float, radius: float
) -> Tensor:
    """What should solve Newton's equation at X for B. The caller has to check that it does."""
    Z, options = X.new_empty(X.shape), library.Completion(k, tolerance, radius)
    cpu.run(
        cpu.c.skewexp_solve_completion, Task.FACTOR, X, ctypes.byref(options), *squares(X, B, Z)
    )
    return Z
