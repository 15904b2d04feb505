"""The native logarithms are right, and leave few matrices to the careful method."""

import math

import pytest
import torch
from backend_choices import FORCED
from oracles import (
    C128,
    F64,
    anti_hermitian,
    close,
    daleckii_krein,
    nearest_rotation,
    rotation,
    uniform,
    unitary,
    with_angles,
    with_norm,
)
from torch.linalg import matrix_norm

import torch_skewexp as se
from torch_skewexp import _backends
from torch_skewexp._math.factors import DEXP_INVERSE
from torch_skewexp._ops import logarithm

DTYPES = [torch.float32, F64, torch.complex64, C128]
on_each_kernel = pytest.mark.parametrize("any_kernel", FORCED, indirect=True)


def counted(monkeypatch, name):
    """How many matrices each call of a careful method got."""
    counts, function = [], getattr(logarithm, name)

    def counting(backend, batch, *rest):
        counts.append(len(batch if torch.is_tensor(batch) else batch.rows))
        return function(backend, batch, *rest)

    monkeypatch.setattr(logarithm, name, counting)
    return counts


def random_group(batch, n, dtype):
    return (
        unitary(batch, n) if dtype.is_complex else torch.stack([rotation(n) for _ in range(batch)])
    )


@on_each_kernel
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_random_matrices_to_rounding(any_kernel, monkeypatch, dtype):
    careful = counted(monkeypatch, "careful_log")
    for batch, n in ((9, 1), (99, 2), (500, 3), (500, 4), (300, 5), (300, 8), (30, 33), (1, 300)):
        Q = random_group(batch, n, dtype)
        Q[::2] += 1e-4 * torch.randn_like(Q[::2])
        found = se.logm(Q.to(dtype))
        rounding = 10 * torch.finfo(dtype).eps * (math.sqrt(n) + math.pi)
        assert matrix_norm(daleckii_krein(found) - nearest_rotation(Q)).max() <= rounding * n**0.5
        assert matrix_norm(found, 2).max() <= math.pi + rounding
    assert sum(careful) <= 1


@on_each_kernel
@pytest.mark.parametrize("n", [4, 5, 9])
def test_angles_with_one_sine_seldom_need_the_careful_method(any_kernel, monkeypatch, dtype, n):
    careful = counted(monkeypatch, "careful_log")
    gaps = [0, *(10.0**-k for k in range(1, 16))]
    A = torch.stack([with_angles([a, math.pi - a + gap, 2], n) for a in (0.3, 1.5) for gap in gaps])
    close(se.logm(daleckii_krein(A).to(dtype)), A.to(dtype), 200 * torch.finfo(dtype).eps)
    assert sum(careful) <= 1


@on_each_kernel
@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("n", [1, 2, 3, 4, 5, 8, 35])
def test_the_gradient_is_that_of_the_oracle(any_kernel, dtype, n):
    """For Q = exp(A) H, the change Dexp(A)[X] H moves A by X, and exp(A) S not at all."""
    draw = anti_hermitian if dtype.is_complex else uniform
    A, X, G = with_norm(draw(11, n), 2.9), draw(11, n), draw(11, n)
    S = torch.randn_like(A)
    S = S + S.mH
    H = torch.eye(n) + 4e-4 * S * (torch.arange(11) % 2)[:, None, None]
    P = daleckii_krein(A)
    Q = (P @ H).to(dtype).requires_grad_()
    (gradient,) = torch.autograd.grad(se.logm(Q), Q, G.to(dtype))
    change = daleckii_krein(A, X) @ H + P @ S
    error = ((gradient.conj() * change).sum((1, 2)) - (G.conj() * X).sum((1, 2))).real.abs()
    assert (error <= 50 * torch.finfo(dtype).eps * matrix_norm(G) * matrix_norm(change)).all()


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("n", [2, 3, 8, 20])
def test_unwrap_takes_python_steps_only_where_angles_are_turns_apart(monkeypatch, dtype, n):
    careful = counted(monkeypatch, "nearby")
    t = torch.linspace(0, 20, 400, dtype=F64)[:, None, None, None]
    generic = with_norm(anti_hermitian(n) if dtype.is_complex else uniform(n), 1)
    path = t * torch.stack([generic, with_angles([1], n), with_angles([1] * n, n), 0 * generic])
    close(
        se.unwrap(daleckii_krein(path).to(dtype)),
        path.to(dtype),
        0.02 if dtype.itemsize < 8 or dtype == torch.complex64 else 1e-9,
    )
    assert len(careful) <= n // 2


@on_each_kernel
@pytest.mark.parametrize("n", [3, 4, 10, 21])
def test_the_kernels_raise_the_alarm_on_the_locus_alone(any_kernel, dtype, n):
    kernels = _backends.CPU
    for A, on_locus in ((with_norm(uniform(n), 5), False), (with_angles([2 * math.pi], n), True)):
        A, G = A.to(dtype), uniform(n).to(dtype)
        assert kernels.invert(kernels.factor(A, False), G, DEXP_INVERSE)[1] == on_locus
        assert (kernels.log_adjoint(se.expm(A), A, G) is None) == on_locus
