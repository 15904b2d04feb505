"""`expm_multiply`, and `expm` at many times."""

import itertools
import math

import pytest
import scipy.sparse.linalg
import torch
from counting import counting
from derivative_checks import assert_same_transforms, thorough_gradcheck
from oracles import (
    F64,
    close,
    complex_spectra,
    daleckii_krein,
    power_series,
    skew,
    spectra,
    uniform,
    with_norm,
)
from torch import func
from torch.linalg import matrix_norm

import torch_skewexp as se
from torch_skewexp._switch import override

KINDS = [torch.float32, F64, torch.complex64, torch.complex128]


def generator(n, norm, kind=F64):
    wide = torch.complex128 if kind.is_complex else F64
    return with_norm(skew(torch.randn(n, n, dtype=wide)), norm).to(kind)


def assert_action_contract(A, X, G, t):
    """For one A, and X and G of shape (times, n, k)."""
    leaves = [M.detach().requires_grad_() for M in (A, X, t)]
    Y = se.expm_multiply(*leaves[:2], t=leaves[2])
    found = [se.expm_multiply(A, X, t=t), Y, *torch.autograd.grad(Y, leaves, G)]
    eps, wide = torch.finfo(A.dtype).eps, torch.complex128 if A.is_complex() else F64
    alone, Y, dA, dX, dt, A, X, G, t = (M.detach().cpu().to(wide) for M in (*found, A, X, G, t))
    t = t[:, None, None]
    norm = matrix_norm(A, 2)
    Q, bound = daleckii_krein(t * A), 10 * eps * (math.sqrt(len(A)) + t.abs().flatten() * norm)
    x, g = X.norm(dim=-2), G.norm(dim=-2)
    for error, size in ((alone - Q @ X, x), (Y - Q @ X, x), (dX - Q.mH @ G, g)):
        assert (error.norm(dim=-2) <= bound[:, None] * size).all()
    each = bound * (x * g).sum(-1)
    expected = skew((t * daleckii_krein(-t * A, G @ X.mH)).sum(0))
    assert (dA - expected).norm() <= (each * t.abs().flatten()).sum()
    assert torch.equal(dA, -dA.mH)
    assert ((dt - (G.conj() * (A @ Q @ X)).sum((1, 2)).real).abs() <= each * norm).all()


def uneven(times, n, like):
    """Columns and cotangents of very different lengths, and one of each that is zero."""
    lengths = torch.tensor([[1, 1e-25, 1e25, 0, 1e-3], [1, 1e25, 1e-25, 1, 0]])[:, None, None]
    return (torch.randn(2, times, n, 5, dtype=like.dtype) * lengths).to(like.device)


@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_contract(device, method, kind):
    for norm in (0, 1e-6, 0.5, 1.5, 4.4, 9, 60, 400):
        A = generator(37, norm, kind).to(device)
        assert_action_contract(A, *uneven(1, 37, A), A.real.new_ones(1))
    t = A.real.new_tensor([0, -1, 1e-5, 0.03, 0.01, -0.002, 0.4, 0.2, 0.1]) / 10
    assert_action_contract(A, *uneven(9, 37, A), t)


@pytest.mark.parametrize("norm", [1, 12, 400])
def test_contract_where_the_method_is_chosen_by_cost(device, exponentials, norm):
    A = generator(401, norm, torch.float32).to(device)
    assert_action_contract(A, *uneven(1, 401, A), A.new_ones(1))
    assert norm > 1 or exponentials == []


def test_a_large_norm_is_factored_once_for_the_value_and_all_gradients(exponentials):
    A, X = generator(320, 400, torch.float32), torch.randn(320, 1)
    inputs = [M.requires_grad_() for M in (A, X, torch.linspace(0, 1, 5))]
    torch.autograd.grad(se.expm_multiply(A, X, t=inputs[2]).sin().sum(), inputs)
    assert exponentials == [(320, 320)]


def test_hard_spectra_and_a_large_angle_that_the_columns_barely_see(method, dtype):
    hidden = torch.block_diag(generator(34, 0.5), generator(2, 50))
    for A in (*spectra(36), hidden):
        X, G = torch.randn(2, 1, 36, 2, dtype=dtype)
        X[:, -2:, 0], X[:, -2:, 1] = 1e-12, 1e-5
        assert_action_contract(A.to(dtype), X, G, X.new_ones(1))


def all_alike(n, kind):
    """Generators of 2-norm 1 whose long sums round the same way at every step."""
    ones, eye = torch.ones(n, n, dtype=F64), torch.eye(n, dtype=F64)
    if kind.is_complex:
        return [-1j * (ones / n - eye), -1j * ones / n, -0.5j * (ones / n + eye)]
    even = (torch.arange(n) % 2 == 0).double()
    lower = torch.diag(even[:-1], -1) - torch.outer(1 - even, even) * 2 / n
    return [lower - lower.T]


@pytest.mark.parametrize("kind", [torch.float32, torch.complex64], ids=str)
@pytest.mark.parametrize("n", [64, 256, 500])
def test_entries_that_are_all_alike(method, kind, n):
    X = torch.stack([torch.eye(n)[0], torch.eye(n)[0] + 1 / n, torch.ones(n) / 3], -1).to(kind)
    for A, t, k in itertools.product(all_alike(n, kind), (1.1, 3.4, 4.4), (1, 3)):
        columns = X[None, :, :k]
        assert_action_contract(A.to(kind), columns, columns.flip(1), torch.tensor([t]))


@pytest.mark.parametrize("kind", KINDS, ids=str)
@pytest.mark.parametrize("spacing", ["even", "powers of ten", "one long", "zero"])
def test_the_gradient_at_many_time_points_in_the_schur_basis(device, kind, spacing):
    t = {
        "even": torch.linspace(-30, 100, 40),
        "powers of ten": torch.logspace(-12, 3, 40),
        "one long": torch.tensor([300] + [1e-3] * 39),
        "zero": torch.zeros(40),
    }[spacing].to(device, kind.to_real())
    hard = complex_spectra(11) if kind.is_complex else spectra(11)
    X, G = torch.randn(2, 40, 11, 2, dtype=kind, device=device)
    # The longest time point gets no cotangent, so that it cannot hide the error of the others.
    G[t.argmax()] *= spacing != "one long"
    with override({"action": True, "action_series": False}):
        for A in (generator(11, 1, kind), *hard[1::2]):
            assert_action_contract(A.to(device, kind), X, G, t)


def test_many_columns_and_time_points_of_their_own_in_the_schur_basis():
    A, X = uniform(3, 6), torch.randn(500, 3, 6, 9, dtype=F64)
    t = torch.randn(500, 3, dtype=F64) ** 3 * torch.tensor([1e-3, 1, 10])
    with override({"action": True, "action_series": False}):
        Y = se.expm_multiply(A.requires_grad_(), X, t=t)
        (found,) = torch.autograd.grad(Y, A, G := torch.randn_like(Y))
    each = t[..., None, None]
    close(found, skew((each * daleckii_krein(-each * A.detach(), G @ X.mT)).sum(0)), 1e-8)


def largest_tensor(call):
    """The number of entries of the largest tensor that any PyTorch operator returns."""
    with counting() as counter:
        call()
    return counter.largest


@pytest.mark.parametrize("kind", [torch.float32, torch.complex128], ids=str)
def test_no_matrix_is_kept_for_each_time_point_or_item(kind):
    def round_trip(A, X, t):
        se.expm_multiply(A.requires_grad_(), X, t=t).sum().real.backward()

    A, t = generator(128, 1, kind), torch.linspace(0, 100, 1000)
    one_state = largest_tensor(lambda: round_trip(A, torch.randn(128, 1, dtype=kind), t))
    assert one_state <= 128 * 128 * len(t) / 10
    A, X = uniform(4, 16).to(kind), torch.randn(16, 50, 4, 16, 1, dtype=kind)
    assert largest_tensor(lambda: round_trip(A, X, t[:50, None])) <= 2 * X.numel()


def test_against_scipy(method):
    A, x = generator(40, 7, torch.complex128), torch.randn(40, 1, dtype=torch.complex128)
    expected = scipy.sparse.linalg.expm_multiply(A.numpy(), x.numpy(), 0, 2, 11, endpoint=True)
    found = se.expm_multiply(A, x, t=torch.linspace(0, 2, 11, dtype=F64))
    close(found, torch.from_numpy(expected), 1e-12)


def test_zero_leaves_the_columns_exactly_as_they_are(device, method, dtype):
    A, X = uniform(9).to(device, dtype), torch.randn(9, 3, dtype=dtype, device=device)
    assert torch.equal(se.expm_multiply(0 * A, X), X)
    assert torch.equal(se.expm_multiply(A, X, t=0), X)


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_nan_and_inf_stay_in_their_matrix_or_column(device, method, bad):
    A, X = uniform(3, 9).to(device), torch.randn(3, 9, 2, dtype=F64, device=device)
    expected = daleckii_krein(A) @ X.cpu()
    A[0, 1, 2], A[0, 2, 1], X[1, 4, 0] = bad, -bad, bad
    Y = se.expm_multiply(A, X)
    assert Y[0].isnan().all() and not Y[1, :, 0].isfinite().any()
    close((Y[1, :, 1], Y[2]), (expected[1, :, 1], expected[2]), 1e-13)


@pytest.mark.parametrize("norm", [1e12, 1e25, 1e38])
def test_huge_norms_keep_the_lengths(device, norm):
    A, X = generator(300, norm, torch.float32).to(device), torch.randn(300, 1, device=device)
    close(se.expm_multiply(A, X).norm(), X.norm(), 1e-3)


BATCHES = [(), (1,), (2,), (3, 1), (4, 1, 1), (4, 3, 2), (0, 1, 1, 1)]


def test_all_three_broadcast(method):
    for a, b, c in itertools.product(BATCHES, BATCHES, [None, *BATCHES]):
        A, X = uniform(*a, 5), torch.randn(*b, 5, 2, dtype=F64)
        t = None if c is None else torch.rand(c, dtype=F64)
        Q = daleckii_krein(A if t is None else t[..., None, None] * A)
        Y = se.expm_multiply(A, X, t=t)
        close((Y, se.expm(A, t=t)), (Q @ X, Q), 1e-13)
        assert Y.is_contiguous()


@pytest.mark.parametrize(("n", "k"), [(0, 2), (3, 0), (1, 1)])
def test_empty_and_trivial_shapes(device, method, n, k):
    A, X = (torch.zeros(n, m, device=device, requires_grad=True) for m in (n, k))
    for t in (None, torch.ones(9, device=device)):
        Y = se.expm_multiply(A, X, t=t)
        assert Y.shape[-2:] == (n, k) and not torch.autograd.grad(Y.sum(), A)[0].any()


def test_views_half_precision_and_writing_to_the_result(method):
    A, X = generator(6, 2, torch.complex128), torch.randn(3, 12, dtype=torch.complex128)
    columns = X.mH[::2]
    close(se.expm_multiply(A.mH, columns), daleckii_krein(-A) @ columns, 1e-13)
    close(se.expm_multiply(A.real, columns.imag), daleckii_krein(A.real) @ columns.imag, 1e-13)
    half = A.real.bfloat16().requires_grad_(), columns.real.bfloat16()
    Y = se.expm_multiply(*half)
    close(Y, se.expm_multiply(*(M.float() for M in half)).bfloat16(), 0)
    A.requires_grad_()
    found = torch.autograd.grad(se.expm_multiply(A, columns).mul_(2).real.sum(), A)
    close(found, torch.autograd.grad(2 * (se.expm(A) @ columns).real.sum(), A), 1e-13)


def test_the_check_is_on_a_and_can_be_turned_off(method):
    A, X = uniform(2, 6), torch.randn(6, 2, dtype=F64)
    A[1] = A[1].tril()
    for t in (None, 1e-9, torch.full((9, 1), 1e-9)):
        for call in (lambda t=t: se.expm_multiply(A, X, t=t), lambda t=t: se.expm(A, t=t)):
            with pytest.raises(ValueError, match=r"not skew-symmetric at batch index \(1,\)"):
                call()
    close(se.expm_multiply(A, X, check=False), daleckii_krein(skew(A)) @ X, 1e-13)


@pytest.mark.parametrize(
    ("X", "t", "error", "words"),
    [
        (torch.ones(3), None, ValueError, r"X\[:, None\]"),
        (torch.ones(2, 3), None, ValueError, r"\(\.\.\., 3, k\).*X\.mT"),
        ([[1.0]] * 3, None, TypeError, "must be a tensor"),
        (torch.ones(3, 1).double(), None, TypeError, r"\.to\(torch.float32\)"),
        (torch.ones(3, 1).long(), None, TypeError, "floating-point"),
        (torch.ones(3, 1).cfloat(), None, TypeError, r"convert A with \.to\(torch.complex64\)"),
        (torch.ones(3, 1).to_sparse(), None, TypeError, "to_dense"),
        (torch.ones(3, 1, device="meta"), None, ValueError, "is on meta"),
        (torch.ones(4, 3, 1), None, ValueError, "do not broadcast"),
        (torch.ones(3, 1), torch.ones(5), ValueError, "do not broadcast"),
        (torch.ones(3, 1), 1j, TypeError, "must be real"),
    ],
)
def test_bad_arguments(X, t, error, words):
    with pytest.raises(error, match=words):
        se.expm_multiply(torch.zeros(2, 3, 3), X, t=t)


@pytest.mark.parametrize("kind", [F64, torch.complex128], ids=str)
@pytest.mark.parametrize("norm", [0, 2, 9])
def test_gradcheck_of_the_action(device, method, kind, norm):
    A, X = generator(5, norm, kind).to(device), torch.randn(5, 2, dtype=kind, device=device)
    thorough_gradcheck(se.expm_multiply, A, X)
    thorough_gradcheck(lambda A, X, t: se.expm_multiply(A, X, t=t), A, X, X[:2, 0].real / 2)
    thorough_gradcheck(lambda X: se.expm_multiply(A, X), X)


def test_transforms_of_the_action(default_device, method):
    def parts(M):
        return M, M[:, :2].cos(), M[0, 1:3].sin() + 0.5

    def ours(M):
        A, X, t = parts(M)
        return se.expm_multiply(A, X, t=t, check=False) + se.expm_multiply(A, X, check=False)

    def reference(M):
        A, X, t = parts(M)
        return (power_series(t[:, None, None] * A) + power_series(A)) @ X

    assert_same_transforms(lambda M: ours(M) / 3, lambda M: reference(M) / 3, uniform(4) / 2)


def test_vmap_over_the_columns_does_not_copy_the_generator(method, exponentials):
    A, X, t = generator(6, 2), torch.randn(6, 7, 2, dtype=F64), torch.rand(3, dtype=F64)
    found = func.vmap(lambda X: se.expm_multiply(A, X, t=t), in_dims=1)(X)
    close(found, daleckii_krein(t[:, None, None] * A) @ X.movedim(1, 0)[:, None], 1e-13)
    assert exponentials == [(6, 6)] * (method != "series")


@pytest.mark.parametrize(("n", "count"), [(5, 3), (6, 9), (13, 300), (32, 17), (33, 17), (70, 2)])
def test_many_times_meet_the_contract(any_kernel, dtype, n, count):
    A = with_norm(uniform(2, n), 1).to(any_kernel, dtype).requires_grad_()
    t = torch.linspace(0, 1, count, dtype=dtype, device=any_kernel)[:, None] ** 5
    t = (t * t.new_tensor([400, -1])).requires_grad_()
    Q = se.expm(A, t=t)
    found = Q, *torch.autograd.grad(Q, (A, t), G := torch.randn_like(Q))
    Q, dA, dt, A, t, G = (M.detach().cpu().double() for M in (*found, A, t, G))
    M, bound = t[..., None, None] * A, 10 * torch.finfo(dtype).eps * (math.sqrt(n) + t.abs())
    D, each = skew(daleckii_krein(-M, G)), bound * matrix_norm(G)
    assert (matrix_norm(Q - daleckii_krein(M)) <= bound * math.sqrt(n)).all()
    assert (matrix_norm(dA - (t[..., None, None] * D).sum(0)) <= (each * t.abs()).sum(0)).all()
    assert ((dt - (D * A).sum((-2, -1))).abs() <= each * matrix_norm(A)).all()


@pytest.mark.parametrize("kind", [F64, torch.complex128], ids=str)
@pytest.mark.parametrize("norm", [0, 3])
def test_gradcheck_at_many_times(device, kind, norm):
    t = torch.linspace(-1, 1, 9, dtype=F64, device=device)
    thorough_gradcheck(lambda A, t: se.expm(A, t=t), generator(5, norm, kind).to(device), t)


def test_transforms_at_many_times(default_device):
    def times(A):
        return A.flatten()[:9].sin() + 0.3

    assert_same_transforms(
        lambda A: se.expm(A, t=times(A), check=False).mean(0),
        lambda A: power_series(times(A)[:, None, None] * A).mean(0),
        uniform(5) / 2,
    )
