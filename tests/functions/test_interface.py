"""What `expm` takes, what it refuses, and the choice of backend."""

import threading

import pytest
import torch
from oracles import assert_contract, close, daleckii_krein, skew, uniform, value_and_gradient

import torch_skewexp as se
from torch_skewexp import _backends
from torch_skewexp._backends.policy import setting


@pytest.mark.parametrize("n", [3, 6])
def test_any_layout_is_as_its_contiguous_copy(device, n):
    A, big = uniform(2, 4, n).to(device), uniform(2, 4, 2 * n).to(device)
    negated = torch.complex(A, A).conj().imag
    views = [A.mT, big[..., ::2, ::2], A[:, ::2], A[:1, :1].expand(2, 4, n, n), negated, A[1, 1:]]
    for view in [*views, A.contiguous(memory_format=torch.channels_last)]:
        G = torch.randn_like(view).mT
        copies = value_and_gradient(
            view.clone(memory_format=torch.contiguous_format), G.contiguous()
        )
        for found, expected in zip(value_and_gradient(view, G), copies, strict=True):
            assert torch.equal(found, expected)


@pytest.mark.parametrize("shape", [(0, 3, 3), (2, 0, 6, 6), (0, 0), (3, 0, 0), (1, 1), (0, 70, 70)])
def test_empty_and_trivial_shapes(device, shape):
    A = torch.zeros(shape, device=device, requires_grad=True)
    Q, factors = se.expm(A), se.schur(A.detach())
    results = [Q, se.dexp(A, A), se.dexp_adjoint(A, A), se.dexp_inv(A, A), se.logm(Q)]
    results += [se.logm(Q, near=A), factors.vectors, factors.expm(), factors.dexp(A)]
    assert all(result.shape == shape for result in results)
    assert se.conjugate_distance(A).shape == shape[:-2]
    assert factors.angles.shape == (*shape[:-2], shape[-1] // 2)
    sum(result.sum() for result in results).backward()
    assert torch.equal(A.grad, torch.zeros_like(A))


@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
def test_half_types_are_computed_in_float32(device, half):
    A, G = uniform(3, 7).to(device, half), torch.randn(3, 7, 7).to(device, half)
    wide = value_and_gradient(A.float(), G.float())
    for found, expected in zip(value_and_gradient(A, G), wide, strict=True):
        assert found.dtype == half and torch.equal(found, expected.to(half))
    results = [se.skew(G), se.dexp(A, G), se.dexp_inv(A, G), se.conjugate_distance(A)]
    results += [se.schur(A).expm(), se.schur(A).angles, se.logm(se.expm(A))]
    assert all(result.dtype == half for result in results)


@pytest.mark.parametrize("n", [2, 4, 7, 70])
def test_a_triangle_is_refused_unless_the_check_is_off(any_kernel, n):
    A = uniform(3, n).to(any_kernel)
    A[2] = A[2].tril()
    for function in (se.expm, se.schur, se.conjugate_distance, lambda A: se.dexp(A, A)):
        with pytest.raises(ValueError, match=r"not skew.*batch index \(2,\).*torch_skewexp\.skew"):
            function(A)
    close(se.expm(A, check=False), daleckii_krein(skew(A)), 1e-13)
    close(se.expm(se.skew(A) + 1e-6), daleckii_krein(skew(A)), 1e-13)


@pytest.mark.parametrize(
    ("A", "error", "words"),
    [
        (torch.zeros(2, 3), ValueError, "square"),
        (torch.zeros(3), ValueError, "square"),
        (torch.zeros(3, 3, dtype=torch.int64), TypeError, "dtype"),
        (torch.zeros(3, 3).to_sparse(), TypeError, "dense"),
        ([[0.0]], TypeError, "tensor"),
        (torch.zeros(1).expand(70000, 70000), ValueError, "limit of 65536"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_matrices(A, error, words):
    for function in (se.expm, se.skew, se.schur, se.logm, se.unwrap, se.conjugate_distance):
        with pytest.raises(error, match=words):
            function(A)


def test_arguments_that_do_not_go_together():
    A = uniform(2, 5)
    for function in (se.dexp, se.dexp_adjoint, se.dexp_inv, lambda A, X: se.schur(A).dexp(X)):
        with pytest.raises(TypeError, match="dtype"):
            function(A, A.float())
        with pytest.raises(ValueError, match=r"shape \(\.\.\., 5, 5\)"):
            function(A, uniform(4))
        with pytest.raises(ValueError, match="broadcast"):
            function(A, uniform(3, 5))
        with pytest.raises(ValueError, match="move it"):
            function(A, A.to("meta"))
    for t in (1j, torch.tensor(1j)):
        with pytest.raises(TypeError, match="must be real"):
            se.schur(A).expm(t)


def test_meta_tensors():
    A = torch.empty(2, 6, 6, device="meta", requires_grad=True)
    se.logm(se.expm(A)).sum().backward()
    assert A.grad.shape == A.shape and A.grad.is_meta


def test_backend_names(monkeypatch):
    with pytest.raises(ValueError, match="'linalg'"):
        se.use_backend("fast")
    monkeypatch.setattr(_backends, "CPU", None)
    monkeypatch.setattr(_backends.library, "CPU", None)
    with pytest.raises(RuntimeError, match="no native library"):
        se.use_backend("native")
    _backends._without_the_library.cache_clear()
    with pytest.warns(UserWarning, match="no native library") as heard:
        assert_contract(uniform(5))
    assert len(heard) == 1


def test_backward_uses_the_backend_of_its_forward():
    A, G = uniform(9).requires_grad_(), torch.randn(9, 9, dtype=torch.float64)
    with se.use_backend("matmul"):
        Q, (_, inside) = se.expm(A), value_and_gradient(A, G)
    assert torch.equal(torch.autograd.grad(Q, A, G)[0], inside)
    assert not torch.equal(value_and_gradient(A, G)[1], inside)


def test_the_backend_belongs_to_the_thread_and_survives_errors():
    seen = []
    with pytest.raises(KeyError), se.use_backend("linalg"):
        thread = threading.Thread(target=lambda: seen.append(setting.policy.text))
        thread.start()
        thread.join()
        raise KeyError
    assert seen == ["auto"] == [setting.policy.text]


def test_results_can_be_written_in_place(device):
    A = uniform(2, 6).to(device).requires_grad_()
    layer = se.orthogonal(torch.nn.Linear(6, 6).to(A))
    for Q in (se.expm(A), se.expm(A[0], t=A[1, 0]), se.expm_multiply(A, A), layer.weight):
        Q.mul_(2).sum().backward()
    assert A.grad.isfinite().all() and layer.parametrizations.weight.original.grad.any()
