"""The product with a base point that is k Householder reflections and k signs.

The base is H_1 ... H_k diag(signs, I), with H_j = I - tau_j y_j y_j^H. The reflections have the
compact form I - Y T Y^H. T is made from Y at each use, so the base is orthogonal however Y has been
rounded or averaged.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .product import product


def unit(x: Tensor) -> Tensor:
    """The sign, and 1 for a zero, such as the average of two opposite signs."""
    return x.sgn() + x.logical_not()


class Reflections(NamedTuple):
    Y: Tensor
    T_inverse: Tensor  # Only its upper triangle counts.
    signs: Tensor  # This is a column of k numbers.

    @staticmethod
    def of(reflectors: Tensor, taus: Tensor, signs: Tensor) -> "Reflections":
        """It shares no memory with its arguments, which may be written before a backward pass."""
        Y = reflectors.clone()
        T_inverse = product(Y.mH, Y)
        diagonal = T_inverse.diagonal(dim1=-2, dim2=-1).mul_(0.5)
        if Y.is_complex():
            diagonal.add_(1j * taus.reciprocal().imag)
        return Reflections(Y, T_inverse, unit(signs).unsqueeze(-1))

    def reflect(self, Z: Tensor, adjoint: bool = False) -> Tensor:
        """(I - Y T Y^H) Z, or the same with T^H."""
        triangle = self.T_inverse.mH if adjoint else self.T_inverse
        weights = torch.linalg.solve_triangular(triangle, product(self.Y.mH, Z), upper=not adjoint)
        return Z - product(self.Y, weights)

    def sign_rows(self, Z: Tensor, adjoint: bool = False) -> Tensor:
        """diag(signs, I) Z, or the same with conjugate signs."""
        n, k = self.Y.shape[-2:]
        signs = torch.nn.functional.pad(self.signs, (0, 0, 0, n - k), value=1)
        return Z * (signs.conj() if adjoint else signs)
