"""Rows times a block-diagonal rotation, as in `_math/blocks.py`: all that an adapter does.

The work is done in the dtype of the rotation, and the rows keep their own.
"""

from collections.abc import Sequence

from torch import Tensor

from .._backends import choose
from .._math.blocks import by_block, gradient_factors
from .._math.layouts import dense_shape
from .._math.matrices import cast
from .._switch import FUSED_BLOCK_PRODUCT, FUSED_ROTATION
from .exponential import derivative, exp, state_for
from .fusion import Fusion, fused
from .layouts import fold, unfold
from .operator import Gradients, dense
from .product import product


class Turn(Fusion):
    """With the blocks at hand."""

    @staticmethod
    def chain(x: Tensor, Q: Tensor, back: bool, backend: str) -> Tensor:
        y = product(by_block(x, Q), Q.mT if back else Q)
        return y.transpose(-3, -2).reshape(x.shape).to(x.dtype)

    @staticmethod
    def alone(x: Tensor, Q: Tensor, back: bool, backend: str) -> Tensor:
        return cast(choose(backend, Q).turn(x, Q, back), x.dtype)

    @staticmethod
    def forward(x: Tensor, Q: Tensor, back: bool, backend: str) -> tuple[Tensor, ...]:
        return Turn.alone(x, Q, back, backend), x, Q

    @staticmethod
    def backward(
        G: Tensor, needed: Sequence[bool], x: Tensor, Q: Tensor, back: bool, backend: str
    ) -> Gradients:
        kernels = choose(backend, Q)
        return (
            Turn.alone(G, Q, not back, backend) if needed[0] else None,
            kernels.multiply(*gradient_factors(x, G, Q, back)) if needed[1] else None,
        )

    @staticmethod
    def vjp(
        G: Tensor, needed: Sequence[bool], x: Tensor, Q: Tensor, back: bool, backend: str
    ) -> Gradients:
        return (
            Turn.chain(G, Q, not back, backend) if needed[0] else None,
            product(*gradient_factors(x, G, Q, back)) if needed[1] else None,
        )


class Rotate(Fusion):
    """From the generators. It saves only its inputs, and computes the blocks again for backward."""

    @staticmethod
    def chain(x: Tensor, packed: Tensor, layout: int, back: bool, backend: str) -> Tensor:
        Q = exp(unfold(packed, layout, False, backend), False, backend)
        return Turn.chain(x, Q, back, backend)

    @staticmethod
    def alone(x: Tensor, packed: Tensor, layout: int, back: bool, backend: str) -> Tensor:
        kernels = choose(backend, packed, dense_shape(packed, layout)[-1])
        rows = cast(x, packed.dtype).contiguous()
        return cast(kernels.rotate(rows, packed.contiguous(), layout, back), x.dtype)

    @staticmethod
    def forward(
        x: Tensor, packed: Tensor, layout: int, back: bool, backend: str
    ) -> tuple[Tensor, ...]:
        return Rotate.alone(x, packed, layout, back, backend), x, packed

    @staticmethod
    def backward(
        G: Tensor,
        needed: Sequence[bool],
        x: Tensor,
        packed: Tensor,
        layout: int,
        back: bool,
        backend: str,
    ) -> Gradients:
        if not needed[1]:
            return Rotate.alone(G, packed, layout, not back, backend), None
        kernels = choose(backend, packed, dense_shape(packed, layout)[-1])
        rows, packed, G = dense([cast(x, packed.dtype), packed, cast(G, packed.dtype)])
        dx, gradient = kernels.rotate_adjoint(rows, packed, G, layout, back, needed[0])
        return None if dx is None else cast(dx, x.dtype), gradient

    @staticmethod
    def vjp(
        G: Tensor,
        needed: Sequence[bool],
        x: Tensor,
        packed: Tensor,
        layout: int,
        back: bool,
        backend: str,
    ) -> Gradients:
        A = unfold(packed, layout, False, backend)
        dx, dQ = Turn.vjp(G, needed, x, exp(A, False, backend), back, backend)
        if dQ is None:
            return dx, None
        dA = derivative(A, state_for(A, backend), dQ, True, backend)
        return dx, fold(dA, layout, backend)


turn = fused(Turn, FUSED_BLOCK_PRODUCT)
rotate = fused(Rotate, FUSED_ROTATION)
