"""The CUDA backend as far as it can be checked with no GPU, and what only a GPU can show."""

import copy
import ctypes
import math
import shutil

import pytest
import torch
from counting import counting
from gpu_kernels import trusted
from layer_kinds import moved
from oracles import (
    C128,
    F64,
    anti_hermitian,
    assert_contract,
    close,
    complex_spectra,
    daleckii_krein,
    defect,
    skew,
    spectra,
    uniform,
    value_and_gradient,
    with_angles,
    with_norm,
)
from torch import nn
from torch._subclasses import FakeTensorMode

import torch_skewexp as se
from torch_skewexp import _backends
from torch_skewexp._backends import one_launch, self_check
from torch_skewexp._backends.native import cuda, library
from torch_skewexp._backends.policy import Policy
from torch_skewexp._backends.saved import State
from torch_skewexp._math.layouts import PACKED, PACKED_HALF, pairs
from torch_skewexp._ops.blocks import rotate

every_dtype = pytest.mark.parametrize("dtype", [torch.float32, F64, torch.complex64, C128], ids=str)


def draw(dtype, *shape):
    return anti_hermitian(*shape) if dtype.is_complex else uniform(*shape)


@pytest.fixture
def launches(emulated, monkeypatch):
    found, launch = [], cuda._launch
    monkeypatch.setattr(
        cuda, "_launch", lambda *args: found.append(args[1].__name__) or launch(*args)
    )
    return found


@every_dtype
@pytest.mark.parametrize("n", [1, 2, 3, 4, 5, 8, 9, 16, 17, 32, 33, 64])
def test_kernel_bodies_meet_the_contract(launches, dtype, n):
    norms = [0, 1e-20, 0.3, 1, 1.9, 3.9, 7, 30, 500, 1e6, 1e25] if n <= 9 else [0.9, 3, 500]
    norms = torch.tensor(norms + [1e25] * (n == 17), dtype=F64)
    assert_contract(with_norm(draw(dtype, len(norms), n), norms[:, None, None]).to(dtype))
    assert bool(launches) == (n <= 32 or not dtype.is_complex) and len(launches) <= 3


@every_dtype
@pytest.mark.parametrize("n", [2, 4, 7])
def test_kernel_bodies_on_hard_spectra_and_nan(emulated, dtype, n):
    assert_contract((complex_spectra if dtype.is_complex else spectra)(n).to(dtype))
    A, limits = draw(dtype, 3, n).to(dtype), torch.finfo(dtype)
    for scale in (1e-30, 1e30):
        assert_contract(5 * A[0], scale * torch.randn_like(A[0]))
    assert torch.equal(se.expm(0 * A[0]), torch.eye(n).to(A))
    close(skew(se.expm(1e-20 * A[0])) * 1e20, A[0], 20 * n * limits.eps)
    Q, gradient = value_and_gradient(A[0] / A[0].abs().max() * (limits.max / 2), A[1])
    assert defect(Q) <= 20 * limits.eps * math.sqrt(n) and gradient.isfinite().all()
    A[0, 1, 0] = math.nan
    Q, gradient = value_and_gradient(A, torch.ones_like(A))
    assert Q[0].isnan().all() and gradient[0].isnan().all() and gradient[1:].isfinite().all()
    close(Q[1:], daleckii_krein(A[1:]).to(dtype), 50 * limits.eps)


def test_the_series_at_the_edge_of_its_reach(emulated, dtype):
    """The bound on the norm is tight for one plane, and up to two squarings get no repair."""
    plane = with_angles([1], 5)
    A = torch.stack([norm * plane for norm in (0.999, 1.999, 3.999, 7.99, 63.9, 127.9)])
    assert_contract(A.to(dtype), (A + A @ plane).to(dtype))


def test_closed_forms_across_blocks(emulated):
    assert_contract(uniform(300, 3))


@pytest.mark.parametrize("n", [3, 9])
def test_the_check_rides_along(launches, monkeypatch, n):
    A = uniform(3, n)
    with counting() as counter:
        value_and_gradient(A, A)
    assert counter.host_syncs <= 1 and len(counter.operations) <= 1 and 0 < len(launches) <= 2
    A[2] = A[2].tril()
    with pytest.raises(ValueError, match=r"not skew-symmetric at batch index \(2,\)"):
        se.expm(A)
    close(se.expm(A, check=False), daleckii_krein(skew(A)), 1e-14)
    with se.use_backend("matmul", max_norm=1), counting() as counter:
        promised = se.expm(A)
    for module in (cuda, one_launch):
        monkeypatch.setattr(module, "capturing", lambda _: True)
    for Q in (promised, se.expm(A)):
        close(Q[:2], daleckii_krein(A[:2]), 1e-14)
        assert Q[2].isnan().all() and counter.host_syncs == 0


@pytest.mark.parametrize(("n", "dtype"), [(1, C128), (3, F64), (6, C128), (13, F64), (40, F64)])
def test_a_square_layer_is_one_launch_each_way(launches, n, dtype):
    with se.use_backend("linalg"):
        layer = moved(se.orthogonal(nn.Linear(n, n, dtype=dtype)))
        X, G = layer.parametrizations.weight.original, torch.randn(n, n, dtype=dtype)

    def derivatives(second):
        (gradient,) = torch.autograd.grad(W := layer.weight, X, G, create_graph=second)
        return torch.autograd.grad(gradient, X, G) if second else (W, gradient)

    with counting() as counter:
        found = derivatives(False)
    assert 0 < len(launches) <= 2 and counter.host_syncs == 0 and not counter.operations
    found = found, derivatives(True)
    with se.use_backend("linalg"):
        close(found, (derivatives(False), derivatives(True)), 1e-12)


@pytest.mark.parametrize("n", [1, 3, 12, 33])
@pytest.mark.parametrize(("layout", "back"), [(PACKED, True), (PACKED_HALF, False)])
def test_adapters_start_from_their_triangles(launches, n, layout, back):
    x, G = torch.randn(2, 5, 2 * n, dtype=F64)
    inputs = x.requires_grad_(), (torch.randn(2, pairs(n), dtype=F64) / n).requires_grad_()
    with counting() as counter:
        y = rotate(*inputs, layout, back, Policy("matmul"))
        found = y, torch.autograd.grad(y, inputs, G)
    assert 0 < len(launches) <= 3 and counter.host_syncs == 0
    assert "index_put_" not in counter.operations
    y = rotate(*inputs, layout, back, Policy("linalg"))
    close(found, (y, torch.autograd.grad(y, inputs, G)), 1e-12)


@every_dtype
@pytest.mark.parametrize("n", [2, 5, 17])
def test_kernel_bodies_of_the_other_maps(emulated, dtype, n):
    A, X, eps = with_norm(draw(dtype, 2, n), 2), draw(dtype, 2, n), torch.finfo(dtype).eps
    Q, D = daleckii_krein(A), daleckii_krein(A, X)
    A, X, Q, D = (M.to(dtype) for M in (A, X, Q, D))
    factors = se.schur(A)
    close([factors.dexp(X), se.dexp(A, X), factors.expm()], [D, D, Q], 50 * eps)
    close([factors.dexp_inv(D), se.logm(Q)], [X, A], 200 * eps)
    close(se.dexp(A, X, trivialized=True), skew(Q.mH @ D), 50 * eps)


def test_a_round_trip_passes_few_barriers(emulated):
    A, passed = with_norm(uniform(32), 1).float().requires_grad_(), emulated.c.skewexp_barriers
    start, Q, middle = passed(), se.expm(A), passed()
    Q.backward(Q)
    assert 0 < middle - start <= 24 and 0 < passed() - middle <= 54


@every_dtype
@pytest.mark.parametrize("n", [8, 16, 32, 64])
def test_products_have_no_bank_conflicts(emulated, dtype, n):
    """`-s` prints the counts. The conflicts that remain are in transposing an input."""
    A = with_norm(draw(dtype, n // 2 if n == 64 and dtype.is_complex else n), 1).to(dtype)
    counts = (ctypes.c_int64 * 10)()
    emulated.c.skewexp_count_banks(counts)
    try:
        value_and_gradient(A, A)
    finally:
        emulated.c.skewexp_count_banks(None)
    requests, (in_entries, *in_products) = counts[:5], counts[5:]
    print(dtype, len(A), sum(requests), "requests,", in_entries + sum(in_products), "conflicts")
    assert min(requests) > 0 and in_products == [0] * 4 and 0 < in_entries < 0.06 * sum(requests)


def guarded(monkeypatch, load):
    monkeypatch.setattr(_backends, "CUDA", self_check.Guard("CUDA kernels", lambda *_: load()))


def test_the_self_check_passes_good_kernels_and_meets_each_one_before_its_use(
    emulated, monkeypatch
):
    seen, launch = set(), cuda.Cuda.launch

    def kind(n, dtype):
        is_closed = n == 2 or (n in (3, 4) and not dtype.is_complex)
        return dtype, n if is_closed else max(8, 2 ** math.ceil(math.log2(n)))

    def noted(kernels, call):
        if call.layout == 0 and call.base is None:
            seen.add((*kind(call.stored.shape[-1], call.result.dtype), call.direction is not None))
        return launch(kernels, call)

    monkeypatch.setattr(cuda.Cuda, "launch", noted)
    guarded(monkeypatch, lambda: emulated)
    for dtype in (torch.float32, F64, torch.complex64, C128):
        for n in range(1, 33 if dtype.is_complex else 65):
            assert _backends.choose(Policy("matmul"), torch.zeros(n, n, dtype=dtype)) is emulated
            assert {(*kind(n, dtype), False), (*kind(n, dtype), True)} <= seen
    assert len(seen) == 2 * 2 * (7 + 4)


def test_a_first_call_checks_only_what_it_needs(launches, emulated, monkeypatch):
    guarded(monkeypatch, lambda: emulated)
    monkeypatch.setattr(self_check, "Linalg", lambda: _backends.CPU)  # This side is on the CPU.
    with counting() as counter:
        se.expm(uniform(9).float())
    assert len(launches) > 5 and len(launches) + len(counter.operations) <= 145


@pytest.mark.parametrize("fault", ["launch", "mismatch", "missing"])
def test_the_guard_falls_back_once_and_for_all(emulated, monkeypatch, fault):
    c, fused = copy.copy(emulated.c), emulated.c.skewexp_fused

    def transposing(plan, call):
        call._obj.adjoint = 0
        return fused(plan, call)

    c.skewexp_fused = transposing if fault == "mismatch" else lambda *_: -209
    monkeypatch.setattr(library, "load", lambda _: None if fault == "missing" else c)
    _backends._without_the_library.cache_clear()
    guarded(monkeypatch, cuda.load)
    words = {"launch": "did not launch", "mismatch": "differ", "missing": "nvcc"}[fault]
    with pytest.warns(UserWarning, match=words) as heard:
        assert_contract(uniform(3, 3))
        assert_contract(uniform(3, 9))
    assert len(heard) == 1


@pytest.mark.parametrize(
    "error",
    [
        torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 MiB"),
        self_check.LaunchError("a CUDA kernel did not launch: out of memory"),
        RuntimeError("CUBLAS_STATUS_NOT_INITIALIZED when calling `cublasCreate(handle)`"),
    ],
)
def test_other_errors_are_no_fault_of_the_kernels(emulated, monkeypatch, error):
    def failing(*_):
        raise error

    guarded(monkeypatch, lambda: emulated)
    with monkeypatch.context() as patch, pytest.raises(type(error)):
        patch.setattr(cuda.Cuda, "exp", failing)
        _backends.choose(Policy("matmul"), uniform(3))
    assert _backends.choose(Policy("matmul"), uniform(3)) is emulated


@pytest.mark.parametrize(("n", "rows"), [(4, 0), (5, 7), (32, 33), (33, 0)])
def test_a_graph_records_one_shape_of_state_with_kernels_or_without(emulated, monkeypatch, n, rows):
    for backend in (emulated, _backends.MATMUL):
        monkeypatch.setattr(_backends, "CUDA", trusted(lambda *_, kernels=backend: kernels))
        assert torch.ops.torch_skewexp.exp(uniform(n), True, "matmul")[1].shape == (rows, n)
    with FakeTensorMode():
        fake = torch.empty(n, n, dtype=F64)
        assert torch.ops.torch_skewexp.exp(fake, True, "matmul")[1].shape == (rows, n)


@pytest.mark.skipif(not shutil.which("nvcc"), reason="needs nvcc")
def test_the_built_library_loads_and_reports_errors():
    kernels = cuda.Cuda(library.load("cuda"))
    with pytest.raises(RuntimeError, match="plan is not valid"):
        kernels.exp(torch.zeros(65, 65), False, State.NOTHING)
    if not torch.cuda.is_available():
        case = torch.device("cpu"), F64, 3, _backends.Job.SQUARE
        assert "did not launch" in self_check.self_check(kernels, *case)


def test_auto_picks_by_device_dtype_and_size(monkeypatch):
    monkeypatch.setattr(_backends, "CUDA", trusted(lambda *_: "library"))
    monkeypatch.setattr(_backends, "TRITON", trusted(lambda *_: "triton"))
    monkeypatch.setattr(torch.version, "cuda", "13.0")

    class OnGpu(torch.Tensor):
        is_cpu, is_cuda = False, True

    def choice(n, dtype=torch.float32, name="auto", job=_backends.Job.SQUARE):
        like = torch.empty(n, n, dtype=dtype).as_subclass(OnGpu)
        return _backends.choose(Policy(name), like, job=job)

    matmul, blocks = _backends.MATMUL, _backends.Job.BLOCKS
    assert choice(8) == choice(4, torch.complex64) == choice(64, F64) == "library"
    assert choice(9) == choice(2000) == choice(5, torch.complex64) == "triton"
    assert choice(65, F64) is choice(33, C128) is choice(8, name="matmul") is matmul
    monkeypatch.setattr(_backends.tensor_cores, "has_fast_halves", lambda _: False)
    assert (choice(64), choice(200), choice(2000)) == ("library", "triton", matmul)
    assert choice(8, job=blocks) == "triton"
    monkeypatch.setattr(_backends, "CUDA", trusted(lambda *_: None))
    assert choice(3) == choice(64) == "triton"


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize("n", [3, 16, 100])
def test_streams_and_graph_capture(n, dtype):
    A, G = with_norm(uniform(10, n), 2).to("cuda", dtype), uniform(10, n).to("cuda", dtype)
    tolerance = 400 * torch.finfo(dtype).eps
    graph = torch.cuda.CUDAGraph()
    with se.use_backend("auto", max_norm=2):
        torch.cuda.synchronize()
        with torch.cuda.stream(torch.cuda.Stream()):
            close(value_and_gradient(A, G)[0].double(), daleckii_krein(A), tolerance)
        with torch.cuda.graph(graph):
            found = value_and_gradient(A, G)
    A.mul_(0.5)
    graph.replay()
    expected = daleckii_krein(A), skew(daleckii_krein(-A, G))
    close(tuple(M.double() for M in found), expected, 10 * tolerance)
