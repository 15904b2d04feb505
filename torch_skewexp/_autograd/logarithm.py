"""The logarithm of the rotation nearest to Q."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from .._algorithms import polar
from .._algorithms.logarithm import NOISE, follow, logarithm
from .._backends import choose, through_cpu
from .._backends.base import Backend
from .._backends.choice import by_products
from .._compat.precision import full_precision
from .._math.matrices import skew
from .._switch import NATIVE_LOG_GRADIENT
from .exponential import compose, factor
from .inverse import solve, solve_adjoint
from .operator import Gradients, Rule, dense, is_plain_backward, operator, total
from .product import product


class Sylvester(Rule):
    """The skew X with (X H + H X) / 2 = skew(Y), for H's symmetric part. It is self-adjoint."""

    @staticmethod
    @full_precision
    def kernel(H: Tensor, Y: Tensor) -> Tensor:
        return polar.sylvester(H, Y)

    @staticmethod
    def fake(H: Tensor, Y: Tensor) -> Tensor:
        return Y.new_empty(Y.shape)

    @staticmethod
    def save(tensors: Sequence[Tensor], results: Sequence[Tensor]) -> Sequence[Tensor]:
        return tensors[0], results[0]

    @staticmethod
    def vjp(G: Tensor, needed: Sequence[bool], H: Tensor, X: Tensor) -> Gradients:
        Z = sylvester(H, G)
        return _symmetric(product(X, Z)) if needed[0] else None, Z

    @staticmethod
    def jvp(tangents: Gradients, H: Tensor, X: Tensor) -> Tensor:
        dH, dY = tangents
        return sylvester(H, total(dY, None if dH is None else -product(X, _symmetric(dH))))


def _symmetric(M: Tensor) -> Tensor:
    return M - skew(M)


def _where_quickest(function: Callable[..., Any], backend: str, Q: Tensor, *args: Any) -> Any:
    """function(a backend, Q, *args). A GPU is ahead only on many small, separate rotations."""
    has_formula = Q.shape[-1] <= 3 and not Q.is_complex() and function is not follow
    is_kept = has_formula and Q.shape[:-2].numel() >= 2**17
    if by_products(backend, Q) and through_cpu.is_quicker(Q) and not is_kept:
        return through_cpu.run(function, Q, *args)
    return function(choose(backend, Q), Q, *args)


def _log_adjoint(kernels: Backend, Q: Tensor, A: Tensor, G: Tensor) -> Tensor | None:
    return kernels.log_adjoint(Q, A, G)


class Log(Rule):
    """A = log P, for the polar decomposition Q = P H. `near` has no rows for the principal value.

    P moves by P X, where (X H + H X) / 2 = skew(P' dQ), and then A by L_A^-1 (X).
    """

    @staticmethod
    def kernel(Q: Tensor, near: Tensor, path: bool, backend: str) -> Tensor:
        if path:  # Only programs that were exported before `Unwrap` existed set this.
            return Unwrap.kernel(Q, near, -3, NOISE, backend)
        return _where_quickest(logarithm, backend, Q, near if near.shape[-2] else None)

    @staticmethod
    def fake(Q: Tensor, *_: object) -> Tensor:
        return Q.new_empty(Q.shape)

    @staticmethod
    def save(tensors: Sequence[Tensor], results: Sequence[Tensor]) -> Sequence[Tensor]:
        return tensors[0], results[0]

    @staticmethod
    def vjp(G: Tensor, _: object, Q: Tensor, A: Tensor, *options: Any) -> Gradients:
        backend = options[-1]
        if is_plain_backward(G, Q, A) and NATIVE_LOG_GRADIENT.taken():
            gradient = _where_quickest(_log_adjoint, backend, *dense((Q, A, G)))
            if gradient is not None:
                return gradient, None
        factors = factor(A, backend)
        P = compose(A, factors, backend)
        return product(P, sylvester(product(P.mH, Q), solve_adjoint(A, factors, G, backend))), None

    @staticmethod
    def jvp(tangents: tuple[Tensor, None], Q: Tensor, A: Tensor, *options: Any) -> Tensor:
        factors = factor(A, backend := options[-1])
        back = compose(A, factors, backend).mH
        return solve(A, factors, sylvester(product(back, Q), product(back, tangents[0])), backend)


class Unwrap(Log):
    """Logarithms along the negative axis `dim`. Each has the derivative of a single one."""

    @staticmethod
    def kernel(Q: Tensor, start: Tensor, dim: int, noise: float, backend: str) -> Tensor:  # type: ignore[override]
        return _where_quickest(follow, backend, Q, start, dim, noise)


sylvester = operator("sylvester(Tensor H, Tensor Y) -> Tensor", Sylvester)
log = operator("log(Tensor Q, Tensor near, bool path, str backend) -> Tensor", Log)
unwrap = operator(
    "unwrap(Tensor Q, Tensor start, int dim, float noise, str backend) -> Tensor", Unwrap
)
