"""From stored numbers to the skew matrix that they stand for, and the adjoint of that."""

from torch import Tensor

from .._backends import choose
from .._backends.policy import Policy
from .._math.layouts import FULL, dense_shape, stored_shape
from .operator import Gradients, HostSync, Rule, operator


class ToSkew(Rule):
    saves = ()
    host_sync = HostSync.WITHOUT_MAX_NORM

    @staticmethod
    def kernel(stored: Tensor, layout: int, check: bool, policy: Policy) -> Tensor:
        return choose(policy, stored).to_skew(stored, layout, check)

    @staticmethod
    def fake(stored: Tensor, layout: int, *_: object) -> Tensor:
        return stored.new_empty(dense_shape(stored, layout))

    @staticmethod
    def vjp(G: Tensor, _: object, layout: int, check: bool, policy: Policy) -> Gradients:
        return (to_skew_adjoint(G, layout, policy),)

    @staticmethod
    def jvp(tangents: Gradients, layout: int, check: bool, policy: Policy) -> Tensor:
        return to_skew(tangents[0], layout, False, policy)


class ToSkewAdjoint(Rule):
    saves = ()
    host_sync = HostSync.NEVER

    @staticmethod
    def kernel(G: Tensor, layout: int, policy: Policy) -> Tensor:
        return choose(policy, G).to_skew_adjoint(G, layout)

    @staticmethod
    def fake(G: Tensor, layout: int, policy: Policy) -> Tensor:
        return G.new_empty(stored_shape(G, layout))

    @staticmethod
    def vjp(stored: Tensor, _: object, layout: int, policy: Policy) -> Gradients:
        return (to_skew(stored, layout, False, policy),)

    @staticmethod
    def jvp(tangents: Gradients, layout: int, policy: Policy) -> Tensor:
        return to_skew_adjoint(tangents[0], layout, policy)


class CheckedSkew(Rule):
    """The skew part of A, after a check that knows the time points t, of shape (..., T)."""

    saves = ()
    host_sync = HostSync.WITHOUT_MAX_NORM

    @staticmethod
    def kernel(A: Tensor, t: Tensor, policy: Policy) -> Tensor:
        return choose(policy, A).to_skew(A, FULL, True, t)

    @staticmethod
    def vjp(G: Tensor, _: object, policy: Policy) -> Gradients:
        return to_skew_adjoint(G, FULL, policy), None

    @staticmethod
    def jvp(tangents: Gradients, policy: Policy) -> Tensor:
        return to_skew(tangents[0], FULL, False, policy)


to_skew = operator("unfold(Tensor stored, int layout, bool check, str backend) -> Tensor", ToSkew)
to_skew_adjoint = operator("fold(Tensor G, int layout, str backend) -> Tensor", ToSkewAdjoint)
_checked_skew = operator("checked_skew(Tensor A, Tensor t, str backend) -> Tensor", CheckedSkew)


def checked_skew(A: Tensor, t: Tensor, policy: Policy) -> Tensor:
    return _checked_skew(A, t.detach(), policy)
