"""The accuracy contract of `expm`, on every kernel."""

import itertools
import math

import pytest
import torch
from oracles import (
    assert_contract,
    close,
    defect,
    exact,
    skew,
    spectra,
    tridiagonal,
    uniform,
    value_and_gradient,
    with_angles,
    with_norm,
)

import torch_skewexp as se


def test_every_small_size_alone_and_in_a_ragged_batch(any_kernel, dtype):
    for n in [*range(1, 19), 23, 31, 32, 33, 47, 48, 63, 64]:
        assert_contract(uniform(n).to(any_kernel, dtype))
        assert_contract(uniform(19 if n < 34 else 3, n).to(any_kernel, dtype))


def test_large_sizes(any_kernel, dtype):
    for n in (65, 66, 97, 128, 131, 193, 299, 300):
        assert_contract(uniform(n).to(any_kernel, dtype))
    assert_contract(uniform(3, 130).to(any_kernel, dtype))


def test_rounding_does_not_pile_up_over_many_sweeps(device, dtype):
    """Clusters that take many sweeps to split, at a norm that leaves the contract least room."""
    n = 500
    glued = tridiagonal(([1, 2, 1, 1e-2] * n)[: n - 1])
    clustered = with_angles([1 + 1e-4 * k / n for k in range(n)], n)
    assert_contract(torch.stack([40 * glued, 4000 * clustered, 100 * uniform(n)]).to(device, dtype))


@pytest.mark.parametrize("n", [2, 3, 4, 7, 16, 65, 66, 70])
def test_norms(any_kernel, dtype, n):
    norms = [0, 1e-30, 1e-20, 1e-9, 1e-5, 1e-3, 0.01, 0.03, 0.1, 0.3, 0.5, 0.7, 1, 1.9, 2.1, 4.2]
    norms = torch.tensor([*norms, math.pi, 30, 500, 1e4, 1e6, 1e12, 1e25], dtype=torch.float64)
    A = with_norm(uniform(len(norms), n), norms[:, None, None]).to(any_kernel, dtype)
    assert_contract(A)
    for alone in A[3:-1:2]:
        assert_contract(alone)


def test_polynomials_at_the_edge_of_their_reach(device, dtype):
    """Norm bounds are tightest, and so fits are stretched furthest, when one plane dominates."""
    for n in (2, 9, 66):
        plane = tridiagonal([1] + [0] * (n - 2)).to(device, dtype)
        crowd = with_norm(uniform(n), 1).to(device, dtype)
        for norm in 2.0 ** torch.arange(-26, 3, 0.37):
            assert_contract(norm * plane)
            assert_contract(norm * plane, plane + plane @ plane)  # all in that plane
            assert_contract(norm * crowd)


@pytest.mark.parametrize("n", [2, 3, 4, 5, 6])
def test_against_256_bits(device, dtype, n):
    A, G = (3 * uniform(n)).to(dtype), torch.randn(n, n, dtype=dtype)
    Q, adjoint = exact(-A, G)
    assert_contract(A.to(device), G.to(device), (Q.T, adjoint))


@pytest.mark.parametrize("n", [3, 4, 5, 8, 13, 32, 65, 67])
def test_zero_graded_clustered_and_glued_spectra(any_kernel, dtype, n):
    assert_contract(spectra(n).to(any_kernel, dtype))
    assert_contract((40 * spectra(n)).to(any_kernel, dtype))


def test_tridiagonals_that_stall_qr_iterations(any_kernel, dtype):
    assert_contract(tridiagonal([1, 2, 3, 2, 1]).to(any_kernel, dtype))
    for length in (3, 4, 5, 6):
        patterns = itertools.product([0, 1e-8, 1], repeat=length)
        A = torch.stack([tridiagonal(entries) for entries in patterns]).to(any_kernel, dtype)
        assert_contract(A)
        close(se.schur(A).expm(), se.expm(A), 40 * torch.finfo(dtype).eps)  # no closed form


def test_small_plane_rotation_to_rounding(any_kernel):
    c, s = math.cos(0.04), math.sin(0.04)
    expected = torch.tensor([[c, -s], [s, c]], dtype=torch.float64)
    J = tridiagonal([0.04]).to(any_kernel)
    close(se.expm(J), expected, 3e-16)
    close(se.expm(torch.stack([100 * J, J]))[1], expected, 3e-16)


@pytest.mark.parametrize("n", [1, 2, 3, 4, 9, 70])
def test_zero_gives_exactly_the_identity_and_tiny_is_kept(any_kernel, dtype, n):
    G, eye = torch.randn(n, n).to(any_kernel, dtype), torch.eye(n).to(any_kernel, dtype)
    eps = torch.finfo(dtype).eps
    Q, gradient = value_and_gradient(0 * G, G)
    assert torch.equal(Q, eye) and torch.equal(se.expm(0 * G), eye)
    close(gradient, skew(G), 20 * eps)
    A = uniform(n).to(any_kernel, dtype)
    close((se.expm(1e-20 * A) - eye).tril(-1) * 1e20, A.tril(-1), 20 * n * eps)


@pytest.mark.parametrize("scale", [1e-30, 1e-12, 65536, 1e30])
def test_scale_of_the_cotangent(device, dtype, scale):
    for n in (3, 8, 70):
        for norm in (0.3, 5, 400):
            A = with_norm(uniform(2, n), norm).to(device, dtype)
            assert_contract(A, scale * torch.randn_like(A))


@pytest.mark.parametrize("n", [1, 3, 4, 9, 66])
@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_nan_and_inf_stay_in_their_matrix(any_kernel, dtype, n, bad):
    A = uniform(5, n).to(any_kernel, dtype)
    G = torch.randn_like(A)
    clean = value_and_gradient(A, G)
    A[1], A[3, -1, 0] = bad, bad
    for found, expected in zip(value_and_gradient(A, G), clean, strict=True):
        assert found[[1, 3]].isnan().all()
        close(found[::2], expected[::2], 20 * n * torch.finfo(dtype).eps)


def test_largest_finite_entries_give_a_rotation(any_kernel, dtype):
    limits = torch.finfo(dtype)
    for n in (2, 3, 4, 9, 66):
        A = uniform(n).to(any_kernel, dtype) * limits.max
        Q, gradient = value_and_gradient(A, torch.randn_like(A))
        assert defect(Q) <= 20 * limits.eps * math.sqrt(n)
        assert gradient.isfinite().all()
