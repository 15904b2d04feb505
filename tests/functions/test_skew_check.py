"""What the check says about a matrix that is not quite skew."""

import warnings

import pytest
import torch
from oracles import F64, anti_hermitian, close, daleckii_krein, rotation, skew, uniform, with_norm

import torch_skewexp as se

DECAYING = -1j * torch.diag(torch.tensor([0, 1 - 0.004j]))


def twist(n=4, translation=0.008):
    """A rotation about the third axis, and a translation along it."""
    A = torch.zeros(n, n)
    A[1, 0], A[0, 1], A[2, -1] = 1, -1, translation
    return A


def calls_at(A, t):
    X = torch.ones_like(A[..., :1])
    many = torch.linspace(0, t, 9, device=A.device).view(9, *[1] * (A.dim() - 2))
    return [
        lambda: se.expm(A, t=t),
        lambda: se.expm(A, t=-many),
        lambda: se.expm_multiply(A, X, t=t),
        lambda: se.expm_multiply(A, X, t=many),
    ]


def calls(A):
    return [
        lambda: se.expm(A),
        lambda: se.expm(A.clone().requires_grad_()),
        lambda: se.expm_multiply(A, A),
        lambda: se.dexp(A, A),
        lambda: se.dexp_inv(A, A),
        lambda: se.schur(A),
        lambda: se.conjugate_distance(A),
    ]


def assert_silent(calls):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for call in calls:
            call()


@pytest.mark.parametrize("n", [4, 9, 70])
def test_a_dropped_translation_is_refused(device, n):
    A = torch.stack([skew(twist(n)), twist(n)]).to(device)
    for call in calls(A):
        with pytest.raises(ValueError, match=r"not quite skew.*index \(1,\).*torch\.matrix_exp"):
            call()
    assert_silent([*calls(se.skew(A)), *calls_at(A, 0.1), lambda: se.expm(A, check=False)])


def test_the_cuda_kernels_refuse_too(emulated):
    for A in (twist(4), twist(9), DECAYING, twist(4, 1e-5).double(), twist(9, 1e-5).double()):
        with pytest.raises(ValueError, match="not quite skew"):
            se.expm(A)
        with se.use_backend("matmul", max_norm=2):
            assert se.expm(A).isnan().all()
            close(se.expm(skew(A)).cdouble(), daleckii_krein(skew(A)).cdouble(), 1e-6)


@pytest.mark.parametrize("n", [2, 5, 70])
def test_in_double_precision_a_thin_slice_of_a_mistake_is_refused(device, n):
    H = with_norm(1j * anti_hermitian(n), 1).to(device)
    decaying = -1j * H - 0.4 * torch.eye(n, device=device)
    for A in (decaying / 1000, 2e-5 * H * (n / 2) ** 0.5, decaying.real / 1e4):
        for call in [*calls(A), *calls_at(A, 1e-3)]:
            with pytest.raises(ValueError, match=r"not (quite )?skew"):
                call()
        with se.use_backend("matmul", max_norm=2):
            assert se.expm(A).isnan().all() and se.expm(A, t=0.5).isnan().all()
    assert_silent(calls(-2e-5j * H))


def test_gradcheck_passes_at_long_times_too(device):
    A = with_norm(anti_hermitian(3), 0.1).to(device).requires_grad_()
    assert torch.autograd.gradcheck(lambda A: se.expm(A) + se.expm(A, t=20), A)


@pytest.mark.parametrize("A", [DECAYING, twist(4, 1e-4), twist(40, 1e-4)], ids=["decay", 4, 40])
def test_a_small_part_is_refused_at_long_times(device, method, A):
    A = A.to(device)
    for call in calls_at(A, 500):
        with pytest.raises(ValueError, match="not quite skew"):
            call()
    assert_silent(calls_at(A, 0.2))


def test_factors_that_are_used_at_long_times():
    factors = se.schur(twist(5, 1e-4))
    with pytest.raises(ValueError, match="not quite skew"):
        factors.expm(500)


def test_each_matrix_is_judged_at_its_own_time_points():
    A = torch.stack([twist(), skew(twist())])
    assert_silent([lambda: se.expm(A, t=torch.tensor([0.1, 500]))])


@pytest.mark.parametrize("kind", [torch.float16, torch.bfloat16, torch.float32, F64], ids=str)
@pytest.mark.parametrize("n", [3, 40])
def test_rounding_passes(device, kind, n):
    R, A = rotation(n).to(kind), (1000 * uniform(n)).to(kind)
    A = R @ A @ R.T if kind.itemsize > 2 else A + A.tril() * 2 * torch.finfo(kind).eps
    assert not torch.equal(A, -A.T)
    A = A.to(device)
    assert_silent([*calls_at(A, 1e4), *calls(A)[:4]])


def test_the_error_for_a_general_matrix_names_the_general_function(device):
    for call in calls(torch.tensor([[2.0, 1], [1, 3]], device=device)):
        with pytest.raises(ValueError, match=r"skew\(A\).*torch\.matrix_exp"):
            call()
