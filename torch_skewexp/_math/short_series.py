"""The exponential of a matrix of small norm, in three products and with no derivative.

This is Taylor's polynomial of degree 8, in the nested form of Bader, Blanes and Casas (2019).
"""

import math

import torch
from torch import Tensor

_ROOT = math.sqrt(177)
_X1, _X2, _X3 = (1 + _ROOT) / 132, (1 + _ROOT) / 528, 2 / 3
_X4, _X5 = (29 * _ROOT - 271) / 210, 11 * (_ROOT - 1) / 840
_X6, _X7 = 11 * (_ROOT - 9) / 3360, (89 - _ROOT) / 2240
_Y2 = (857 - 58 * _ROOT) / 630
COEFFICIENTS = _X1, _X2, _X3, _X4, _X5, _X6, _X7, _Y2


def short_expm1(A: Tensor, square: Tensor, bound: float) -> Tensor:
    """exp(A) - I for a batch A, from its square and a bound on its eigenvalues."""
    radius = (torch.finfo(A.dtype).eps * math.factorial(9)) ** (1 / 9)
    squarings = math.ceil(math.log2(bound / radius)) if bound > radius else 0
    if squarings:
        A, square = A * 2.0**-squarings, square * 4.0**-squarings
    fourth = square @ (A * _X1).add_(square, alpha=_X2)
    right = (A * _X5).add_(square, alpha=_X6).add_(fourth, alpha=_X7)
    right.diagonal(dim1=-2, dim2=-1).add_(_X4)
    E = A.add(square, alpha=_Y2).baddbmm_(fourth.add_(square, alpha=_X3), right)
    for _ in range(squarings):
        E = E.baddbmm(E, E, beta=2)
    return E
