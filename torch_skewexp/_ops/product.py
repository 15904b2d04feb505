"""The matrix product, at full precision."""

from collections.abc import Sequence

from torch import Tensor

from .._backends import Job, choose
from .._backends.policy import Policy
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
    def fake(A: Tensor, B: Tensor, *_: object) -> Tensor:
        return A.new_empty((*A.shape[:-1], B.shape[-1]))

    @staticmethod
    def vjp(G: Tensor, needed: Sequence[bool], A: Tensor, B: Tensor, *_: object) -> Gradients:
        return product(G, B.mH) if needed[0] else None, product(A.mH, G) if needed[1] else None

    @staticmethod
    def jvp(tangents: Gradients, A: Tensor, B: Tensor, *_: object) -> Tensor:
        dA, dB = tangents
        return total(None if dA is None else product(dA, B), None if dB is None else product(A, dB))


class ExactProduct(Product):
    """The same by a backend's own kernel, whose error is relative to the norms of A and B."""

    @staticmethod
    def kernel(A: Tensor, B: Tensor, policy: Policy) -> Tensor:  # type: ignore[override]
        A, B = (M.resolve_conj().resolve_neg() for M in (A, B))
        return choose(policy, A, 2 * min(*A.shape[-2:], B.shape[-1]), Job.PRODUCT).exact_product(
            A, B
        )


_product = operator("product(Tensor A, Tensor B) -> Tensor", Product)
exact_product = operator("exact_product(Tensor A, Tensor B, str backend) -> Tensor", ExactProduct)


def product(A: Tensor, B: Tensor) -> Tensor:
    return _product(*broadcast(A, B))
