"""The backend of products: its precision, its cost, thin layers, and the ways of MPS."""

import math

import mpmath
import pytest
import torch
from counting import counting, saved_by
from oracles import (
    C128,
    F64,
    assert_contract,
    close,
    daleckii_krein,
    defect,
    skew,
    uniform,
    value_and_gradient,
    with_norm,
)
from torch import nn
from torch.linalg import matrix_norm
from torch.nn.functional import pad

import torch_skewexp as se
from torch_skewexp._backends import LINALG, MATMUL
from torch_skewexp._backends.policy import Policy, setting
from torch_skewexp._math import polynomial
from torch_skewexp._ops import thin as by_qr
from torch_skewexp._ops.thin import thin


@pytest.fixture(autouse=True)
def by_products():
    with se.use_backend("matmul"):
        yield


def test_the_polynomial_fits_exp_and_its_derivative():
    def fit(x):
        L = [
            sum(c * x**k for c, k in zip(row, polynomial.POWERS, strict=True))
            for row in polynomial.COMBINATIONS
        ]
        y = L[0] * L[1] + L[2]
        return 1 + (polynomial.SHIFT + L[3] + y) * y + L[4]

    with mpmath.workprec(256):
        for t in mpmath.linspace(0, polynomial.RADIUS, 43):
            allowed = 5 * 2.0**-52 * (2**0.5 + t)  # half of the contract, at n = 2
            assert abs(fit(1j * t) - mpmath.expj(t)) < allowed / 2
            assert abs(mpmath.diff(fit, 1j * t) - mpmath.expj(t)) < allowed


def round_trip(A, check):
    A, G = A.requires_grad_(), torch.randn_like(A)
    with counting() as counter:
        torch.autograd.grad(se.expm(A, check=check), A, G)
    return counter


def test_the_cost_of_a_round_trip():
    counter = round_trip(with_norm(uniform(3, 100), 0.5), False)
    assert len(counter.operations) <= 45 and counter.host_syncs <= 1
    assert 0 < sum("bmm" in name for name in counter.operations) <= 16
    assert round_trip(with_norm(uniform(3, 100), 300), True).host_syncs <= 1


def test_what_is_saved_does_not_grow_with_the_norm():
    for norm in (0.5, 500):
        A = with_norm(uniform(100), norm).requires_grad_()
        saved = saved_by(lambda A=A: se.expm(A))
        assert A.nbytes <= sum(saved.values()) < 5.1 * A.nbytes


def test_a_traced_backward_pass_finds_the_norm_again():
    A, G = with_norm(uniform(3, 9), 20), uniform(3, 9)
    close(torch.func.vjp(se.expm, A)[1](G)[0], skew(daleckii_krein(-A, G)), 1e-13)


def test_only_matrices_out_of_reach_are_factored(monkeypatch):
    factored, factor = [], MATMUL.factor
    monkeypatch.setattr(
        MATMUL, "factor", lambda A, check: factored.append(len(A)) or factor(A, check)
    )
    A = uniform(5, 6)
    A[2] *= 1e9
    value_and_gradient(A, A)
    assert factored == [1, 1]


def slabs(n, k, dtype, norm):
    """With a B of full rank, of rank 1, graded and zero, and generators of one 2-norm."""
    X = torch.randn(5, n, k, dtype=dtype)
    X[1, k:] = X[1, k:, :1] * X[1, :1]
    X[2, k:] = X[2, k:] * 0.1 ** torch.arange(k) @ X[0, :k]
    X[3, k:], X[4, :k] = 0, 0
    return X * (norm / matrix_norm(whole_generator(X), 2, keepdim=True).clamp(min=1e-9))


def whole_generator(X):
    n, k = X.shape[-2:]
    return skew(pad(torch.cat([X[:, :k], 2 * X[:, k:]], 1), (0, n - k)))


@pytest.mark.parametrize("dtype", [torch.float32, F64, torch.complex64, C128], ids=str)
@pytest.mark.parametrize("promised", [False, True])
@pytest.mark.parametrize(("n", "k"), [(3, 1), (9, 4), (200, 3), (100, 40)])
def test_thin_columns_meet_the_contract(dtype, promised, n, k):
    for norm in (0, 1e-20, 0.5, 2, 3.2, 4.5, 6, 7, 7.9, 12, 300, 5000):
        X = slabs(n, k, torch.promote_types(dtype, F64), norm)
        G, A = torch.randn_like(X), whole_generator(X)
        with se.use_backend("matmul", max_norm=norm if promised else None):
            Y = thin(leaf := X.to(dtype).requires_grad_(), setting.policy)
        (gradient,) = torch.autograd.grad(Y, leaf, G.to(dtype))
        S, eps = skew(daleckii_krein(-A, pad(G, (0, n - k))))[..., :k], torch.finfo(dtype).eps
        S[:, k:] *= 2
        bound = 10 * eps * (math.sqrt(n) + norm)
        assert matrix_norm(Y - daleckii_krein(A)[..., :k]).max() <= bound * math.sqrt(k)
        assert (matrix_norm(gradient - S) <= bound * matrix_norm(G)).all()
        assert defect(Y) <= 20 * eps * math.sqrt(n)


def test_a_thin_layer_in_ordinary_training_factors_nothing_and_syncs_at_most_once():
    layer = se.orthogonal(nn.Linear(16, 300))
    layer.parametrizations.weight.original.data = slabs(300, 16, torch.float32, 3)[0]
    with counting() as counter:
        layer(torch.randn(5, 16)).square().sum().backward()
    assert counter.host_syncs <= 1
    assert not [name for name in counter.operations if "qr" in name or "eigh" in name]


def test_no_result_depends_on_what_empty_memory_holds(monkeypatch):
    """On MPS, a product with beta=0 keeps a NaN that its output happened to hold."""
    A, G, layer = with_norm(uniform(3, 9), 5), uniform(3, 9), se.orthogonal(nn.Linear(2, 9))

    def results():
        second = torch.func.jvp(lambda A: se.dexp(A, G), (A,), (G,))
        weights = torch.autograd.grad(
            layer.weight.sin().sum(), layer.parametrizations.weight.original
        )
        return value_and_gradient(A, G), value_and_gradient(A / 9, G), second, weights

    def stale(make):
        return lambda *args, **options: make(*args, **options).fill_(math.nan)

    def keeping(product):
        return lambda C, A, B, beta=1, **options: product(C.mul_(beta), A, B, **options)

    expected = results()
    for owner, name in ((torch, "empty"), (torch, "empty_like"), (torch.Tensor, "new_empty")):
        monkeypatch.setattr(owner, name, stale(getattr(owner, name)))
    for name in ("baddbmm_", "addmm_"):
        monkeypatch.setattr(torch.Tensor, name, keeping(getattr(torch.Tensor, name)))
    assert A.new_empty(1, 9, 9).baddbmm_(A[:1], A[:1], beta=0).isnan().all()
    close(results(), expected, 0)
    assert_contract(A)


def test_constants_outlive_an_asynchronous_copy():
    assert polynomial._weights(3, F64, False) is polynomial._weights(3, F64, False)


class OnMps(torch.Tensor):
    """Has no factorization, as on the oldest release, until it is moved to the CPU."""

    is_mps = True

    @classmethod
    def __torch_function__(cls, function, types, args=(), kwargs=None):
        assert function not in (torch.linalg.qr, torch.linalg.eigh, torch.geqrf)
        result = super().__torch_function__(function, types, args, kwargs)
        return result.as_subclass(torch.Tensor) if function is torch.Tensor.cpu else result


def test_factorizations_leave_mps():
    A, X = uniform(7), torch.randn(9, 2, dtype=F64)
    for function, M in (
        (lambda A: LINALG.factor(A, False), A),
        (lambda X: by_qr.reduced_generator(X)[1], X),
        (lambda X: by_qr.derivative(Policy("matmul"), X, X[None], True), X),
    ):
        close(function(M.as_subclass(OnMps)).as_subclass(torch.Tensor), function(M), 0)
