"""The skew part of a matrix, after a check that knows the time points which it will be used at."""

from torch import Tensor

from .._backends import choose
from .._math.layouts import FULL
from .layouts import fold, unfold
from .operator import Gradients, Rule, Waits, operator


class CheckedSkew(Rule):
    """A is of shape (..., n, n), and t of shape (..., T). Only the warning depends on t."""

    waits = Waits.UNLESS_PROMISED

    @staticmethod
    def kernel(A: Tensor, t: Tensor, backend: str) -> Tensor:
        return choose(backend, A).unfold(A, FULL, True, t)

    @staticmethod
    def fake(A: Tensor, *_: object) -> Tensor:
        return A.new_empty(A.shape)

    @staticmethod
    def vjp(G: Tensor, _: object, backend: str) -> Gradients:
        return fold(G, FULL, backend), None

    @staticmethod
    def jvp(tangents: Gradients, backend: str) -> Tensor:
        return unfold(tangents[0], FULL, False, backend)

    @staticmethod
    def keep(*_: object) -> tuple[()]:
        return ()


_checked_skew = operator("checked_skew", CheckedSkew)


def checked_skew(A: Tensor, t: Tensor, backend: str) -> Tensor:
    return _checked_skew(A, t.detach(), backend)
