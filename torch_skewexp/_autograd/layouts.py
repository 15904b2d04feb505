"""From stored numbers to the skew matrix that they stand for, and the adjoint of that."""

from torch import Tensor

from .._backends import choose
from .._math.layouts import FULL, dense_shape, stored_shape
from .operator import Gradients, HostSync, Rule, operator


class _Linear(Rule):
    """The derivatives of a linear map need no saved tensor."""

    @staticmethod
    def save(*_: object) -> tuple[()]:
        return ()


class ToSkew(_Linear):
    host_sync = HostSync.WITHOUT_MAX_NORM

    @staticmethod
    def kernel(stored: Tensor, layout: int, check: bool, backend: str) -> Tensor:
        return choose(backend, stored).to_skew(stored, layout, check)

    @staticmethod
    def fake(stored: Tensor, layout: int, *_: object) -> Tensor:
        return stored.new_empty(dense_shape(stored, layout))

    @staticmethod
    def vjp(G: Tensor, _: object, layout: int, check: bool, backend: str) -> Gradients:
        return (to_skew_adjoint(G, layout, backend),)

    @staticmethod
    def jvp(tangents: Gradients, layout: int, check: bool, backend: str) -> Tensor:
        return to_skew(tangents[0], layout, False, backend)


class ToSkewAdjoint(_Linear):
    host_sync = HostSync.NEVER

    @staticmethod
    def kernel(G: Tensor, layout: int, backend: str) -> Tensor:
        return choose(backend, G).to_skew_adjoint(G, layout)

    @staticmethod
    def fake(G: Tensor, layout: int, backend: str) -> Tensor:
        return G.new_empty(stored_shape(G, layout))

    @staticmethod
    def vjp(stored: Tensor, _: object, layout: int, backend: str) -> Gradients:
        return (to_skew(stored, layout, False, backend),)

    @staticmethod
    def jvp(tangents: Gradients, layout: int, backend: str) -> Tensor:
        return to_skew_adjoint(tangents[0], layout, backend)


class CheckedSkew(_Linear):
    """The skew part of A, after a check that knows the time points t, of shape (..., T)."""

    host_sync = HostSync.WITHOUT_MAX_NORM

    @staticmethod
    def kernel(A: Tensor, t: Tensor, backend: str) -> Tensor:
        return choose(backend, A).to_skew(A, FULL, True, t)

    @staticmethod
    def fake(A: Tensor, *_: object) -> Tensor:
        return A.new_empty(A.shape)

    @staticmethod
    def vjp(G: Tensor, _: object, backend: str) -> Gradients:
        return to_skew_adjoint(G, FULL, backend), None

    @staticmethod
    def jvp(tangents: Gradients, backend: str) -> Tensor:
        return to_skew(tangents[0], FULL, False, backend)


to_skew = operator("unfold(Tensor stored, int layout, bool check, str backend) -> Tensor", ToSkew)
to_skew_adjoint = operator("fold(Tensor G, int layout, str backend) -> Tensor", ToSkewAdjoint)
_checked_skew = operator("checked_skew(Tensor A, Tensor t, str backend) -> Tensor", CheckedSkew)


def checked_skew(A: Tensor, t: Tensor, backend: str) -> Tensor:
    return _checked_skew(A, t.detach(), backend)
