"""A base point for an n x k weight in O(nk) numbers, as `_autograd/reflections.py` applies it."""

import torch
from torch import Tensor

from .._autograd.reflections import unit
from .._backends.linalg import ready_for_qr


def reflections_of(W: Tensor) -> dict[str, Tensor]:
    """The base whose first k columns are W, orthonormalized by QR with a positive diagonal."""
    packed, taus = torch.geqrf(ready_for_qr(W)[0])
    signs = unit(packed.diagonal(dim1=-2, dim2=-1))
    reflectors = packed.tril(-1)
    reflectors.diagonal(dim1=-2, dim2=-1).fill_(1)
    # geqrf skips a column that is already in place. We reflect it anyway, so that no tau is zero.
    skipped = taus == 0
    return {
        "reflectors": reflectors,
        "taus": torch.where(skipped, 2, taus),
        "signs": torch.where(skipped, -signs, signs),
    }
