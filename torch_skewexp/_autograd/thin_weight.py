"""A rectangular layer's weight, base @ exp(tril(X) - tril(X)^H)[:, :k], and two ways to fuse it.

The base is the three tensors of `reflections.py`, or is left out. As in `weight.py`, a fused node
keeps copies of its inputs, and keeps X itself only to lead higher derivatives to it.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._algorithms import gram
from .._algorithms.bounds import with_measured_bound
from .._backends import Job, choose
from .._backends.choice import by_products
from .._backends.saved import ThinMemo
from .._math.layouts import LOWER
from .._math.polynomial import REACH
from .._switch import FUSED_GRAM_FORM, GRAM_FORM, NATIVE_THIN_WEIGHT
from .exponential import exp
from .fusion import Declined, Forward, Fusion, fused
from .layouts import to_skew
from .operator import Gradients
from .reflections import Reflections
from .thin import thin, thin_series


def is_thin(X: Tensor) -> bool:
    return X.shape[-2] > 2 * X.shape[-1]


def _thin_form(X: Tensor) -> Tensor:
    """The generator as `thin` takes it. This linear map is its own adjoint."""
    n, k = X.shape[-2:]
    top, below = X.split([k, n - k], -2)
    return torch.cat([2 * top.tril(), below], -2)


def _to_thin_form(lower: Tensor) -> Tensor:
    """As `_thin_form`, in place, for a tensor that is lower triangular already."""
    lower[..., : lower.shape[-1], :].mul_(2)
    return lower


def generator(X: Tensor, backend: str) -> Tensor:
    """The n x n generator for X of shape (..., n, k), or the form that `thin` takes of it."""
    n, k = X.shape[-2:]
    if is_thin(X):
        return _thin_form(X)
    return to_skew(X if n == k else pad(X, (0, n - k)), LOWER, False, backend)


def _chain(X: Tensor, *rest: Any) -> Tensor:
    *base, backend = rest
    A = generator(X, backend)
    Q = thin(A, backend) if is_thin(X) else exp(A, False, backend)[..., : X.shape[-1]]
    if not base:
        return Q
    reflections = Reflections.of(*base)
    return reflections.reflect(reflections.sign_rows(Q))


def _vjp(G: Tensor, A: Tensor, X: Tensor, base: Reflections | None, backend: str) -> Tensor:
    """The gradient from operators. A is the thin form of X as it was in the forward pass."""
    if base is not None:
        G = base.sign_rows(base.reflect(G, adjoint=True), adjoint=True)
    if torch.is_grad_enabled():  # Adding this zero leads higher derivatives to X.
        A = A + _thin_form(X - X.detach())
    return _thin_form(thin_series(A, [G], True, backend))


def _without_a_kernel(X: Tensor, *rest: Any) -> Tensor:
    if by_products(rest[-1], X) and is_thin(X) and GRAM_FORM.taken():
        return (_by_products if len(rest) > 1 else _by_products_without_base)(X, *rest)
    return _chain(X, *rest)


class NativeThinWeight(Fusion):
    """A backend's own kernels for the whole weight. They decline a generator of large norm."""

    tensor_count = 4
    chain = staticmethod(_without_a_kernel)

    @staticmethod
    def forward_only(X: Tensor, *rest: Any) -> Tensor:
        return NativeThinWeight.forward(X, *rest, save=False)[0]

    @staticmethod
    def forward(X: Tensor, *rest: Any, save: bool = True) -> Forward:
        *base, backend = rest
        kernels = choose(backend, X, 2 * X.shape[-1], Job.THIN)
        if (found := kernels.thin_weight(X, base, save)) is None:
            raise Declined
        W, memo = found
        return W, memo.tensors, (memo.by_columns, kernels, X, backend)

    @staticmethod
    def backward(G: Tensor, _: object, *kept: Any) -> Gradients:
        *tensors, by_columns, kernels, _, _ = kept
        return kernels.thin_weight_adjoint(ThinMemo(tensors, by_columns), G), None, None, None

    @staticmethod
    def vjp(G: Tensor, _: object, *kept: Any) -> Gradients:
        *tensors, by_columns, kernels, X, backend = kept
        old_X, *base = kernels.thin_inputs(ThinMemo(tensors, by_columns), G)
        return _vjp(G, _thin_form(old_X), X, Reflections.of(*base), backend), None, None, None


class GramWeight(Fusion):
    """The Gram form in few operations. The backward pass reuses its powers, and its host sync."""

    tensor_count = 4
    chain = staticmethod(_chain)

    @staticmethod
    def forward_only(X: Tensor, *rest: Any) -> Tensor:
        return GramWeight.forward(X, *rest)[0]

    @staticmethod
    def forward(X: Tensor, *rest: Any) -> Forward:
        *tensors, backend = rest
        A, k = _to_thin_form(X.tril()), X.shape[-1]
        powers, bound = gram.measure(backend, A)
        if powers is None and bound <= REACH:
            # Rounding the bound up leaves a margin, and keeps the distinct backends few.
            backend = with_measured_bound(backend, (math.floor(8 * bound) + 1) / 8, 2 * k)
        W, base = gram.columns(backend, A, powers, bound), None
        if tensors:
            base = Reflections.of(*tensors)
            W[..., :k, :].mul_(base.signs)
            W = base.reflect(W)
        return W, [A, powers, *(base or [None] * 3)], (bound, X, backend)

    @staticmethod
    def backward(G: Tensor, needed: Sequence[bool], *saved: Any) -> Gradients:
        A, powers, *tensors, bound, _, backend = saved
        if tensors[0] is not None:
            base = Reflections(*tensors)
            G = base.reflect(G, adjoint=True)
            G[..., : G.shape[-1], :].mul_(base.signs.conj())
        gradient = _to_thin_form(gram.gradient(backend, A, powers, bound, G).tril_())
        return gradient, *[None] * (len(needed) - 2)

    @staticmethod
    def vjp(G: Tensor, needed: Sequence[bool], *saved: Any) -> Gradients:
        A, _, *tensors, _, X, backend = saved
        base = None if tensors[0] is None else Reflections(*tensors)
        return _vjp(G, A, X, base, backend), *[None] * (len(needed) - 2)


class GramWeightWithoutBase(GramWeight):
    tensor_count = 1


_native = fused(NativeThinWeight, NATIVE_THIN_WEIGHT)
_by_products = fused(GramWeight, FUSED_GRAM_FORM)
_by_products_without_base = fused(GramWeightWithoutBase, FUSED_GRAM_FORM)


def _is_ordinary(X: Tensor, base: Sequence[Tensor]) -> bool:
    """Any other base gets the broadcasting, the gradient or the error of ordinary operators."""
    numbers = (*X.shape[:-2], X.shape[-1])
    return X.numel() > 0 and all(
        tensor.shape == shape
        and tensor.dtype == X.dtype
        and tensor.device == X.device
        and not tensor.requires_grad
        for tensor, shape in zip(base, (X.shape, numbers, numbers), strict=False)
    )


def thin_weight(X: Tensor, base: Sequence[Tensor], backend: str) -> Tensor:
    if not _is_ordinary(X, base):
        return _chain(X, *base, backend)
    if not base or (X.is_complex() and not by_products(backend, X)):
        return _without_a_kernel(X, *base, backend)
    # For a large weight that is nearly square, the series takes more work than exp(A) does.
    n, k = X.shape[-2:]
    return _native(X, *base, backend, is_faster=k < 128 or n >= 2 * k)
