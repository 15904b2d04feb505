"""Vectors times a block-diagonal rotation, as in `_math/blocks.py`. This is all an adapter does.

Sums are in the dtype of the rotation. The vectors keep their own, and are never copied whole.
"""

from collections.abc import Sequence

from torch import Tensor

from .._backends import Job, choose
from .._backends.policy import Policy
from .._math.layouts import dense_shape
from .._switch import FUSED_ROTATION
from .exponential import derivative, exp, state_for
from .fusion import Forward, Fusion, Tensors, fused
from .layouts import to_skew, to_skew_adjoint
from .operator import Gradients, HostSync, Rule, dense, operator, total

_Options = tuple[int, bool, Policy]


class ApplyBlocks(Rule):
    """x times the blocks Q, which are at hand."""

    host_sync = HostSync.NEVER

    @staticmethod
    def kernel(x: Tensor, Q: Tensor, transposed: bool, policy: Policy) -> Tensor:
        return choose(policy, Q, job=Job.BLOCKS).apply_blocks(x, Q, transposed)

    @staticmethod
    def vjp(
        G: Tensor, needed: Sequence[bool], x: Tensor, Q: Tensor, transposed: bool, policy: Policy
    ) -> Gradients:
        factors = (G, x) if transposed else (x, G)
        return (
            apply_blocks(G, Q, not transposed, policy) if needed[0] else None,
            _block_products(*factors, Q.detach(), policy) if needed[1] else None,
        )

    @staticmethod
    def jvp(tangents: Gradients, x: Tensor, Q: Tensor, transposed: bool, policy: Policy) -> Tensor:
        dx, dQ = tangents
        return total(
            None if dx is None else apply_blocks(dx, Q, transposed, policy),
            None if dQ is None else _times_any_blocks(x, dQ, transposed),
        )


def _times_any_blocks(x: Tensor, M: Tensor, transposed: bool) -> Tensor:
    """The kernels on tensor cores are for rotations, and would round a small M away."""
    return apply_blocks(x, M, transposed, Policy("linalg"))


class BlockProducts(Rule):
    """The diagonal blocks of left^T @ right. Of `like`, only the shape and the dtype count."""

    shaped_like = "like"
    host_sync = HostSync.NEVER

    @staticmethod
    def kernel(left: Tensor, right: Tensor, like: Tensor, policy: Policy) -> Tensor:
        kernels = choose(policy, like, job=Job.BLOCKS)
        return kernels.apply_blocks_adjoint(left, like, right, False, False)[1]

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
    def jvp(
        tangents: Gradients, left: Tensor, right: Tensor, like: Tensor, policy: Policy
    ) -> Tensor:
        dleft, dright, _ = tangents
        return total(
            None if dleft is None else _block_products(dleft, right, like, policy),
            None if dright is None else _block_products(left, dright, like, policy),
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
    def chain(x: Tensor, packed: Tensor, layout: int, transposed: bool, policy: Policy) -> Tensor:
        Q = exp(to_skew(packed, layout, False, policy), False, policy)
        return apply_blocks(x, Q, transposed, policy)

    @staticmethod
    def forward(
        x: Tensor, packed: Tensor, layout: int, transposed: bool, policy: Policy, _: bool = True
    ) -> Forward:
        kernels = choose(policy, packed, dense_shape(packed, layout)[-1], Job.BLOCKS)
        y = kernels.rotate(x.contiguous(), packed.contiguous(), layout, transposed)
        needed = x.requires_grad, packed.requires_grad
        return y, [x, packed], (needed, (layout, transposed, policy))

    @staticmethod
    def backward(G: Tensor, saved: Tensors, needed: Sequence[bool], options: _Options) -> Gradients:
        (x, packed), (layout, transposed, policy) = saved, options
        if not needed[1]:
            return Rotate.forward(G, packed, layout, not transposed, policy)[0], None
        kernels = choose(policy, packed, dense_shape(packed, layout)[-1], Job.BLOCKS)
        x, packed, G = dense([x, packed, G])
        return kernels.rotate_adjoint(x, packed, G, layout, transposed, needed[0])

    @staticmethod
    def vjp(G: Tensor, saved: Tensors, needed: Sequence[bool], options: _Options) -> Gradients:
        (x, packed), (layout, transposed, policy) = saved, options
        A = to_skew(packed, layout, False, policy)
        dx, dQ = ApplyBlocks.vjp(G, needed, x, exp(A, False, policy), transposed, policy)
        if dQ is None:
            return dx, None
        dA = derivative(A, state_for(A, policy), dQ, True, policy)
        return dx, to_skew_adjoint(dA, layout, policy)


rotate = fused(Rotate, FUSED_ROTATION)
