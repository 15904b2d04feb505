"""The matrix products of a step, which are as precise as the user's own.

Note [Rough steps]
A product in bfloat16 is off by a 256th. That is harmless in the direction of a step, but it also
leaves the manifold by that share of the step's length. The correction that ends each step squares
this defect, and only its Gram matrix needs full precision. So the weight meets the contract anyway.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._backends.policy import Policy
from .._compat.precision import allowed_precision, without_autocast
from .._math.matrices import HALF
from .._ops.product import exact_product

# For fewer columns, the casts to bfloat16 take longer than they save.
_MIN_COLUMNS, _MIN_COLUMNS_ON_CPU = 64, 256
# From here on, mirroring a block of a symmetric product is quicker than computing it.
_MIN_MIRRORED, _MIN_MIRRORED_ON_CPU = 2048, 512
ROUNDING = {"bf16": 2.0**-8, "tf32": 2.0**-10}


class Products(NamedTuple):
    """`precision` is "bf16", "tf32", or "ieee" for that of the operands."""

    precision: str
    policy: Policy

    @staticmethod
    def allowed_for(weight: Tensor, columns: int, policy: Policy) -> "Products":
        is_large = columns >= (_MIN_COLUMNS_ON_CPU if weight.is_cpu else _MIN_COLUMNS)
        if not is_large or weight.dtype not in (torch.float32, *HALF):
            return Products("ieee", policy)
        return Products(allowed_precision(str(weight.device), weight.dtype in HALF), policy)

    def exact(self) -> "Products":
        return Products("ieee", self.policy)

    def rounding(self, like: Tensor) -> float:
        return ROUNDING.get(self.precision, torch.finfo(like.dtype).eps)

    def operand(self, M: Tensor) -> Tensor:
        """M as a product takes it. Casting it first spares each of its uses a cast."""
        return M.bfloat16() if self.precision == "bf16" else M

    def times(self, A: Tensor, B: Tensor) -> Tensor:
        """A @ B on a flat batch. It may be in bfloat16. A tall result is stored as A is."""
        if A.shape[-2] > A.shape[-1] and A.stride(-2) < A.stride(-1):
            return self.times(B.mT, A.mT).mT
        if self.precision == "ieee":
            return exact_product(A, B, self.policy)
        A, B = self.operand(A), self.operand(B)
        with without_autocast(A.device.type):
            return (A[0] @ B[0])[None] if len(A) == 1 else A @ B  # The first is a tenth quicker.

    def mirrored(self, A: Tensor, B: Tensor, sign: int = 1) -> Tensor:
        """A @ B, which is Hermitian, or skew for a sign of -1. A rough one skips a quarter."""
        k = B.shape[-1]
        if self.precision == "ieee" or k < (_MIN_MIRRORED_ON_CPU if A.is_cpu else _MIN_MIRRORED):
            return self.times(A, B)
        A, B, half = self.operand(A), self.operand(B), k // 64 * 32
        M = A.new_empty(len(A), k, k)
        M[:, :half] = self.times(A[:, :half], B)
        M[:, half:, half:] = self.times(A[:, half:], B[..., half:])
        # PyTorch transposes a plain matrix faster than a batch of one.
        corner = M[:, :half, half:].mT.squeeze(0).contiguous()
        M[:, half:, :half] = corner if sign == 1 else corner.neg_()
        return M

    def square(self, M: Tensor, is_skew: bool = False) -> Tensor:
        """M @ M for a Hermitian or skew M. Of M^H M, the CPU library computes only a triangle."""
        if self.precision != "ieee":
            return self.mirrored(M, M)
        return self.times(M.mH, M).neg_() if is_skew else self.times(M.mH, M)
