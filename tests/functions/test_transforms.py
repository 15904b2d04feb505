"""Autograd and torch.func, against the same transforms of a power series."""

import itertools

import pytest
import torch
from derivative_checks import assert_same_transforms, thorough_gradcheck
from oracles import F64, close, daleckii_krein, power_series, skew, uniform, with_angles, with_norm
from torch import func
from torch.autograd import gradcheck

import torch_skewexp as se
from torch_skewexp import _backends
from torch_skewexp._math import polynomial

POINTS = {
    "zero": lambda n: torch.zeros(n, n, dtype=F64),
    "random": lambda n: with_norm(uniform(n), 2),
    "repeated": lambda n: with_angles([1.0] * n, n),
}
# The rules are the same for all backends, so the other two see each kind of point only once.
CASES = [("native", point, n) for point in POINTS for n in (3, 6)]
CASES += [
    ("linalg", "zero", 3),
    ("linalg", "repeated", 6),
    ("matmul", "zero", 6),
    ("matmul", "random", 3),
]


@pytest.fixture(params=CASES, ids=lambda case: "-".join(map(str, case)))
def A(request, default_device):
    backend, point, n = request.param
    with se.use_backend(backend):
        yield POINTS[point](n)


def series_dexp(A, X):
    """Dexp(A)[X] by the product rule through the steps of `power_series`."""
    A, X, eye = skew(A) / 8, X / 8, torch.eye(A.shape[-1], dtype=F64, device=A.device)
    Q, D = eye, 0 * X
    for k in range(12, 0, -1):
        Q, D = eye + A @ Q / k, (X @ Q + A @ D) / k
    for _ in range(3):
        Q, D = Q @ Q, Q @ D + D @ Q
    return D


def test_expm(A):
    assert_same_transforms(se.expm, power_series, A)


def test_dexp_family(A):
    C = torch.randn_like(A)

    def direction(A):  # moves with A, so that both arguments are differentiated
        return C + A @ C

    def ours(A):
        X = direction(A)
        return se.dexp(A, X) + 2 * se.dexp(A, X, trivialized=True) + 3 * se.dexp_adjoint(A, X)

    def reference(A):
        X = direction(A)
        D = series_dexp(A, skew(X))
        return D + 2 * power_series(A).mT @ D + 3 * skew(series_dexp(-A, X))

    assert_same_transforms(lambda A: ours(A) / 20, lambda A: reference(A) / 20, A)
    assert_same_transforms(
        lambda A: se.dexp_inv(A, se.dexp(A, direction(A))) / 3,
        lambda A: skew(direction(A)) / 3,
        A,
    )


def test_logm_undoes_the_series_and_ignores_a_stretch(A):
    def ours(X):
        stretch = torch.eye(len(X)) + 1e-3 + 0.1 * (X + X.mT)
        return se.logm(power_series(X) @ stretch)

    assert_same_transforms(ours, skew, A)


def test_unwrap_and_the_nearby_logarithm(default_device):
    A, t = with_angles([1, 0.4], 4), torch.tensor([1.0, 2.5, 4.0])
    t = t[:, None, None]
    assert_same_transforms(
        lambda X: se.unwrap(power_series(t * X)) / 4, lambda X: t * skew(X) / 4, A
    )
    assert_same_transforms(lambda X: se.logm(power_series(4 * X), near=3.5 * A) / 4, skew, A)


@pytest.mark.parametrize("point", POINTS)
def test_third_derivatives(point):
    def third(f):
        return func.jacfwd(func.jacrev(func.jacfwd(f)))(A)

    A = POINTS[point](3)
    close(third(se.expm), third(power_series), 1e-10)
    close(third(lambda A: se.logm(se.expm(A))), torch.zeros([3] * 8, dtype=F64), 1e-10)


def test_gradcheck(A):
    X = torch.randn(2, *A.shape, dtype=F64)
    assert gradcheck(
        se.expm,
        [A.clone().requires_grad_()],
        check_batched_forward_grad=True,
        check_forward_ad=True,
    )
    thorough_gradcheck(se.expm, A)
    thorough_gradcheck(lambda A, t: se.expm(A, t=t), A, X[0, 0])
    thorough_gradcheck(se.dexp_adjoint, A, X)
    factors = se.schur(A)
    for trivialized in (False, True):
        for f in (se.dexp, se.dexp_inv):
            thorough_gradcheck(lambda A, X, f=f, t=trivialized: f(A, X, trivialized=t), A, X)
        for f in (factors.dexp, factors.dexp_inv):
            thorough_gradcheck(lambda X, f=f, t=trivialized: f(X, trivialized=t), X)
    thorough_gradcheck(factors.dexp_adjoint, X)
    thorough_gradcheck(factors.expm, X[0, 0])
    Q = daleckii_krein(A).to(A.device)
    thorough_gradcheck(se.logm, Q)
    thorough_gradcheck(se.logm, Q + 5e-4 * X)
    thorough_gradcheck(se.conjugate_distance, A + 0.3 * skew(X), second=False)


def test_gradcheck_complex(default_device):
    A, X = (torch.randn(3, 3, dtype=torch.complex128) for _ in range(2))
    for point in (0 * A, skew(A)):
        thorough_gradcheck(se.expm, point)
        for f in (se.dexp, se.dexp_adjoint, se.dexp_inv):
            thorough_gradcheck(f, point, X)
    thorough_gradcheck(se.conjugate_distance, skew(A), second=False)


def test_vmap_is_one_call_and_first_derivatives_use_no_polynomial(monkeypatch):
    shapes, exp = [], _backends.CPU.exp
    monkeypatch.setattr(
        _backends.CPU, "exp", lambda A, *rest: shapes.append(A.shape) or exp(A, *rest)
    )
    monkeypatch.setattr(polynomial, "derivative", None)
    A = uniform(2, 3, 6)
    func.vmap(func.vmap(func.grad(lambda A: se.expm(A).sum())), in_dims=1)(A)
    assert shapes == [(3, 2, 6, 6)]
    close(func.jacfwd(se.expm)(A[0, 0]), func.jacrev(se.expm)(A[0, 0]), 1e-14)


def test_forward_mode_at_a_small_norm_and_a_large_size():
    A, X = with_norm(uniform(71), 0.01), uniform(71)
    close(func.jvp(se.expm, (A,), (X,))[1], daleckii_krein(A, X), 1e-13)


def test_second_derivatives_at_large_norms_beside_a_nan():
    A = with_norm(uniform(3, 5), torch.tensor([1, 2000, torch.nan], dtype=F64)[:, None, None])
    X, V = uniform(3, 5), uniform(3, 5)
    found = func.jvp(lambda A: se.dexp(A, X), (A,), (V,))[1]
    ahead, behind = (daleckii_krein(A[:2] + h * V[:2], X[:2]) for h in (1e-4, -1e-4))
    close(found[:2], (ahead - behind) / 2e-4, 1e-7)
    assert found[2].isnan().all()


@pytest.mark.parametrize("n", [3, 6])
def test_tangents_of_another_dtype_and_cotangents_with_no_data(device, n):
    A, X = uniform(n).to(device).requires_grad_(), uniform(n).to(device, torch.float32)
    close(func.jvp(se.expm, (A.detach(),), (X,))[1], daleckii_krein(A.detach(), X), 1e-14)
    assert not torch.autograd.grad(se.expm(A).sgn().sum(), A)[0].any()


def test_what_has_no_derivative_says_so():
    for outer, inner in itertools.product([func.jacrev, func.jacfwd], repeat=2):
        with pytest.raises(NotImplementedError, match=r"have no second one.*detach"):
            outer(inner(se.conjugate_distance))(uniform(4))


@pytest.mark.parametrize("scales", [(1e30, 1e-30), (1e-30, 1e30), (1e25, 1e5), (1e-20, 1e-10)])
def test_second_derivatives_at_any_scale_of_their_directions(device, scales):
    A, X, V = with_norm(uniform(8), 400), uniform(8), uniform(8)
    expected = (daleckii_krein(A + 1e-4 * V, X) - daleckii_krein(A - 1e-4 * V, X)) / 2e-4
    A, X, V = (M.to(device, torch.float32) for M in (A, scales[0] * X, scales[1] * V))
    found = func.jvp(lambda A: se.dexp(A, X), (A,), (V,))[1].double() / (scales[0] * scales[1])
    close(found, expected, 4000 * torch.finfo(A.dtype).eps * expected.abs().max())


def test_derivatives_pass_through_schur(A):
    assert_same_transforms(lambda A: se.schur(A).expm(), power_series, A)


def test_a_compiled_gradient_passes_through_schur():
    def gradient(f):
        return torch.autograd.grad((f(A) * G).sum(), A)

    A, G = uniform(2, 5).requires_grad_(), torch.randn(2, 5, 5, dtype=F64)
    compiled = torch.compile(lambda A: se.schur(A).expm(), fullgraph=True, backend="aot_eager")
    close(gradient(compiled), gradient(lambda A: torch.matrix_exp(skew(A))), 1e-12)
