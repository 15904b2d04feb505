"""`logm` and `unwrap`."""

import math

import pytest
import scipy.linalg
import torch
from oracles import (
    F64,
    HARD_ANGLES,
    assert_near_decides_ties,
    close,
    daleckii_krein,
    nearest_rotation,
    rotation,
    skew,
    uniform,
    with_angles,
    with_norm,
)
from torch.linalg import matrix_norm

import torch_skewexp as se

PI = math.pi


@pytest.mark.parametrize("n", [1, 2, 3, 4, 5, 8, 13, 40, 131])
def test_principal_logarithm(device, dtype, n):
    A = [with_angles(angles, n, rotated) for angles in HARD_ANGLES for rotated in (False, True)]
    Q = daleckii_krein(torch.stack([*A, uniform(n), 3 * uniform(n)]))
    if n % 2 == 0:
        Q[0] = -torch.eye(n)
    found = se.logm(Q.to(device, dtype)).cpu()
    assert found.dtype == dtype and torch.equal(found, -found.mT)
    assert matrix_norm(found, 2).max() <= PI * (1 + 100 * torch.finfo(dtype).eps)
    close(daleckii_krein(found), Q, 1e-13 if dtype == F64 else 2e-5)


@pytest.mark.parametrize("n", [2, 3, 4, 9])
def test_against_scipy_and_for_tiny_rotations(device, n):
    Q = rotation(n)
    close(se.logm(Q.to(device)), torch.tensor(scipy.linalg.logm(Q.numpy()).real), 1e-12)
    A = uniform(n)
    close(se.logm((torch.eye(n) + 1e-20 * A).to(device)) * 1e20, A, 1e-13)


def test_beyond_pi(device):
    def J(t):
        return with_angles([t], 2, rotated=False).to(device)

    close(se.logm(se.expm(J(4)), near=J(3.9)), J(4), 1e-14)
    close(se.logm(se.expm(J(4))), J(4 - 2 * PI), 1e-14)


@pytest.mark.parametrize("n", [2, 3, 4, 7, 20, 65])
def test_nearby_logarithm_far_from_zero(device, n):
    A = with_norm(uniform(6, n), 25)
    near = A + with_norm(uniform(6, n), 0.95 * PI)
    close(se.logm(daleckii_krein(A).to(device), near=near.to(device)), A, 1e-9)


@pytest.mark.parametrize(
    "angles", [[2 * PI, 4 * PI, 0], [PI, 3 * PI, 1], [1, 1 + 2 * PI, 2 * PI - 1], [2 * PI, 5, 5]]
)
@pytest.mark.parametrize("n", [3, 6, 7])
def test_near_supplies_the_planes_where_eigenvalues_meet(device, angles, n):
    A = torch.stack([with_angles(angles, n), uniform(n), with_angles(angles[::-1], n)])
    assert_near_decides_ties(A, uniform(3, n), device)


def test_no_logarithm_within_pi_warns(device):
    Q, near = daleckii_krein(with_angles([1], 3, rotated=False)), torch.zeros(3, 3, dtype=F64)
    near[2, 1], near[1, 2] = 10, -10
    with pytest.warns(UserWarning, match="within pi of `near`"):
        found = se.logm(Q.to(device), near=near.to(device))
    close(found, with_angles([1], 3, rotated=False), 1e-14)


@pytest.mark.parametrize("n", [2, 3, 6, 31])
def test_drifted_and_typed_rotations(device, n):
    Q = rotation(n)
    for M in (Q.round(decimals=4), Q + 1e-3 * torch.randn_like(Q), 1.004 * Q):
        close(daleckii_krein(se.logm(M.to(device))), nearest_rotation(M), 1e-13)


@pytest.mark.parametrize("n", [2, 3, 6])
def test_gradient_at_the_identity_and_at_pi(device, n):
    Q = torch.eye(n, dtype=F64, device=device, requires_grad=True)
    G, near = torch.randn_like(Q), torch.zeros_like(Q, requires_grad=True)
    se.logm(Q, near=near).backward(G)
    close(Q.grad, skew(G), 1e-15)
    assert near.grad is None
    Q = daleckii_krein(with_angles([PI, 1], n)).to(device).requires_grad_()
    assert torch.autograd.grad(se.logm(Q), Q, G)[0].abs().max() < 10


def test_gradient_at_minus_the_identity_is_finite_and_says_why(device):
    Q = (-torch.eye(4, dtype=F64, device=device)).requires_grad_()
    with pytest.warns(UserWarning, match="conjugate"):
        assert torch.autograd.grad(se.logm(Q), Q, torch.randn_like(Q))[0].abs().max() < 10


@pytest.mark.parametrize("n", [1, 2, 3, 4, 7])
def test_refusals_say_which_and_where(device, n):
    Q = torch.stack([rotation(n) for _ in range(6)]).view(2, 3, n, n).to(device)
    Q[1, 2, :, 0] *= -1
    with pytest.raises(ValueError, match=r"reflection at batch index \(1, 2\)"):
        se.logm(Q)
    Q[0, 1] *= 1.1
    with pytest.raises(ValueError, match=r"not orthogonal at batch index \(0, 1\)"):
        se.logm(Q)
    with pytest.raises(ValueError, match="near is not skew"):
        se.logm(Q[0, 0], near=Q[0, 0].abs())


def test_many_small_defects_are_not_orthogonal():
    with pytest.raises(ValueError, match="not orthogonal"):
        se.logm(torch.eye(200) - 1 / 200)


@pytest.mark.parametrize("n", [3, 6])
def test_nan_stays_in_its_matrix(device, n):
    A = with_norm(uniform(3, n), 2).to(device)
    Q = se.expm(A)
    Q[1, 0, 0] = math.nan
    for found in (se.logm(Q), se.logm(Q, near=A)):
        assert found[1].isnan().all()
        close(found[::2], A[::2], 1e-13)


@pytest.mark.parametrize("n", [2, 3, 4, 7])
@pytest.mark.parametrize("noise", ["none", "entries", "rotation"])
def test_unwrap_through_full_turns(device, dtype, n, noise):
    t = torch.linspace(0, 6 * PI, 121, dtype=F64)
    path = t[:, None, None] * with_angles([1, 0.5], n)
    Q = daleckii_krein(path)
    if noise == "entries":
        Q = Q + 1e-6 * torch.randn_like(Q)
    if noise == "rotation":
        Q = Q @ daleckii_krein(1e-6 * uniform(121, n))
    tolerance = 1e-11 if (noise, dtype) == ("none", F64) else 2e-3
    close(se.unwrap(Q.to(device, dtype)), path.to(dtype), tolerance)


def test_unwrap_along_any_axis_from_any_start(device):
    t = torch.linspace(7, 12, 30, dtype=F64)[:, None, None]
    path = t * with_norm(uniform(2, 1, 5), 1) + 0.1 * uniform(2, 1, 5)
    Q, path = daleckii_krein(path).to(device), path.to(device)
    close(se.unwrap(Q, 1, start=path[:, 0]), path, 1e-10)
    close(se.unwrap(Q, -3, start=path[:, 1]), path, 1e-10)
    close(se.unwrap(Q[0])[0], se.logm(Q[0, 0]), 1e-13)
    with pytest.raises(ValueError, match="batch axis"):
        se.unwrap(Q, -1)
    with pytest.raises(ValueError, match="start must broadcast"):
        se.unwrap(Q[0], start=path[0])
