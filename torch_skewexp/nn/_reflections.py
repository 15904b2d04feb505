"""A base point for an n x k weight in O(nk) numbers: k Householder reflections, and k signs.

The base is H_1 ... H_k diag(signs, I), with H_j = I - tau_j y_j y_j^H.
"""

import torch
from torch import Tensor

from .._autograd.product import product


def _unit(x: Tensor) -> Tensor:
    """The sign, and 1 for a zero, such as the average of two opposite signs."""
    return x.sgn() + x.logical_not()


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


def reflect(Z: Tensor, reflectors: Tensor, taus: Tensor, signs: Tensor) -> Tensor:
    """base @ Z, in the compact form I - Y T Y^H.

    T is made from Y each time. The base is then orthogonal however Y has been rounded or averaged.
    """
    n, k = reflectors.shape[-2:]
    Z = Z * torch.nn.functional.pad(_unit(signs), (0, n - k), value=1).unsqueeze(-1)
    gram = product(reflectors.mH, reflectors)
    diagonal = gram.diagonal(dim1=-2, dim2=-1) / 2
    if Z.is_complex():
        diagonal = diagonal + 1j * taus.reciprocal().imag
    T_inverse = gram.triu(1) + diagonal.diag_embed()
    weights = torch.linalg.solve_triangular(T_inverse, product(reflectors.mH, Z), upper=True)
    return Z - product(reflectors, weights)
