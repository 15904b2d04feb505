"""The CUDA backend as far as it can be checked with no GPU, and what only a GPU can show."""

import math
import shutil

import pytest
import torch
from oracles import assert_contract, close, daleckii_krein, skew, spectra, uniform, with_norm

import torch_skewexp as se
from torch_skewexp import _backends
from torch_skewexp._backends.native import cuda, library
from torch_skewexp._backends.self_check import self_check


@pytest.mark.parametrize("n", [1, 2, 3, 4, 5, 8, 17, 32])
def test_kernel_bodies_meet_the_contract(emulated, dtype, n):
    norms = torch.tensor([0, 1e-20, 1, 30, 1e25] if n <= 8 else [4, 1e25], dtype=torch.float64)
    assert_contract(with_norm(uniform(len(norms), n), norms[:, None, None]).to(dtype))


@pytest.mark.parametrize("n", [4, 7])
def test_kernel_bodies_on_hard_spectra_and_nan(emulated, dtype, n):
    assert_contract(spectra(n).to(dtype))
    A = uniform(3, n).to(dtype)
    A[0, 1, 0] = math.nan
    Q = se.expm(A)
    assert Q[0].isnan().all()
    close(Q[1:], daleckii_krein(A[1:]).to(dtype), 50 * torch.finfo(dtype).eps)
    with pytest.raises(ValueError, match="not skew"):
        se.expm(A[1].tril())


def test_kernel_bodies_of_the_other_maps(emulated):
    A, X = uniform(2, 5), uniform(2, 5)
    factors, D = se.schur(A), daleckii_krein(A, X)
    close(factors.dexp(X), D, 1e-14)
    close(factors.dexp_inv(D), X, 1e-13)
    close(factors.dexp(X, trivialized=True), skew(daleckii_krein(-A) @ D), 1e-14)
    close(factors.expm(2), daleckii_krein(2 * A), 1e-14)


def test_the_guard_passes_good_kernels(emulated):
    assert emulated.on(torch.zeros(1)) is emulated.kernels


@pytest.mark.parametrize("fault", ["launch", "mismatch"])
def test_the_guard_falls_back_once_and_for_all(emulated, monkeypatch, fault):
    c_map = emulated.kernels.c_map
    wrong = {"launch": lambda *_: -209, "mismatch": lambda *args: c_map(*args[:-1], 0)}
    emulated.kernels.c_map = wrong[fault]
    monkeypatch.setattr(_backends, "CPU", emulated)
    with pytest.warns(
        UserWarning, match="did not launch" if fault == "launch" else "differ"
    ) as heard:
        assert_contract(uniform(3, 3))
        assert_contract(uniform(3, 9))
    assert len(heard) == 1


@pytest.mark.skipif(not shutil.which("nvcc"), reason="needs nvcc")
def test_the_built_library_loads_and_reports_errors():
    kernels = cuda.Kernels(library.load("cuda"))
    with pytest.raises(RuntimeError, match="plan is not valid"):
        kernels.exp(torch.zeros(33, 33), False)
    if not torch.cuda.is_available():
        assert "did not launch" in self_check(kernels, torch.device("cpu"))


def test_auto_picks_by_device_dtype_and_size(monkeypatch):
    kernels = object()
    monkeypatch.setattr(_backends, "on_cuda", lambda: kernels)

    class OnGpu(torch.Tensor):
        is_cpu, is_cuda = False, True

    def choice(n, dtype=torch.float32):
        return _backends.choose("auto", torch.empty(n, n, dtype=dtype).as_subclass(OnGpu))

    assert choice(32) is kernels
    assert choice(33) is choice(8, torch.complex64) is _backends.MATMUL


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
def test_streams_and_graph_capture():
    A = uniform(100, 16).cuda()
    with torch.cuda.stream(torch.cuda.Stream()):
        torch.cuda.synchronize()
        close(se.expm(2 * A).cpu(), daleckii_krein(2 * A), 1e-13)
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        Q = se.expm(A)
    A.mul_(0.5)
    graph.replay()
    close(Q, daleckii_krein(A), 1e-13)
