"""Vectors times a block-diagonal rotation, as in `_math/blocks.py`. This is all an adapter does.

Sums are in the dtype of the rotation. The vectors keep their own, and are never copied whole.
"""

from collections.abc import Sequence

from torch import Tensor

from .._backends import Job, choose
from .._math.layouts import dense_shape
from .._switch import FUSED_ROTATION
from .exponential import derivative, exp, state_for
from .fusion import Forward, Fusion, fused
from .layouts import to_skew, to_skew_adjoint
from .operator import Gradients, HostSync, Rule, dense, operator, total


class ApplyBlocks(Rule):
    """x times the blocks Q, which are at hand."""

    host_sync = HostSync.NEVER

    @staticmethod
    def kernel(x: Tensor, Q: Tensor, transposed: bool, backend: str) -> Tensor:
        return choose(backend, Q, job=Job.BLOCKS).apply_blocks(x, Q, transposed)

    @staticmethod
    def fake(x: Tensor, *_: object) -> Tensor:
        return x.new_empty(x.shape)

    @staticmethod
    def vjp(
        G: Tensor, needed: Sequence[bool], x: Tensor, Q: Tensor, transposed: bool, backend: str
    ) -> Gradients:
        factors = (G, x) if transposed else (x, G)
        return (
            apply_blocks(G, Q, not transposed, backend) if needed[0] else None,
            _block_products(*factors, Q.detach(), backend) if needed[1] else None,
        )

    @staticmethod
    def jvp(tangents: Gradients, x: Tensor, Q: Tensor, transposed: bool, backend: str) -> Tensor:
        dx, dQ = tangents
        return total(
            None if dx is None else apply_blocks(dx, Q, transposed, backend),
            None if dQ is None else _times_any_blocks(x, dQ, transposed),
        )


def _times_any_blocks(x: Tensor, M: Tensor, transposed: bool) -> Tensor:
    """The kernels on tensor cores are for rotations, and would round a small M away."""
    return apply_blocks(x, M, transposed, "linalg")


class BlockProducts(Rule):
    """The diagonal blocks of left^T @ right. Of `like`, only the shape and the dtype count."""

    host_sync = HostSync.NEVER

    @staticmethod
    def kernel(left: Tensor, right: Tensor, like: Tensor, backend: str) -> Tensor:
        kernels = choose(backend, like, job=Job.BLOCKS)
        return kernels.apply_blocks_adjoint(left, like, right, False, False)[1]

    @staticmethod
    def fake(left: Tensor, right: Tensor, like: Tensor, backend: str) -> Tensor:
        return like.new_empty(like.shape)

    @staticmethod
    def vjp(
        H: Tensor, needed: Sequence[bool], left: Tensor, right: Tensor, *_: object
    ) -> Gradients:
        return (
            _times_any_blocks(right, H, True) if needed[0] else None,
            _times_any_blocks(left, H, False) if needed[1] else None,
            None,
        )

    @staticmethod
    def jvp(tangents: Gradients, left: Tensor, right: Tensor, like: Tensor, backend: str) -> Tensor:
        dleft, dright, _ = tangents
        return total(
            None if dleft is None else _block_products(dleft, right, like, backend),
            None if dright is None else _block_products(left, dright, like, backend),
        )


apply_blocks = operator(
    "apply_blocks(Tensor x, Tensor Q, bool transposed, str backend) -> Tensor", ApplyBlocks
)
_block_products = operator(
    "block_products(Tensor left, Tensor right, Tensor like, str backend) -> Tensor", BlockProducts
)


class Rotate(Fusion):
    """The same from the generators. It saves only its inputs, and computes the blocks again."""

    tensor_count = 2

    @staticmethod
    def chain(x: Tensor, packed: Tensor, layout: int, transposed: bool, backend: str) -> Tensor:
        Q = exp(to_skew(packed, layout, False, backend), False, backend)
        return apply_blocks(x, Q, transposed, backend)

    @staticmethod
    def forward_only(
        x: Tensor, packed: Tensor, layout: int, transposed: bool, backend: str
    ) -> Tensor:
        kernels = choose(backend, packed, dense_shape(packed, layout)[-1], Job.BLOCKS)
        return kernels.rotate(x.contiguous(), packed.contiguous(), layout, transposed)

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
        kernels = choose(backend, packed, dense_shape(packed, layout)[-1], Job.BLOCKS)
        x, packed, G = dense([x, packed, G])
        return kernels.rotate_adjoint(x, packed, G, layout, transposed, needed[0])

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
        Q = exp(A, False, backend)
        dx, dQ = ApplyBlocks.vjp(G, needed, x, Q, transposed, backend)
        if dQ is None:
            return dx, None
        dA = derivative(A, state_for(A, backend), dQ, True, backend)
        return dx, to_skew_adjoint(dA, layout, backend)


rotate = fused(Rotate, FUSED_ROTATION)
