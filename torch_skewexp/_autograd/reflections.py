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


def _solve(T: Tensor, C: Tensor, upper: bool) -> Tensor:
    """Solves a triangular system. MPS has only real ones, so there a complex one is doubled."""
    if not (T.is_complex() and T.is_mps):
        return torch.linalg.solve_triangular(T, C, upper=upper)
    # With ones on the diagonal, replacing each entry by a real 2 x 2 block leaves a triangle.
    diagonal = T.diagonal(dim1=-2, dim2=-1).unsqueeze(-1)
    T, C = T / diagonal, C / diagonal
    blocks = torch.view_as_real(torch.stack([T, 1j * T], -1)).movedim(-1, -3)
    pairs = torch.linalg.solve_triangular(
        blocks.flatten(-2).flatten(-3, -2),
        torch.view_as_real(C).mT.flatten(-3, -2),
        upper=upper,
        unitriangular=True,
    )
    return torch.complex(pairs[..., 0::2, :], pairs[..., 1::2, :])


class Reflections(NamedTuple):
    Y: Tensor
    T_inverse: Tensor  # Only its upper triangle counts.
    signs: Tensor  # This is a column of k numbers.

    @staticmethod
    def of(reflectors: Tensor, taus: Tensor, signs: Tensor) -> "Reflections":
        """It shares no memory with its arguments, which may be written before a backward pass."""
        Y = reflectors.clone()
        gram = product(Y.mH, Y)
        T_inverse = gram.sub(gram.diagonal(dim1=-2, dim2=-1).diag_embed(), alpha=0.5)
        if Y.is_complex():
            T_inverse = T_inverse + (1j * taus.reciprocal().imag).diag_embed()
        return Reflections(Y, T_inverse, unit(signs).unsqueeze(-1))

    def reflect(self, Z: Tensor, adjoint: bool = False) -> Tensor:
        """(I - Y T Y^H) Z, or the same with T^H."""
        triangle = self.T_inverse.mH if adjoint else self.T_inverse
        return Z - product(self.Y, _solve(triangle, product(self.Y.mH, Z), not adjoint))

    def sign_rows(self, Z: Tensor, adjoint: bool = False) -> Tensor:
        """diag(signs, I) Z, or the same with conjugate signs."""
        n, k = self.Y.shape[-2:]
        signs = torch.nn.functional.pad(self.signs, (0, 0, 0, n - k), value=1)
        return Z * (signs.conj() if adjoint else signs)
