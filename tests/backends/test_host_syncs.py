"""`max_norm`, CUDA graphs, and how many host syncs a model needs. Counted on the CPU."""

import contextlib
import copy
import itertools
import math
from types import SimpleNamespace

import pytest
import torch
from counting import counting
from layer_kinds import moved
from oracles import (
    F64,
    anti_hermitian,
    assert_contract,
    close,
    daleckii_krein,
    uniform,
    value_and_gradient,
    with_angles,
    with_norm,
)
from torch import nn
from torch.fx.experimental.proxy_tensor import make_fx

import torch_skewexp as se
from torch_skewexp._compat import host_sync


@pytest.mark.parametrize("max_norm", [0, 0.5, 2.1, 3, 40, 1e4])
def test_the_contract_holds_up_to_max_norm(dtype, max_norm):
    with se.use_backend("matmul", max_norm=max_norm):
        for n in (2, 9, 130):
            A = [with_angles([1] * n, n), with_angles([1], n), with_norm(uniform(n), 1)]
            A = max_norm * torch.stack([*A, 1e-3 * A[2], 0 * A[2]])
            assert_contract(A.to(dtype))
        assert_contract(with_norm(anti_hermitian(5), max_norm).to(dtype.to_complex()))


def test_a_norm_beyond_max_norm_gives_the_right_result_or_nan(dtype):
    norms = torch.cat([2 * 1.1 ** torch.arange(12.0), torch.tensor([1e3, 1e30, math.nan])])
    A = with_norm(uniform(len(norms), 9), norms[:, None, None]).to(dtype)
    layer = se.orthogonal(nn.Linear(2, 9, dtype=dtype))
    layer.parametrizations.weight.original.data.fill_(3)
    with se.use_backend("matmul", max_norm=2):
        Q, gradient = value_and_gradient(A, torch.ones_like(A).tril())
        second = torch.func.jvp(lambda M: se.dexp(M, A[0]), (A,), (A,))[1]
        good = Q.isfinite().all((1, 2))
        assert good[0] and not good[-5:].any() and layer.weight.isnan().all()
        assert all(M[~good].isnan().all() for M in (Q, gradient, second))
        assert_contract(A[good])


def test_a_failed_check_gives_nan_under_max_norm():
    A = with_norm(uniform(2, 5), 1)
    A[1] = A[1].tril()
    with se.use_backend("matmul", max_norm=2):
        for Y in (se.expm(A), se.expm(A, t=0.5), se.dexp(A, A), se.expm_multiply(A, A)):
            assert Y[0].isfinite().all() and Y[1].isnan().all()
        assert se.expm(A, check=False).isfinite().all()


def test_bad_max_norms_and_one_that_the_cpu_does_not_need():
    for max_norm in (-1, math.nan, 1e5):
        with pytest.raises(ValueError, match="max_norm is"):
            se.use_backend("auto", max_norm=max_norm)
    with pytest.raises(ValueError, match="always needs a host sync"):
        se.use_backend("linalg", max_norm=1)
    with se.use_backend("auto", max_norm=1):
        assert_contract(100 * uniform(9))


def test_max_norm_does_not_bind_logarithms():
    A = with_angles([2 * math.pi, 4 * math.pi], 6)
    with se.use_backend("matmul", max_norm=1):
        close(se.logm(daleckii_krein(A), near=0.97 * A), A, 1e-12)


def model():
    """Square, padded, thin and wide weights, and an adapter."""
    widths = [8, 8, 12, 300, 300, 6]
    layers = [se.orthogonal(nn.Linear(*pair, dtype=F64)) for pair in itertools.pairwise(widths)]
    net = moved(nn.Sequential(*layers, se.rotation_adapter(nn.Linear(6, 6, dtype=F64), 3)))
    for parameter in net.parameters():
        parameter.data *= 0.2
    return net


def step(net):
    y = net(torch.ones(2, 8, dtype=F64))
    return y, torch.autograd.grad(y.sin().sum(), [p for p in net.parameters() if p.requires_grad])


def functions(A, X):
    t = A.new_ones(3).cumsum(0) / 3
    Y = se.expm(A) + se.expm(A, t=0.5) + se.expm(A, t=t).sum(0) + se.expm_multiply(A, X[:, :1])
    Y = Y + se.dexp(A, X) + se.dexp(A, X, trivialized=True) + se.dexp_adjoint(A, X)
    (first,) = torch.autograd.grad(Y.sin().sum(), A, create_graph=True)
    return Y, first, torch.autograd.grad(first.sin().sum(), A)[0]


@pytest.mark.parametrize("max_norm", [3, 50])
def test_no_host_sync_under_max_norm(max_norm):
    net, A, X = model(), with_norm(uniform(300), 2).requires_grad_(), uniform(300) / 20
    expected = step(net), step(net), functions(A, X)
    with se.use_backend("matmul", max_norm=max_norm), counting() as counter:
        plain = step(net)
        with se.cached(net):
            found = plain, step(net), functions(A, X)
    assert counter.host_syncs == 0
    close(found, expected, 1e-9)


@pytest.mark.parametrize("shapes", [[(40, 40)] * 12, [(40, 40), (70, 70), (90, 9), (20, 30)] * 3])
def test_twelve_layers_with_auto_rebase_sync_at_most_twice_a_step(shapes):
    net = nn.ModuleList(se.orthogonal(nn.Linear(*shape, dtype=F64)) for shape in shapes)
    twin, counts = copy.deepcopy(net), []
    for layers, backend in ((twin, "auto"), (net, "matmul")):
        optimizer = torch.optim.Adam(layers.parameters(), lr=3e-3)
        se.auto_rebase(layers, optimizer)
        se.rebase(layers)  # which has the copy's bases looked at
        for _ in range(5):
            optimizer.zero_grad()
            with se.use_backend(backend), counting() as counter:
                with se.cached(layers):
                    sum(layer.weight.exp().tril().sum() for layer in layers).backward()
                before = counter.host_syncs
                optimizer.step()
            counts.append((before, counter.host_syncs - before))
    adam = len(shapes)  # it reads each parameter's count of steps, which is on the host
    assert counts[5:] == [(1, 1 + adam)] * 5
    close(net.state_dict(), twin.state_dict(), 1e-8)


def test_a_nan_under_cached_stays_in_its_layer():
    net = model()
    net[3].parametrizations.weight.original.data.fill_(math.nan)
    expected = [layer.weight for layer in net]
    with se.use_backend("matmul"), se.cached(net):
        torch.testing.assert_close([layer.weight for layer in net], expected, equal_nan=True)


def test_a_capture_is_told_of_max_norm(monkeypatch):
    net, A = model(), with_norm(uniform(300), 1)
    Q, expected = daleckii_krein(A), step(net)
    monkeypatch.setattr(host_sync, "capturing", lambda _: True)
    layers = [lambda layer=layer: layer(torch.ones(layer.in_features).double()) for layer in net]
    with se.use_backend("matmul"):
        for call in (*layers, lambda: se.expm(A), lambda: se.schur(A), lambda: se.logm(Q)):
            with pytest.raises(RuntimeError, match="max_norm="):
                call()
    with se.use_backend("matmul", max_norm=3):
        close(step(net), expected, 1e-12)


@pytest.mark.parametrize("max_norm", [None, 3])
def test_inductor_leaves_out_what_may_sync(max_norm):
    from torch._inductor.utils import get_first_incompatible_cudagraph_node

    net, A = model(), with_norm(uniform(9), 1).requires_grad_()
    with se.use_backend("matmul", max_norm=max_norm):
        graph = make_fx(lambda A: (step(net), functions(A, A.detach())))(A)
    with torch._inductor.config.patch(graph_partition=False):
        assert (get_first_incompatible_cudagraph_node(graph) is None) == (max_norm is not None)
    for node in graph.graph.nodes:
        if "skewexp" in str(node.target) and torch.Tag.cudagraph_unsafe not in node.target.tags:
            never_sync = "product", "fold", "compose", "apply_blocks", "block_products"
            assert max_norm or node.target.__name__.startswith(never_sync)


def test_compiled_code_keeps_its_max_norm():
    net, x = model(), torch.ones(2, 8, dtype=F64)
    compiled, expected = torch.compile(net, fullgraph=True, backend="aot_eager"), step(net)
    with se.use_backend("matmul", max_norm=3):
        close(step(compiled), expected, 1e-12)
    with se.use_backend("matmul", max_norm=3), torch.compiler.set_stance("fail_on_recompile"):
        net[0].parametrizations.weight.original.data *= 1e3
        assert compiled(x).isnan().all()
    close(compiled(x), net(x), 1e-12)


def test_a_capture_is_looked_for_on_the_device_of_the_tensor(monkeypatch):
    current = [0]

    @contextlib.contextmanager
    def switched(device):
        current.append(device.index)
        yield
        current.pop()

    monkeypatch.setattr(torch.cuda, "device", switched)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: current[-1] == 1)
    tensors = [SimpleNamespace(is_cuda=True, device=torch.device("cuda", i)) for i in (0, 1)]
    assert [host_sync.capturing(tensor) for tensor in tensors] == [False, True]
