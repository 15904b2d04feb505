"""The paper's maps, the Schur object and the conjugate locus."""

import math

import pytest
import torch
from oracles import F64, close, daleckii_krein, defect, skew, spectra, uniform, with_angles
from scipy.linalg import expm_frechet
from torch.linalg import matrix_norm

import torch_skewexp as se

PI = math.pi


def relative(found, expected):
    return (matrix_norm(found.cpu() - expected.cpu()) / matrix_norm(expected.cpu())).max()


def both_forms(A):
    """(dexp, dexp_adjoint, dexp_inv) at A, as functions and as methods."""
    factors, functions = se.schur(A), (se.dexp, se.dexp_adjoint, se.dexp_inv)
    yield [lambda X, f=f, **options: f(A, X, **options) for f in functions]
    yield factors.dexp, factors.dexp_adjoint, factors.dexp_inv


def jacobian(A):
    """The matrix of L_A on an orthonormal basis of skew matrices, from SciPy; and that basis."""
    n = len(A)
    units = torch.eye(n * n, dtype=F64).view(n, n, n, n)
    basis = torch.stack([units[i, j] - units[j, i] for i in range(n) for j in range(i)]) / 2**0.5
    images = [torch.tensor(Q.T @ D) for Q, D in (expm_frechet(A.numpy(), E.numpy()) for E in basis)]
    return torch.einsum("aij,bij->ab", basis, torch.stack(images)), basis


def test_against_scipy(device):
    for n in [*range(2, 18), 31, 50, 64, 65, 100, 131]:
        A, X, G = uniform(n), uniform(n), torch.randn(n, n, dtype=F64)
        Q, D = map(torch.tensor, expm_frechet(A.numpy(), X.numpy()))
        adjoint = skew(torch.tensor(expm_frechet(A.T.numpy(), G.numpy())[1]))
        A, X, G, L, D = (M.to(device) for M in (A, X, G, Q.T @ D, D))
        for dexp, dexp_adjoint, dexp_inv in both_forms(A):
            assert relative(dexp(X), D) < 1e-13
            assert relative(dexp(X, trivialized=True), L) < 1e-13
            assert relative(dexp_adjoint(G), adjoint) < 1e-13
            assert relative(dexp_inv(dexp(X)), X) < 1e-10
            assert relative(dexp_inv(dexp(X, trivialized=True), trivialized=True), X) < 1e-10


@pytest.mark.parametrize("n", [2, 3, 4, 7, 20, 37])
def test_every_kernel_projects_its_input(any_kernel, dtype, n):
    A, X = uniform(3, n) / n**0.5, torch.randn(3, n, n, dtype=F64)
    Q, D = daleckii_krein(A), daleckii_krein(A, skew(X))
    off = Q @ (X + X.mT)  # normal to the rotations at Q
    A, X, D, off, L = (M.to(any_kernel, dtype) for M in (A, X, D, off, Q.mT @ D))
    tolerance = 40 * torch.finfo(dtype).eps * n**0.5
    for dexp, _, dexp_inv in both_forms(A):
        assert relative(dexp(X), D) < tolerance
        assert relative(dexp(X, trivialized=True), L) < tolerance
        assert relative(dexp_inv(D + off), skew(X)) < tolerance
        assert relative(dexp_inv(L + X + X.mT, trivialized=True), skew(X)) < tolerance


def test_complex(device):
    A, X = (skew(torch.randn(2, 4, 4, dtype=torch.complex128)).to(device) for _ in range(2))
    D = daleckii_krein(A, X).to(device)
    close(se.dexp(A, X), D, 1e-14)
    close(se.dexp_inv(A, D), X, 1e-13)
    diagonal = 1j * torch.tensor([3.0, -2.0, 0.5], dtype=F64).diag().to(device)
    assert se.conjugate_distance(diagonal).item() == pytest.approx(PI - 2.5)


@pytest.mark.parametrize("n", [2, 3, 6, 7, 66])
def test_schur_form(any_kernel, dtype, n):
    A = torch.cat([uniform(2, n), spectra(n)]).to(dtype)
    factors, eps = se.schur(A.to(any_kernel)), torch.finfo(dtype).eps
    R, angles = factors.vectors.cpu().double(), factors.angles.cpu().double()
    blocks = torch.stack([with_angles(row, n, rotated=False) for row in angles])
    assert defect(R) <= 20 * eps * n**0.5
    close(R @ blocks @ R.mT, A.double(), 30 * eps * n**0.5)
    close(angles, torch.linalg.svdvals(A.double())[:, 1::2], 40 * eps * n**0.5)
    assert (angles >= 0).all() and (angles.diff() <= 0).all()


def test_one_factorization_serves_many_directions_and_times(device, monkeypatch):
    A, X = uniform(2, 7).to(device), uniform(5, 1, 7).to(device)
    close(se.dexp(A, X), daleckii_krein(A, X), 1e-14)
    factors = se.schur(A.requires_grad_())
    monkeypatch.setattr(type(se._backends.choose(factors._policy, A)), "factor", None)
    A, t = A.detach(), torch.linspace(-3, 3, 4, dtype=F64, device=device)[:, None]
    close(factors.dexp(X), daleckii_krein(A, X), 1e-14)
    close(factors.expm(t), daleckii_krein(t[..., None, None] * A), 1e-13)
    close(factors.expm(0.1), daleckii_krein(0.1 * A), 1e-14)
    assert factors.expm().requires_grad


@pytest.mark.parametrize(
    ("angles", "n", "distance"),
    [
        ([], 1, math.inf),
        ([5], 2, math.inf),
        ([0], 3, 2 * PI),
        ([3 * PI], 3, PI),
        ([6], 3, 2 * PI - 6),
        ([0, 0], 4, PI),
        ([2, 1], 4, PI - 1.5),
        ([PI, 0], 4, PI / 2),
        ([7.5, 1], 4, 3.25 - PI),
        ([6.2, 3], 5, 2 * PI - 6.2),
        ([3, 3, 0.1], 7, PI - 3),
    ],
)
def test_conjugate_distance(device, angles, n, distance):
    A = with_angles(angles, n).to(device).requires_grad_()
    found = se.conjugate_distance(A)
    assert (
        found.item()
        == pytest.approx(distance, abs=1e-13)
        == se.schur(A.detach()).conjugate_distance().item()
    )
    assert torch.autograd.grad(found, A)[0].isfinite().all()


@pytest.mark.parametrize("n", [3, 4, 5, 6])
def test_the_locus_is_singular_and_as_far_as_is_said(n):
    A = (3 * uniform(n)).requires_grad_()
    distance = se.conjugate_distance(A)
    (gradient,) = torch.autograd.grad(distance, A)
    there = (A - distance * gradient / matrix_norm(gradient, 2)).detach()
    assert torch.linalg.svdvals(jacobian(there)[0])[-1] < 1e-13
    assert torch.linalg.svdvals(jacobian((A.detach() + there) / 2)[0])[-1] > 1e-3


@pytest.mark.parametrize(
    ("angles", "n"), [([2 * PI], 3), ([PI, PI], 4), ([2 * PI + 1, 1], 4), ([4, 2 * PI - 4, 1], 7)]
)
def test_on_the_locus_the_inverse_warns_and_has_least_norm(any_kernel, dtype, angles, n):
    A, Y = with_angles(angles, n), uniform(n)
    L, basis = jacobian(A)
    weights = torch.linalg.pinv(L, atol=1e-9) @ torch.einsum("aij,ij->a", basis, Y)
    expected = torch.einsum("a,aij->ij", weights, basis)
    for _, _, dexp_inv in both_forms(A.to(any_kernel, dtype)):
        for D, trivialized in ((Y, True), (daleckii_krein(A) @ Y, False)):
            with pytest.warns(UserWarning, match="conjugate"):
                found = dexp_inv(D.to(any_kernel, dtype), trivialized=trivialized)
            assert relative(found, expected) < 1000 * torch.finfo(dtype).eps


@pytest.mark.parametrize("n", [2, 3, 4, 7])
@pytest.mark.parametrize("angle", [PI, PI - 1e-13, PI + 1e-9])
def test_a_single_angle_of_pi_is_harmless(any_kernel, n, angle):
    A, X = with_angles([angle, 1, 0.5], n), uniform(n)
    for _, _, dexp_inv in both_forms(A.to(any_kernel)):  # a warning would fail the test
        assert relative(dexp_inv(daleckii_krein(A, X).to(any_kernel)), X) < 1e-13


@pytest.mark.parametrize("n", [3, 4, 5])
def test_the_inverse_is_the_inverse_matrix_block_by_block(device, n):
    """Covers the paper's misprints: the signs in the inverse, and the left-over row of odd n."""
    A = with_angles([1.3, 0.4], n, rotated=False)
    L, basis = jacobian(A)
    factors = se.schur(A.to(device))
    for method, expected in ((factors.dexp, L), (factors.dexp_inv, L.inverse())):
        images = method(basis.to(device), trivialized=True).cpu()
        close(torch.einsum("aij,bij->ab", basis, images), expected, 1e-14)


@pytest.mark.parametrize("kind", [torch.float64, torch.complex128], ids=str)
@pytest.mark.parametrize("n", [3, 6])
def test_what_schur_returns_is_differentiable_in_its_argument(device, kind, n):
    M, X = torch.randn(2, n, n, dtype=kind, device=device) / 2

    def uses(M):
        f = se.schur(se.skew(M))
        maps = [f.dexp(X), f.dexp(X, trivialized=True), f.dexp_adjoint(X), f.dexp_inv(X)]
        return f.expm(0.7), *maps, f.dexp_inv(X, trivialized=True), f.angles, f.conjugate_distance()

    constant = uses(M)
    close(uses(M.requires_grad_()), constant, 1e-12)
    assert torch.autograd.gradcheck(uses, M, check_forward_ad=True, fast_mode=True)
    with pytest.raises(NotImplementedError, match=r"vectors of schur.*detach"):
        se.schur(se.skew(M)).vectors.abs().sum().backward()
