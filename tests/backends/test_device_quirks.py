"""The known faults and gaps of GPUs' libraries, each imitated on the CPU."""

import math
import types

import numpy as np
import pytest
import torch
from counting import counting
from frame_oracles import end_of_geodesic, frames, velocities
from layer_kinds import moved
from oracles import C128, anti_hermitian, assert_contract, close, daleckii_krein, uniform, with_norm
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import torch_skewexp as se
from torch_skewexp._backends import linalg, through_cpu
from torch_skewexp._compat import host_sync, tracing
from torch_skewexp._compat.precision import full_precision_on
from torch_skewexp._functions.checks import check_time_points
from torch_skewexp._ops import costs
from torch_skewexp._switch import override
from torch_skewexp.nn._attach import recurrent


def pretend(monkeypatch, attribute):
    monkeypatch.setattr(torch.Tensor, attribute, property(lambda _: True))


@pytest.fixture
def cusolver(monkeypatch):
    """It refuses a large batch, and spoils the vectors of one complex64 matrix. Lists its calls."""
    calls, eigh = [], torch.linalg.eigh

    def faulty(H):
        if H.shape[:-2].numel() > 32000:
            raise RuntimeError("cusolver error: CUSOLVER_STATUS_INVALID_VALUE")
        values, vectors = eigh(H)
        calls.append((H.dtype, H.shape[:-2].numel()))
        if H.dtype == torch.complex64:
            last = vectors[(-1,) * (H.dim() - 2)]
            last[:, -1] += 0.01 * last[:, 0]
        return values, vectors

    pretend(monkeypatch, "is_cuda")
    monkeypatch.setattr(host_sync, "capturing", lambda _: False)
    monkeypatch.setattr(torch.linalg, "eigh", faulty)
    with se.use_backend("linalg"):
        yield calls


def test_a_large_batch_reaches_cusolver_in_parts(cusolver):
    A = uniform(2, 17000, 2)
    Q = se.expm(A)
    close(Q[..., 1, 0], A[..., 1, 0].sin(), 1e-15)
    assert sum(count for _, count in cusolver) == 34000


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
def test_cusolver_works_in_double_precision(cusolver, dtype):
    A = (anti_hermitian if dtype.is_complex else uniform)(2, 3, 7).to(dtype)
    se.expm(A)
    assert cusolver == [(C128, 6)]
    assert_contract(A)
    A = with_norm(A, 2)
    close(se.logm(daleckii_krein(A).to(dtype)), A, 1e-5)


def test_the_imitation_of_cusolver_does_spoil_a_result(cusolver, monkeypatch):
    monkeypatch.setattr(linalg, "eigh", linalg._eigh_with_second_try)
    with pytest.raises(AssertionError):
        assert_contract(anti_hermitian(7).to(torch.complex64))


class WithoutComplexSolvesOrNorms(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        if ("solve_triangular" in name or name.endswith("norm")) and args[0].is_complex():
            raise NotImplementedError(f"MPS has no complex {name}")
        return function(*args, **(kwargs or {}))


@pytest.mark.filterwarnings("ignore:Complex modules")
@pytest.mark.parametrize("max_norm", [None, 30])
def test_complex_matrices_need_nothing_that_mps_lacks(monkeypatch, max_norm):
    def program():
        torch.manual_seed(0)
        A, X = with_norm(anti_hermitian(300), 1), torch.randn(300, 1, dtype=C128)
        Q = se.expm(small := 2 * anti_hermitian(3, 5))
        found = [Q, se.expm_multiply(A, X), se.logm(Q, near=small), se.unwrap(se.expm(small / 9))]
        for shape in [(3, 9), (5, 4), (4, 4)]:
            layer = moved(se.orthogonal(nn.Linear(*shape, bias=False, dtype=C128)))
            optimizer = torch.optim.SGD(layer.parameters(), 0.1)
            se.auto_rebase(layer, optimizer)
            layer.load_state_dict(layer.state_dict())
            for _ in range(2):
                layer.weight.sin().real.sum().backward()
                optimizer.step()
            weight = nn.Parameter(layer.weight.detach())
            weight.grad = torch.ones_like(weight)
            se.OrthogonalAdam([weight]).step()
            found.append(weight)
        return found

    with (
        se.use_backend("matmul", max_norm=max_norm),
        override({"action": True, "action_series": True}),
    ):
        expected = program()
        pretend(monkeypatch, "is_mps")
        monkeypatch.setattr(tracing, "_dispatch_modes", lambda: 0)
        with WithoutComplexSolvesOrNorms():
            close(program(), expected, 1e-11)


def test_a_recurrent_layer_never_moves_its_parameters_again_once_it_was_captured(monkeypatch):
    packings, x = [], torch.ones(2, 3)
    rnn = se.orthogonal(nn.GRU(3, 4), "weight_hh_l0")
    monkeypatch.setattr(nn.GRU, "flatten_parameters", lambda _: packings.append(1))
    expected = rnn(x)
    assert len(packings) == 1
    for is_capturing in (True, False):
        monkeypatch.setattr(recurrent, "capturing", lambda _, answer=is_capturing: answer)
        close(rnn(x), expected, 0)
    assert len(packings) == 1


@pytest.mark.parametrize(
    "t", [np.float32(0.5), torch.tensor(2), torch.tensor(0.5, requires_grad=True)]
)
def test_a_time_point_on_the_host_is_not_copied_to_the_device(t):
    like = torch.empty(3, 3, dtype=C128, device="meta")
    with counting() as counter:
        found = check_time_points(t, like)
    assert (found.shape, found.dtype, found.device) == ((1, 1), torch.float64, like.device)
    assert found.requires_grad == getattr(t, "requires_grad", False)
    assert counter.transfers == 0 and counter.operations
    with counting() as counter:
        check_time_points(torch.tensor([math.pi]), like)
    assert counter.transfers == 1


@pytest.mark.parametrize("allowed", [True, False])
def test_tf32_is_off_on_intel_gpus_and_then_as_the_user_left_it(monkeypatch, allowed):
    monkeypatch.setattr(torch.backends, "mkldnn", types.SimpleNamespace(allow_tf32=allowed))
    with full_precision_on(torch.device("xpu")):
        with full_precision_on(torch.device("xpu")):
            pass
        assert not torch.backends.mkldnn.allow_tf32
    assert torch.backends.mkldnn.allow_tf32 == allowed


def test_a_recurrent_layer_is_not_packed_under_a_transform(monkeypatch):
    rnn = se.orthogonal(nn.GRU(3, 4), "weight_hh_l0")
    monkeypatch.setattr(nn.GRU, "flatten_parameters", lambda rnn: rnn.weight_ih_l0.data_ptr())

    def loss(parameters):
        return torch.func.functional_call(rnn, parameters, torch.ones(2, 3))[0].sum()

    found = torch.func.grad(loss)(parameters := dict(rnn.named_parameters()))
    close(
        tuple(found.values()), torch.autograd.grad(loss(parameters), [*parameters.values()]), 1e-6
    )


def test_a_thread_gets_a_cuda_context_before_its_first_product(monkeypatch):
    bound = []
    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 1)
    monkeypatch.setattr(torch.cuda, "set_device", bound.append)
    with full_precision_on(torch.device("cuda", 1)):
        assert bound == [1]


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """The choices of a GPU, on which a factorization by torch.linalg is an error."""
    monkeypatch.setattr(through_cpu, "is_on_gpu", lambda _: True)
    monkeypatch.setattr(linalg, "_eigh_with_second_try", None)
    with se.use_backend("matmul"):
        yield


@pytest.mark.parametrize("draw", [uniform, anti_hermitian])
def test_logarithms_and_schur_forms_do_not_reach_cusolver(as_on_a_gpu, draw):
    A, G = with_norm(draw(3, 40), 2), draw(3, 40)
    Q = daleckii_krein(A).requires_grad_()
    close([se.logm(Q), se.logm(Q, near=0.9 * A), se.unwrap(Q[None])[0]], [A] * 3, 1e-12)
    close(se.schur(A).expm(), Q, 1e-13)
    close(se.dexp_inv(A, D := daleckii_krein(A, G)), G, 1e-12)
    (gradient,) = torch.autograd.grad(se.logm(Q), Q, G)
    close((gradient.conj() * D).real.sum(), G.abs().square().sum(), 1e-9)


@pytest.mark.parametrize("metric", ["canonical", "euclidean"])
def test_the_stiefel_logarithm_iterates_on_the_cpu_at_any_max_norm(as_on_a_gpu, metric):
    W = frames(3, 90, 20)
    V, G = velocities(W, 2, metric), velocities(W, 1, metric)
    with se.use_backend("matmul", max_norm=0.1):
        found = se.stiefel.log(
            W, Y := end_of_geodesic(W, V, metric).requires_grad_(), metric=metric
        )
    close(found, V, 1e-12)
    moved = [end_of_geodesic(W, V + step * G, metric) for step in (1e-6, -1e-6)]
    slope = (torch.autograd.grad(found, Y, G)[0] * (moved[0] - moved[1])).sum() / 2e-6
    close(slope, G.square().sum(), 1e-7)


@pytest.mark.parametrize("forced", [{}, {"action": True, "action_series": False}], ids=str)
@pytest.mark.parametrize(("n", "count"), [(16, 300), (100, 16), (400, 1)])
def test_time_points_take_the_polynomial(as_on_a_gpu, monkeypatch, forced, n, count):
    A, X = with_norm(uniform(n), 3).requires_grad_(), torch.randn(n, 2, dtype=torch.float64)
    t = torch.linspace(0.1, 2, count, dtype=X.dtype, requires_grad=True)
    expected = torch.matrix_exp(t[:, None, None] * se.skew(A)) @ X
    expected = expected, torch.autograd.grad(expected.sin().sum(), (A, t))
    monkeypatch.setattr(through_cpu, "run", None)
    with override(forced):
        for Y in (se.expm(A, t=t) @ X, se.expm_multiply(A, X, t=t)):
            close((Y, torch.autograd.grad(Y.sin().sum(), (A, t))), expected, 1e-8)


def test_a_gpu_sums_a_series_only_for_the_largest_matrices():
    def acts(n, time_points, columns):
        return costs.may_be_cheaper(torch.empty(n, n, device="meta"), time_points, columns)

    assert acts(4096, 1, 32) and acts(1024, 1000, 1000)
    assert not (acts(1024, 1, 32) or acts(4096, 1, 4096) or acts(512, 16, 16))
