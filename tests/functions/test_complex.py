"""Skew-Hermitian input on every kernel: the contract, the `dexp` family and `schur`."""

import math

import pytest
import torch
from oracles import (
    C128,
    anti_hermitian,
    assert_contract,
    close,
    complex_spectra,
    daleckii_krein,
    defect,
    exact,
    skew,
    tridiagonal,
    value_and_gradient,
    with_norm,
    with_phases,
)

import torch_skewexp as se
from torch_skewexp import _backends
from torch_skewexp._backends.native import cpu, library
from torch_skewexp._backends.native.plan import Planner


def test_sizes_alone_and_in_a_ragged_batch(any_kernel, complex_dtype):
    for n in [*range(1, 19), 23, 31, 32, 33, 47, 64]:
        assert_contract(anti_hermitian(n).to(any_kernel, complex_dtype))
        assert_contract(anti_hermitian(19 if n < 34 else 3, n).to(any_kernel, complex_dtype))
    for shape in ((65,), (97,), (3, 130), (161,), (257,), (300,)):
        assert_contract(anti_hermitian(*shape).to(any_kernel, complex_dtype))


@pytest.mark.parametrize("n", [1, 2, 3, 8, 66])
def test_norms(any_kernel, complex_dtype, n):
    norms = torch.tensor([0, 1e-30, 1e-20, 1e-5, 0.1, 1, math.pi, 30, 500, 1e6, 1e25])
    A = with_norm(anti_hermitian(len(norms), n), norms[:, None, None])
    assert_contract(A.to(any_kernel, complex_dtype))


@pytest.mark.parametrize("n", [2, 3, 4, 5, 8, 13, 32, 64, 67])
def test_zero_repeated_clustered_and_graded_spectra(any_kernel, complex_dtype, n):
    A = complex_spectra(n).to(any_kernel, complex_dtype)
    assert_contract(A)
    assert_contract(40 * A)


def test_rounding_does_not_pile_up_over_many_sweeps(device, complex_dtype):
    n = 300
    glued = 1j * tridiagonal(([1, 2, 1, 1e-2] * n)[: n - 1]).abs()
    clustered = with_phases([1 + 1e-4 * k / n for k in range(n)], n)
    A = [40 * glued, 4000 * clustered, 100 * anti_hermitian(n), with_phases([9, -9] * n, n)]
    assert_contract(torch.stack(A).to(device, complex_dtype))


@pytest.mark.parametrize("method", [library.Method.SMALL, library.Method.LARGE])
@pytest.mark.parametrize("sweeps", [0, 1])
def test_a_matrix_that_reaches_the_cap(monkeypatch, complex_dtype, method, sweeps):
    monkeypatch.setattr(_backends, "CPU", cpu.Cpu(Planner(method=method, sweeps=sweeps)))
    for n in (3, 8, 13):
        assert_contract(torch.cat([anti_hermitian(5, n), complex_spectra(n)]).to(complex_dtype))


@pytest.mark.parametrize("n", [1, 2, 3, 5])
def test_against_256_bits(device, complex_dtype, n):
    A, G = (3 * anti_hermitian(n)).to(complex_dtype), torch.randn(n, n, dtype=complex_dtype)
    Q, adjoint = exact(-A, G)
    assert_contract(A.to(device), G.to(device), (Q.mH, adjoint))


@pytest.mark.parametrize("n", [1, 2, 3, 9, 70])
def test_zero_tiny_huge_and_not_finite(any_kernel, complex_dtype, n):
    A, limits = anti_hermitian(5, n).to(any_kernel, complex_dtype), torch.finfo(complex_dtype)
    eye, G = torch.eye(n).to(A), torch.randn_like(A)
    assert torch.equal(se.expm(0 * A[0]), eye)
    close(skew(se.expm(1e-20 * A)) * 1e20, A, 40 * n * limits.eps)
    Q, gradient = value_and_gradient(A / A.abs().max() * (limits.max / 2), G)
    assert defect(Q) <= 20 * limits.eps * math.sqrt(n) and gradient.isfinite().all()
    clean = value_and_gradient(A, G)
    A[1, 0, 0], A[3, -1, 0] = complex(0, math.inf), math.nan
    for found, expected in zip(value_and_gradient(A, G), clean, strict=True):
        assert found[[1, 3]].isnan().all()
        close(found[::2], expected[::2], 20 * n * limits.eps)


@pytest.mark.parametrize("n", [1, 2, 3, 6, 19])
def test_the_derivatives_and_their_inverses(any_kernel, n):
    A, X = with_norm(anti_hermitian(11, n), 2.5), anti_hermitian(11, n)
    D = daleckii_krein(A, X)
    L = daleckii_krein(-A) @ D
    A, X, D, L = (M.to(any_kernel) for M in (A, X, D, L))
    for trivialized, image in ((False, D), (True, L)):
        close(se.dexp(A, X, trivialized=trivialized), image, 1e-13)
        close(se.schur(A).dexp(X, trivialized=trivialized), image, 1e-13)
        close(se.dexp_inv(A, image, trivialized=trivialized), X, 1e-12)
        close(se.schur(A).dexp_inv(image, trivialized=trivialized), X, 1e-12)
    close(se.dexp_adjoint(A, D), skew(daleckii_krein(-A, D)), 1e-13)


@pytest.mark.parametrize("n", [2, 3, 12])
def test_the_locus_is_in_differences_alone(any_kernel, n):
    X = anti_hermitian(2, n).to(any_kernel)
    A = with_phases([2.5, 2 * math.pi - 2.5], n).to(any_kernel)
    close(se.dexp_inv(A, se.dexp(A, X)), X, 1e-12)
    A = torch.stack([A, with_phases([1, 1 - 2 * math.pi], n).to(A)])
    with pytest.warns(UserWarning, match=r"conjugate locus at batch index \(1,\)"):
        close(se.dexp(A, se.dexp_inv(A, D := se.dexp(A, X))), D, 1e-12)


@pytest.mark.parametrize("n", [0, 1, 2, 5, 40])
def test_schur(device, complex_dtype, n):
    A = torch.cat([anti_hermitian(2, n), complex_spectra(n) if n else anti_hermitian(1, 0)])
    found, tolerance = se.schur(A.to(device, complex_dtype)), 300 * torch.finfo(complex_dtype).eps
    angles, V = found.angles.cpu(), found.vectors.cpu()
    close(angles, torch.linalg.eigvalsh(-1j * A).flip(-1).to(angles.dtype), tolerance)
    close(V * (1j * angles[:, None]) @ V.mH, A.to(complex_dtype), tolerance)
    assert n == 0 or defect(V) <= tolerance
    t = torch.tensor([[0.3], [-1]], dtype=torch.float64)
    close(found.expm(t).to(C128), daleckii_krein(t[..., None, None] * A), tolerance)
    close(found.conjugate_distance(), se.conjugate_distance(A).to(angles.dtype), tolerance)


@pytest.mark.parametrize("n", [2, 3, 70])
def test_lazy_conjugates(device, n):
    A, G = (anti_hermitian(2, n).to(device) for _ in range(2))
    t, X = torch.tensor([[0.5], [1]]).double(), G[..., :1]
    functions = [se.expm, lambda A: se.expm(A, t=t), lambda A: se.expm_multiply(A, X.conj())]
    for function in (*functions, lambda A: se.logm(se.expm(A).conj())):
        results = []
        for settle in (lambda M: M, torch.resolve_conj):
            leaf = settle(A.conj()).requires_grad_()
            Y = function(leaf)
            results.append([Y, *torch.autograd.grad(Y, leaf, settle((1j + Y.detach()).conj()))])
        close(*results, 1e-11)


@pytest.mark.parametrize("n", [2, 3, 70])
def test_the_check_measures_the_modulus(any_kernel, n):
    A = torch.zeros(2, n, n, dtype=C128, device=any_kernel)
    A[:, 0, 0] = 1j
    A[1, 0, 1] = 0.007 + 0.007j
    with pytest.raises(ValueError, match=r"not quite skew-Hermitian at batch index \(1,\)"):
        se.expm(A)
    with pytest.raises(ValueError, match=r"not skew-Hermitian at batch index \(1,\)"):
        se.expm(A + 0.04 * A.triu(1))
