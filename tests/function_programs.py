"""Random calls of the functions, on empty, broadcast and structured inputs."""

import math
import random
from functools import partial

import torch
from oracles import C128, F64, daleckii_krein, skew, with_norm

import torch_skewexp as se

# Any three of these batch shapes broadcast.
BATCHES = [(), (), (1,), (2,), (9, 1), (9, 2), (3, 1, 1), (0, 1, 1, 1)]
# The sizes lie on both sides of the thresholds between closed forms, SIMD lanes and large matrices.
SIZES = [0, 1, 2, 3, 4, 5, 8, 16, 32, 33, 65]


def structured(draw, batch, n, dtype):
    """Skew matrices of 2-norm 1, or zero."""
    X = torch.randn(*batch, n, n, dtype=dtype)
    pairs = torch.diag_embed((torch.arange(max(n - 1, 0)) % 2 == 0).to(dtype), -1)[:n, :n]
    unit = 1j if dtype.is_complex else 1
    X = draw.choice(
        [
            X,
            X,
            0 * X,
            X[..., :1] * X[..., :1, :],  # of rank two, once it is skew
            X.tril(-1).triu(-1),
            pairs.expand_as(X),  # all angles are equal
            unit * torch.ones_like(X).tril(),  # all entries are alike
        ]
    )
    return with_norm(skew(X), 1) if X.numel() else X


def in_any_layout(draw, X):
    """The same values, perhaps transposed in memory, spread out, or conjugated lazily."""
    spread = torch.stack([X, X], -1)[..., 0]
    return draw.choice([X, X.mT.contiguous().mT, spread, X.conj().clone().conj()])


def time_points(draw):
    t = torch.randn(draw.choice(BATCHES), dtype=F64)
    return draw.choice([t, t, 0 * t, t**5 / 3, 20 * t])


def expm(draw, n, dtype):
    A = draw.choice([1e-9, 1, 7]) * structured(draw, draw.choice(BATCHES), n, dtype)
    if draw.random() < 0.3:
        return se.expm, [A]
    return lambda A, t: se.expm(A, t=t), [A, time_points(draw)]


def expm_multiply(draw, n, dtype):
    A = draw.choice([1e-9, 1, 7]) * structured(draw, draw.choice(BATCHES), n, dtype)
    X = torch.randn(*draw.choice(BATCHES), n, draw.choice([0, 1, 1, 3]), dtype=dtype)
    if draw.random() < 0.3:
        return se.expm_multiply, [A, X]
    return lambda A, X, t: se.expm_multiply(A, X, t=t), [A, X, time_points(draw)]


def derivatives(draw, n, dtype):
    A = 2 * structured(draw, draw.choice(BATCHES), n, dtype)
    X = torch.randn(*draw.choice(BATCHES), n, n, dtype=dtype)
    return draw.choice([se.dexp, se.dexp_adjoint, se.dexp_inv]), [A, X]


def schur(draw, n, dtype):
    A = 2 * structured(draw, draw.choice(BATCHES), n, dtype)
    return lambda t: se.schur(A).expm(t), [time_points(draw)]


def logm(draw, n, dtype):
    batch = draw.choice(BATCHES)
    A = draw.choice([1e-9, 2.5, 5, 20]) * structured(draw, batch, n, dtype)
    if draw.random() < 0.3:
        return se.logm, [daleckii_krein(A / 7)]
    near = A + 0.5 * structured(draw, draw.choice(BATCHES), n, dtype)
    return lambda Q: se.logm(Q, near=near), [daleckii_krein(A)]


def unwrap(draw, n, dtype):
    """A path with steps of a quarter turn meets ties, and has no gradient there."""
    step, count = draw.choice([0.3, 0.82, math.pi / 2]), draw.choice([0, 1, 11])
    t = step * torch.arange(count, dtype=F64)
    Q = daleckii_krein(t[:, None, None, None] * structured(draw, (2,), n, dtype))
    return (lambda Q: se.unwrap(Q.detach()) + Q) if step > 1 else se.unwrap, [Q]


def polar(draw, n, dtype):
    X = torch.randn(*draw.choice(BATCHES), n, draw.choice([n, n, n // 3, 3 * n]), dtype=dtype)
    proper = X.shape[-1] == n and not dtype.is_complex and draw.random() < 0.5
    return lambda X: se.polar(X, proper=proper), [draw.choice([1e-9, 1, 7]) * X]


def frames(draw, n, dtype):
    k, A = draw.choice([n // 4, n // 2, 3 * n // 4, n]), structured(draw, (2,), n, dtype)
    W = daleckii_krein(structured(draw, draw.choice(BATCHES), n, dtype))
    metrics = [partial(se.stiefel.interpolate, metric=name) for name in ("canonical", "euclidean")]
    function = partial(draw.choice([*metrics, se.grassmann.interpolate]), t=0.3)
    return function, [W[..., :k], (W @ daleckii_krein(0.5 * A))[..., :k]]


FUNCTIONS = {
    f.__name__: f for f in (expm, expm_multiply, derivatives, schur, logm, unwrap, polar, frames)
}


def call(name, seed):
    """One call at each size. It observes the value with and without autograd, and the gradients."""
    torch.manual_seed(seed)
    draw, observed = random.Random(f"{name} {seed}"), []
    for n in SIZES:
        function, inputs = FUNCTIONS[name](draw, n, draw.choice([F64, C128]))
        inputs = [in_any_layout(draw, X) if X.dim() >= 2 else X for X in inputs]
        found = [function(*inputs)]
        leaves = [X.requires_grad_() for X in inputs if draw.random() < 0.8]
        if leaves:
            Y = function(*inputs)
            found += [Y.detach(), *torch.autograd.grad(Y, leaves, torch.randn_like(found[0]))]
        observed.append((f"{name} of {[(X.dtype, *X.shape) for X in inputs]}", found))
    return observed
