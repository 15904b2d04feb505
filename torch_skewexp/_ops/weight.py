"""A layer's weight: base @ exp(tril(X) - tril(X)^H)[:, :k], for X of shape (..., n, k).

The base is one square matrix, or the three tensors of `_math/reflections.py`, or is left out.
`formula` is the reference path. In eager code, a backend's kernel does it all as one autograd node.

A kernel's memo has copies of X and the base, since they may be written before the backward pass
runs: an optimizer may step X, and DistributedDataParallel overwrites buffers before each forward
pass. X itself is kept where autograd does not check it, only to lead higher derivatives to it.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._backends import Job, choose
from .._backends.policy import Policy
from .._backends.saved import Saved, ThinMemo, memo_parts, to_tensor
from .._compat.tracing import is_traced
from .._math.gram import is_thin, thin_form
from .._math.layouts import LOWER
from .._math.reflections import Reflections
from .._switch import FUSED_THIN_WEIGHT, FUSED_WEIGHT
from .exponential import derivative, exp
from .fusion import Declined, Forward, Fusion, Tensors, fused
from .layouts import to_skew, to_skew_adjoint
from .operator import Gradients, dense
from .product import product
from .thin import thin, thin_series


def generator(X: Tensor, policy: Policy) -> Tensor:
    """The n x n generator, or for a thin X the form that `thin` takes of it."""
    n, k = X.shape[-2:]
    if is_thin(X):
        return thin_form(X)
    return to_skew(X if n == k else pad(X, (0, n - k)), LOWER, False, policy)


def formula(X: Tensor, base: Tensors, policy: Policy) -> Tensor:
    A = generator(X, policy)
    if len(base) == 1:
        return product(base[0].clone(), exp(A, False, policy))
    Q = thin(A, policy) if is_thin(X) else exp(A, False, policy)[..., : X.shape[-1]]
    return Reflections.of(base, product).times(Q) if base else Q


class SquareWeight(Fusion):
    chain = staticmethod(formula)

    @staticmethod
    def forward(X: Tensor, base: Tensors, policy: Policy, save: bool = True) -> Forward:
        W, memo = choose(policy, X).weight(X.contiguous(), dense(base)[0], save)
        tensors, rest = memo.split()
        return W, tensors, (rest, X, policy)

    @staticmethod
    def backward(G: Tensor, saved: Tensors, rest: Saved, X: Tensor, policy: Policy) -> Gradients:
        return (choose(policy, G).weight_adjoint(rest.joined(*saved), G.contiguous()),)

    @staticmethod
    def vjp(G: Tensor, saved: Tensors, rest: Saved, X: Tensor, policy: Policy) -> Gradients:
        A, base, state = memo_parts(rest.joined(*saved), G)
        factors = to_tensor(state, A, state.state)
        if torch.is_grad_enabled():  # Adding this zero leads higher derivatives to X.
            A = A + generator(X - X.detach(), policy)
        gradient = derivative(A, factors, product(base.mH, G), True, policy)
        return (to_skew_adjoint(gradient, LOWER, policy),)


class ThinWeight(Fusion):
    """For any X with more rows than columns. The kernels decline a generator of large norm."""

    chain = staticmethod(formula)

    @staticmethod
    def forward(X: Tensor, base: Tensors, policy: Policy, save: bool = True) -> Forward:
        found = choose(policy, X, 2 * X.shape[-1], Job.THIN).thin_weight(X, base, save)
        if found is None:
            raise Declined
        W, tensors, memo = found
        return W, tensors, (memo, X, policy)

    @staticmethod
    def backward(G: Tensor, saved: Tensors, memo: ThinMemo, X: Tensor, policy: Policy) -> Gradients:
        return (memo.gradient(saved, G),)

    @staticmethod
    def vjp(G: Tensor, saved: Tensors, memo: ThinMemo, X: Tensor, policy: Policy) -> Gradients:
        old_X, *base = memo.inputs(saved, G)
        if base:
            G = Reflections.of(base, product).adjoint_times(G)
        if torch.is_grad_enabled():  # Adding this zero leads higher derivatives to X.
            old_X = old_X + (X - X.detach())
        return (thin_form(thin_series(thin_form(old_X), [G], True, policy)),)


_square, _thin = fused(SquareWeight, FUSED_WEIGHT), fused(ThinWeight, FUSED_THIN_WEIGHT)


def _is_ordinary(X: Tensor, base: Sequence[Tensor]) -> bool:
    """Any other base gets the broadcasting, the gradient or the error of ordinary operators."""
    for place, tensor in enumerate(base):
        shape = X.shape if place == 0 else (*X.shape[:-2], X.shape[-1])
        is_alike = tensor.shape == shape and tensor.dtype == X.dtype and tensor.device == X.device
        if not is_alike or tensor.requires_grad:
            return False
    return X.numel() > 0 and not is_traced(base)


def weight(X: Tensor, base: Sequence[Tensor], policy: Policy) -> Tensor:
    if not _is_ordinary(X, base):
        return formula(X, base, policy)
    if len(base) == 1:
        return _square(X, base, policy)
    # For a large weight that is nearly square, the series takes more work than exp(A) does.
    n, k = X.shape[-2:]
    return _thin(X, base, policy, is_faster=k < 128 or n >= 2 * k)
