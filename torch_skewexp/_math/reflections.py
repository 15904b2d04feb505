"""A base point for an n x k weight in O(nk) numbers: k Householder reflections and k signs.

The base is H_1 ... H_k diag(signs, I), with H_j = I - tau_j y_j y_j^H. The reflections have the
compact form I - Y T Y^H. T is made from Y at each use, so the base is orthogonal however Y has been
rounded or averaged.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .matrices import Multiply


def _unit(x: Tensor) -> Tensor:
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
    signs: Tensor  # This is a column of n numbers, of which all but the first k are 1.
    multiply: Multiply = torch.matmul

    @staticmethod
    def of(base: Sequence[Tensor], multiply: Multiply) -> "Reflections":
        """It shares no memory with the base, which may be written before a backward pass."""
        reflectors, taus, signs = base
        Y, (n, k) = reflectors.clone(), reflectors.shape[-2:]
        gram = multiply(Y.mH, Y)
        T_inverse = gram.sub(gram.diagonal(dim1=-2, dim2=-1).diag_embed(), alpha=0.5)
        if Y.is_complex():
            T_inverse = T_inverse + (1j * taus.reciprocal().imag).diag_embed()
        signs = torch.nn.functional.pad(_unit(signs), (0, n - k), value=1)
        return Reflections(Y, T_inverse, signs.unsqueeze(-1), multiply)

    def as_stored(self) -> list[Tensor]:
        """The reflectors, taus and signs from which `of` makes these again."""
        taus = self.T_inverse.diagonal(dim1=-2, dim2=-1).reciprocal()
        return [self.Y, taus, self.signs[..., : self.Y.shape[-1], 0]]

    def times(self, Z: Tensor) -> Tensor:
        """The base times Z."""
        return self._reflect(Z * self.signs, self.T_inverse, upper=True)

    def adjoint_times(self, Z: Tensor) -> Tensor:
        return self._reflect(Z, self.T_inverse.mH, upper=False) * self.signs.conj()

    def _reflect(self, Z: Tensor, triangle: Tensor, upper: bool) -> Tensor:
        return Z - self.multiply(self.Y, _solve(triangle, self.multiply(self.Y.mH, Z), upper))


def reflections_of(W: Tensor) -> dict[str, Tensor]:
    """The base whose first k columns are W, orthonormalized by QR with a positive diagonal."""
    packed, taus = torch.geqrf(W)
    signs = _unit(packed.diagonal(dim1=-2, dim2=-1))
    reflectors = packed.tril(-1)
    reflectors.diagonal(dim1=-2, dim2=-1).fill_(1)
    # geqrf skips a column that is already in place. We reflect it anyway, so that no tau is zero.
    skipped = taus == 0
    return {
        "reflectors": reflectors,
        "taus": torch.where(skipped, 2, taus),
        "signs": torch.where(skipped, -signs, signs),
    }
