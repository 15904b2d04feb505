"""Vectors times a block-diagonal rotation, as in `_math/blocks.py`. This is all an adapter does.

The work is done in the dtype of the rotation, and the vectors keep their own.
"""

from collections.abc import Sequence

from torch import Tensor

from .._backends import choose
from .._math.blocks import by_block, gradient_factors
from .._math.layouts import dense_shape
from .._math.matrices import cast
from .._switch import FUSED_BLOCK_PRODUCT, FUSED_ROTATION
from .exponential import derivative, exp, state_for
from .fusion import Forward, Fusion, fused
from .layouts import to_skew, to_skew_adjoint
from .operator import Gradients, dense
from .product import product


class ApplyBlocks(Fusion):
    """x times the blocks Q, which are at hand."""

    tensor_count = 2

    @staticmethod
    def chain(x: Tensor, Q: Tensor, transposed: bool, backend: str) -> Tensor:
        y = product(by_block(x, Q), Q.mT if transposed else Q)
        return y.transpose(-3, -2).reshape(x.shape).to(x.dtype)

    @staticmethod
    def forward_only(x: Tensor, Q: Tensor, transposed: bool, backend: str) -> Tensor:
        return cast(choose(backend, Q).apply_blocks(x, Q, transposed), x.dtype)

    @staticmethod
    def forward(x: Tensor, Q: Tensor, transposed: bool, backend: str) -> Forward:
        return ApplyBlocks.forward_only(x, Q, transposed, backend), [x, Q], [transposed, backend]

    @staticmethod
    def backward(
        G: Tensor, needed: Sequence[bool], x: Tensor, Q: Tensor, transposed: bool, backend: str
    ) -> Gradients:
        kernels = choose(backend, Q)
        return (
            ApplyBlocks.forward_only(G, Q, not transposed, backend) if needed[0] else None,
            kernels.multiply(*gradient_factors(x, G, Q, transposed)) if needed[1] else None,
        )

    @staticmethod
    def vjp(
        G: Tensor, needed: Sequence[bool], x: Tensor, Q: Tensor, transposed: bool, backend: str
    ) -> Gradients:
        return (
            ApplyBlocks.chain(G, Q, not transposed, backend) if needed[0] else None,
            product(*gradient_factors(x, G, Q, transposed)) if needed[1] else None,
        )


class Rotate(Fusion):
    """The same from the generators. It saves only its inputs, and computes the blocks again."""

    tensor_count = 2

    @staticmethod
    def chain(x: Tensor, packed: Tensor, layout: int, transposed: bool, backend: str) -> Tensor:
        Q = exp(to_skew(packed, layout, False, backend), False, backend)
        return ApplyBlocks.chain(x, Q, transposed, backend)

    @staticmethod
    def forward_only(
        x: Tensor, packed: Tensor, layout: int, transposed: bool, backend: str
    ) -> Tensor:
        kernels = choose(backend, packed, dense_shape(packed, layout)[-1])
        vectors = cast(x, packed.dtype).contiguous()
        return cast(kernels.rotate(vectors, packed.contiguous(), layout, transposed), x.dtype)

    @staticmethod
    def forward(x: Tensor, packed: Tensor, layout: int, transposed: bool, backend: str) -> Forward:
        options = layout, transposed, backend
        return Rotate.forward_only(x, packed, *options), [x, packed], options

    @staticmethod
    def backward(
        G: Tensor,
        needed: Sequence[bool],
        x: Tensor,
        packed: Tensor,
        layout: int,
        transposed: bool,
        backend: str,
    ) -> Gradients:
        if not needed[1]:
            return Rotate.forward_only(G, packed, layout, not transposed, backend), None
        kernels = choose(backend, packed, dense_shape(packed, layout)[-1])
        vectors, packed, G = dense([cast(x, packed.dtype), packed, cast(G, packed.dtype)])
        dx, gradient = kernels.rotate_adjoint(vectors, packed, G, layout, transposed, needed[0])
        return None if dx is None else cast(dx, x.dtype), gradient

    @staticmethod
    def vjp(
        G: Tensor,
        needed: Sequence[bool],
        x: Tensor,
        packed: Tensor,
        layout: int,
        transposed: bool,
        backend: str,
    ) -> Gradients:
        A = to_skew(packed, layout, False, backend)
        dx, dQ = ApplyBlocks.vjp(G, needed, x, exp(A, False, backend), transposed, backend)
        if dQ is None:
            return dx, None
        dA = derivative(A, state_for(A, backend), dQ, True, backend)
        return dx, to_skew_adjoint(dA, layout, backend)


apply_blocks = fused(ApplyBlocks, FUSED_BLOCK_PRODUCT)
rotate = fused(Rotate, FUSED_ROTATION)
