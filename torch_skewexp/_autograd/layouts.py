"""From stored numbers to the skew matrix that they stand for, and the adjoint of that."""

from torch import Tensor

from .._backends import choose
from .._math.layouts import dense_shape, stored_shape
from .operator import Gradients, Rule, Waits, operator


class Unfold(Rule):
    waits = Waits.UNLESS_PROMISED

    @staticmethod
    def kernel(stored: Tensor, layout: int, check: bool, backend: str) -> Tensor:
        return choose(backend, stored).unfold(stored, layout, check)

    @staticmethod
    def fake(stored: Tensor, layout: int, *_: object) -> Tensor:
        return stored.new_empty(dense_shape(stored, layout))

    @staticmethod
    def vjp(G: Tensor, _: object, layout: int, check: bool, backend: str) -> Gradients:
        return (fold(G, layout, backend),)

    @staticmethod
    def jvp(tangents: Gradients, layout: int, check: bool, backend: str) -> Tensor:
        return unfold(tangents[0], layout, False, backend)

    @staticmethod
    def keep(*_: object) -> tuple[()]:
        return ()


class Fold(Rule):
    waits = Waits.NEVER

    @staticmethod
    def kernel(G: Tensor, layout: int, backend: str) -> Tensor:
        return choose(backend, G).fold(G, layout)

    @staticmethod
    def fake(G: Tensor, layout: int, backend: str) -> Tensor:
        return G.new_empty(stored_shape(G, layout))

    @staticmethod
    def vjp(stored: Tensor, _: object, layout: int, backend: str) -> Gradients:
        return (unfold(stored, layout, False, backend),)

    @staticmethod
    def jvp(tangents: Gradients, layout: int, backend: str) -> Tensor:
        return fold(tangents[0], layout, backend)

    @staticmethod
    def keep(*_: object) -> tuple[()]:
        return ()


unfold = operator("unfold", Unfold)
fold = operator("fold", Fold)
