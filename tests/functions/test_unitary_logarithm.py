"""`logm` and `unwrap` of unitary matrices."""

import math

import pytest
import scipy.linalg
import torch
from oracles import (
    C128,
    F64,
    HARD_ANGLES,
    anti_hermitian,
    assert_near_decides_ties,
    close,
    daleckii_krein,
    nearest_rotation,
    skew,
    unitary,
    with_norm,
    with_phases,
)
from torch.linalg import matrix_norm

import torch_skewexp as se

PI = math.pi


def ordinary(n):
    """-I, a cycle, swaps, and the Fourier matrix."""
    eye = torch.eye(n, dtype=C128)
    return [-eye, 1j * eye, eye.roll(1, 0), eye.flip(0), torch.fft.fft(eye, norm="ortho")]


@pytest.mark.parametrize("n", [1, 2, 3, 4, 5, 8, 13, 40, 131])
def test_principal_logarithm(any_kernel, complex_dtype, n):
    A = [with_phases([sign * a for a in angles], n) for angles in HARD_ANGLES for sign in (1, -1)]
    U = torch.stack([*ordinary(n), *daleckii_krein(torch.stack(A)), *unitary(3, n)])
    found, eps = se.logm(U.to(any_kernel, complex_dtype)).cpu(), torch.finfo(complex_dtype).eps
    assert found.dtype == complex_dtype and torch.equal(found, -found.mH)
    rounding = 10 * eps * (math.sqrt(n) + PI)
    angles = torch.linalg.eigvalsh(-1j * found.to(C128))
    assert angles.min() > -PI and angles.max() <= PI + rounding
    assert matrix_norm(daleckii_krein(found) - U).max() <= rounding * math.sqrt(n)
    close(found[0], 1j * PI * torch.eye(n, dtype=complex_dtype), rounding)


@pytest.mark.parametrize("n", [1, 2, 3, 9])
def test_against_scipy_and_for_tiny_rotations(device, n):
    U, A = unitary(n), anti_hermitian(n)
    close(se.logm(U.to(device)), torch.tensor(scipy.linalg.logm(U.numpy())), 1e-12)
    close(se.logm((torch.eye(n) + 1e-20 * A).to(device)) * 1e20, A, 1e-13)


@pytest.mark.parametrize("n", [1, 2, 3, 7, 20])
def test_nearby_logarithm_far_from_zero(device, n):
    A = with_norm(anti_hermitian(6, n), 25)
    near = A + with_norm(anti_hermitian(6, n), 0.95 * PI)
    close(se.logm(daleckii_krein(A).to(device), near=near.to(device)), A, 1e-9)


@pytest.mark.parametrize(
    "angles", [[2 * PI, -4 * PI, 0], [PI, -PI, 3 * PI], [1, 1 + 2 * PI, -1], [PI, -PI, 5, 5]]
)
@pytest.mark.parametrize("n", [2, 3, 6])
def test_near_supplies_the_vectors_where_eigenvalues_meet(device, angles, n):
    A = torch.stack([with_phases(angles, n), anti_hermitian(n), with_phases(angles[::-1], n)])
    assert_near_decides_ties(A, anti_hermitian(3, n), device)


@pytest.mark.parametrize("n", [1, 2, 4, 9])
def test_a_guide_of_zero_gives_the_principal_logarithm(device, n):
    U = torch.stack(ordinary(n)).to(device)
    close(se.logm(U, near=0 * U), se.logm(U), 1e-13)
    close(se.unwrap(U[None])[0], se.logm(U), 1e-13)


@pytest.mark.parametrize("n", [1, 2, 3, 7])
@pytest.mark.parametrize("noise", [0, 1e-6])
def test_unwrap_through_full_turns_and_a_gap(device, complex_dtype, n, noise):
    path = torch.linspace(0, 6 * PI, 121, dtype=F64)[:, None, None] * with_phases([1, -1, 0.5], n)
    U = daleckii_krein(path) + noise * torch.randn_like(path)
    U[30, 0, 0] = math.nan
    found = se.unwrap(U.to(device, complex_dtype)).cpu()
    assert found[30].isnan().all()
    found[30] = path[30]
    close(found, path.to(complex_dtype), 1e-11 if (noise, complex_dtype) == (0, C128) else 2e-3)


@pytest.mark.parametrize("n", [1, 2, 6, 31])
def test_drift_nan_and_refusals(device, n):
    U = unitary(4, n)
    M = torch.stack([U[0] + 1e-3 * torch.randn_like(U[0]), 1.004 * U[1], U[2]])
    found = se.logm(torch.cat([M, math.nan * U[3:]]).to(device))
    close(daleckii_krein(found[:3]), nearest_rotation(M), 1e-13)
    assert found[3].isnan().all()
    U[2] *= 1.1
    with pytest.raises(ValueError, match=r"not unitary at batch index \(2,\)"):
        se.logm(U.to(device))


@pytest.mark.parametrize("n", [1, 2, 4])
def test_derivatives(device, n):
    U = (unitary(n) + 1e-3 * torch.randn(n, n, dtype=C128)).to(device).requires_grad_()
    near = se.logm(U.detach()) + 2j * PI * torch.eye(n, device=device)
    for log in (se.logm, lambda U: se.logm(U, near=near), lambda U: se.unwrap(U[None])):
        assert torch.autograd.gradcheck(log, U, check_forward_ad=True, fast_mode=True)
        assert torch.autograd.gradgradcheck(log, U, check_fwd_over_rev=True, fast_mode=True)


def test_the_gradient_at_minus_the_identity(device):
    U = (-torch.eye(4, dtype=C128, device=device)).requires_grad_()
    G = torch.randn_like(U)
    close(torch.autograd.grad(se.logm(U), U, G)[0], -skew(G), 1e-14)
