"""The matrix product, at full precision."""

from collections.abc import Sequence

from torch import Tensor

from .._compat.precision import full_precision
from .._math.batches import broadcast
from .operator import Gradients, HostSync, Rule, operator, total


class Product(Rule):
    """A @ B that autocast and TF32 leave alone, in compiled code too."""

    acts_on_columns = takes_any_strides = True
    host_sync = HostSync.NEVER

    @staticmethod
    @full_precision
    def kernel(A: Tensor, B: Tensor) -> Tensor:
        return A @ B

    @staticmethod
    def fake(A: Tensor, B: Tensor) -> Tensor:
        return A.new_empty((*A.shape[:-1], B.shape[-1]))

    @staticmethod
    def vjp(G: Tensor, needed: Sequence[bool], A: Tensor, B: Tensor) -> Gradients:
        return product(G, B.mH) if needed[0] else None, product(A.mH, G) if needed[1] else None

    @staticmethod
    def jvp(tangents: Gradients, A: Tensor, B: Tensor) -> Tensor:
        dA, dB = tangents
        return total(None if dA is None else product(dA, B), None if dB is None else product(A, dB))


_product = operator("product(Tensor A, Tensor B) -> Tensor", Product)


def product(A: Tensor, B: Tensor) -> Tensor:
    return _product(*broadcast(A, B))
