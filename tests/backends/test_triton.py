"""The kernels on tensor cores: on a GPU if there is one, and else in Triton's interpreter."""

import copy
import math

import pytest
import torch
from counting import counting, saved_by
from gpu_kernels import cost, counting_launches, run_programs_at_once
from layer_kinds import moved
from oracles import (
    F64,
    anti_hermitian,
    assert_contract,
    close,
    complex_spectra,
    daleckii_krein,
    defect,
    dense,
    skew,
    spectra,
    uniform,
    value_and_gradient,
    with_angles,
    with_norm,
)
from torch import nn

import torch_skewexp as se
from torch_skewexp._backends.policy import Policy
from torch_skewexp._math.layouts import PACKED, PACKED_HALF, pairs
from torch_skewexp._ops.blocks import apply_blocks, rotate
from torch_skewexp._ops.product import exact_product

F32, C64, EPS = torch.float32, torch.complex64, torch.finfo(torch.float32).eps
both_dtypes = pytest.mark.parametrize("dtype", [F32, C64], ids=str)
pytestmark = pytest.mark.filterwarnings("ignore:Complex modules")


def draw(dtype, *shape):
    return anti_hermitian(*shape) if dtype.is_complex else uniform(*shape)


@both_dtypes
@pytest.mark.parametrize("n", [1, 2, 5, 16, 17, 32])
def test_small_matrices_meet_the_contract_at_every_norm(tensor_cores, dtype, n):
    norms = [0, 1e-20, 0.3, 1, 2.9, 7, 500, 1e6, 1e25] if n <= 5 else [0.9, 3, 500]
    norms = torch.tensor(norms, dtype=F64)[:, None, None]
    assert_contract(with_norm(draw(dtype, len(norms), n), norms).to(tensor_cores, dtype))


@pytest.mark.parametrize(("n", "dtype"), [(64, F32), (65, F32), (33, C64)], ids=str)
@pytest.mark.parametrize("norm", [0.1, 1, 6, 9000])
def test_larger_matrices_meet_the_contract(tensor_cores, dtype, n, norm):
    A = with_norm(draw(dtype, n), norm)
    assert_contract(torch.stack([A, 1e-4 * A]).to(tensor_cores, dtype))


@pytest.mark.parametrize(("n", "dtype"), [(250, F32), (120, C64)], ids=str)
def test_large_tiles(tensor_cores, dtype, n):
    from torch_skewexp._backends.triton.large import _plan

    batch = 2 if tensor_cores.type == "cpu" else 70
    A = with_norm(draw(dtype, batch, n), 2).to(tensor_cores, dtype)
    assert _plan(batch, n, dtype.is_complex, A.device).tiles.N == 128
    assert_contract(A)


def test_large_tiles_of_a_product(tensor_cores, monkeypatch):
    from torch_skewexp._backends.triton import product

    monkeypatch.setattr(product, "_ENOUGH_TILES", 1)
    A, B = torch.randn(2, 1, 250, 250, device=tensor_cores)
    expected = A.double() @ B.double()
    assert (product.of_any_scale(A, B) - expected).norm() <= 4 * EPS * expected.norm()


@pytest.mark.parametrize("n", [2, 4, 16, 66])
def test_the_polynomial_at_the_edge_of_its_reach(tensor_cores, n):
    """The bound is tight for one plane, and a few squarings get no repair."""
    from torch_skewexp._backends.triton.series import radius

    plane = with_angles([1], n, rotated=False)
    for squarings in (0, 2, 4, 6):
        A = (0.995 * radius(n) * 2**squarings * plane).to(tensor_cores, F32)
        assert_contract(A, (plane + plane @ plane).to(A))


@both_dtypes
def test_hard_spectra(tensor_cores, dtype):
    assert_contract((complex_spectra if dtype.is_complex else spectra)(6).to(tensor_cores, dtype))


@both_dtypes
@pytest.mark.parametrize("n", [7, 65])
def test_extreme_values(tensor_cores, dtype, n):
    A, G = with_norm(draw(dtype, 2, n), 1).to(tensor_cores, dtype)
    for scale in (1e-36, 3e37):
        assert_contract(A, scale * torch.randn_like(A) / 5)
    Q, gradient = value_and_gradient(0 * A, 0 * G)
    assert torch.equal(Q, torch.eye(n).to(A)) and not gradient.any()
    close(skew(se.expm(1e-20 * A)) * 1e20, A, 2 * EPS)
    Q, gradient = value_and_gradient(A / A.abs().max() * 1.7e38, G)
    assert defect(Q) <= 20 * EPS * math.sqrt(n) and gradient.isfinite().all()


def test_the_largest_entries_of_float32(tensor_cores):
    signs = torch.ones(127, 127, device=tensor_cores).tril(-1)
    assert defect(se.expm(3.4e38 * (signs - signs.T))) <= 20 * EPS * math.sqrt(127)


@pytest.mark.parametrize("n", [20, 70])
def test_each_matrix_of_a_batch_is_as_it_is_alone(tensor_cores, n):
    norms = torch.tensor([1e-9, 1, 40], dtype=F64)[:, None, None]
    A = with_norm(uniform(3, n), norms).to(tensor_cores, F32)
    together = value_and_gradient(A, G := torch.randn_like(A))
    for item in range(3):
        for found, alone in zip(together, value_and_gradient(A[item], G[item]), strict=True):
            assert torch.equal(found[item], alone)


@pytest.mark.skipif(torch.cuda.is_available(), reason="the next test does this on a GPU")
def test_a_team_in_threads_gives_the_bits_of_one_program(tensor_cores, monkeypatch):
    layer = layer_at(66, 66, F32, 15)  # At this norm the squarings end with a repair.
    X, G = layer.parametrizations.weight.original, torch.randn(66, 66)
    alone = (W := layer.weight), *torch.autograd.grad(W, X, G)
    workers = run_programs_at_once(monkeypatch)
    together = (W := layer.weight), *torch.autograd.grad(W, X, G)
    assert len(workers) == 4 and all(map(torch.equal, together, alone))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.parametrize(("batch", "n"), [(1, 200), (3, 1000), (500, 96), (37, 256)])
def test_teams_that_compete_for_the_gpu_give_the_same_bits_every_time(batch, n):
    """Several streams run them at once, so only a part of some teams is running at any time."""
    A, G = torch.randn(2, batch, n, n, device="cuda") * 4 / math.sqrt(n)
    A, streams, found = skew(A), [torch.cuda.Stream() for _ in range(4)], []
    expected = value_and_gradient(A, G)
    torch.cuda.synchronize()
    with se.use_backend("auto", max_norm=10):
        for stream in streams * 10:
            with torch.cuda.stream(stream):
                found.append(value_and_gradient(A, G))
    torch.cuda.synchronize()
    assert all(all(map(torch.equal, results, expected)) for results in found)


@pytest.mark.parametrize("max_norm", [None, 1])
@pytest.mark.parametrize(("n", "dtype"), [(7, F32), (65, F32), (33, C64)], ids=str)
def test_nan_and_inf_stay_in_their_matrix(tensor_cores, dtype, n, max_norm):
    A = with_norm(draw(dtype, 3, n), 1).to(tensor_cores, dtype)
    A[0, 1, 0], A[1, 2, 2] = math.nan, math.inf
    with bounded(tensor_cores, max_norm):
        Q, gradient = value_and_gradient(A, torch.ones_like(A).tril())
    assert Q[:2].isnan().all() and gradient[:2].isnan().all() and gradient[2].isfinite().all()
    close(Q[2], daleckii_krein(A[2]).to(dtype), 10 * EPS)


def bounded(device, max_norm):
    return se.use_backend("matmul" if device.type == "cpu" else "auto", max_norm=max_norm)


@pytest.mark.parametrize("max_norm", [0, 1, 4, 1e4])
def test_max_norm_needs_no_sync_and_any_norm_is_right(tensor_cores, max_norm):
    A = max_norm * torch.stack([with_angles([1] * 33, 66), with_angles([1], 66)]).float()
    beyond = (4 * max_norm + 2) * with_angles([1], 66).to(tensor_cores, F32)
    with bounded(tensor_cores, max_norm):
        assert_contract(A.to(tensor_cores))
        assert_contract(beyond)
        assert cost(lambda: value_and_gradient(beyond, beyond))[1] == 0


@pytest.mark.parametrize(("n", "dtype"), [(9, F32), (9, C64), (70, F32)], ids=str)
def test_the_check_rides_along(tensor_cores, dtype, n):
    A = with_norm(draw(dtype, 2, n), 1).to(tensor_cores, dtype)
    A[1] = A[1].tril()
    with pytest.raises(ValueError, match=r"not skew-\w+ at batch index \(1,\)"):
        se.expm(A)
    close(se.expm(A, check=False), daleckii_krein(skew(A)).to(dtype), 10 * EPS)
    with bounded(tensor_cores, 1):
        Q = se.expm(A)
    assert Q[0].isfinite().all() and Q[1].isnan().all()


@pytest.mark.parametrize(("n", "dtype"), [(9, F32), (9, C64), (65, F32), (33, C64)], ids=str)
def test_derivatives_with_nothing_saved_and_of_second_order(tensor_cores, dtype, n):
    A, X = with_norm(draw(dtype, n), 2), torch.randn(n, n, dtype=dtype)
    close(
        se.dexp(A.to(tensor_cores, dtype), X.to(tensor_cores)),
        daleckii_krein(A, skew(X)).to(dtype),
        2e-5,
    )

    def second(A, X):
        (first,) = torch.autograd.grad(se.expm(A.requires_grad_()), A, X, create_graph=True)
        return torch.autograd.grad(first, A, X)[0].cpu().to(dtype)

    found = second(A.to(tensor_cores, dtype), X.to(tensor_cores))
    with se.use_backend("linalg"):
        close(found, second(A, X.to(A.dtype)), 3e-4)


def weight_and_derivatives(layer, G):
    X = layer.parametrizations.weight.original
    W, G = layer.weight, G.to(X)
    (first,) = torch.autograd.grad(W, X, G, retain_graph=True)
    (again,) = torch.autograd.grad(W, X, G, create_graph=True)
    return W, first, again, torch.autograd.grad(again, X, G)[0]


def assert_layer_is_right(layer, device, norm):
    """Against `linalg` in double precision."""
    X, n = layer.parametrizations.weight.original, max(layer.weight.shape)
    G, exact = torch.randn_like(X), copy.deepcopy(layer).to(torch.promote_types(X.dtype, F64))
    with se.use_backend("linalg"):
        expected = weight_and_derivatives(exact, G)
    found = weight_and_derivatives(layer.to(device), G)
    for M, reference in zip(found, expected, strict=True):
        error = (M.cpu() - reference).norm() / reference.norm()
        assert error <= 10 * EPS * (math.sqrt(n) + norm)
    assert defect(found[0]) <= 20 * EPS * math.sqrt(n)


def layer_at(inputs, outputs, dtype, norm):
    with se.use_backend("linalg"):
        layer = se.orthogonal(nn.Linear(inputs, outputs, bias=False, dtype=dtype))
    X, n = layer.parametrizations.weight.original, max(inputs, outputs)
    lower = torch.randn(n, n, dtype=dtype).tril()
    lower[:, min(inputs, outputs) :] = 0
    lower = lower[:, : min(inputs, outputs)] * (norm / torch.linalg.norm(lower - lower.mH, 2))
    X.data.copy_(lower if outputs >= inputs else lower.mT)
    return layer


@both_dtypes
@pytest.mark.parametrize(
    "shape", [(9, 9), (66, 66), (1, 3), (4, 200), (20, 3), (5, 6), (33, 70)], ids=str
)
@pytest.mark.parametrize("norm", [0, 1, 3.9])
def test_layers(tensor_cores, dtype, shape, norm):
    assert_layer_is_right(layer_at(*shape, dtype, norm), tensor_cores, norm)


@pytest.mark.parametrize("most_rows", [0, 300])
@pytest.mark.parametrize("shape", [(300, 8), (13, 140), (16, 70), (16, 17)], ids=str)
def test_narrow_layers_in_one_launch_and_in_many(tensor_cores, monkeypatch, shape, most_rows):
    monkeypatch.setattr("torch_skewexp._backends.tensor_cores._NARROW_ROWS", most_rows)
    assert_layer_is_right(layer_at(*shape, F32, 2.2), tensor_cores, 2.2)


@pytest.mark.parametrize("shape", [(4, 50), (33, 70)], ids=str)
@pytest.mark.parametrize("scale", [0, 1e-30, 1e35])
def test_a_thin_layers_gradient_at_any_scale(tensor_cores, shape, scale):
    layer = layer_at(*shape, F32, 1).to(tensor_cores)
    X, W = layer.parametrizations.weight.original, layer.weight
    G = torch.ones_like(W).tril()
    (expected,) = torch.autograd.grad(W, X, G, retain_graph=True)
    (found,) = torch.autograd.grad(W, X, scale * G)
    expected = scale * expected.double()
    assert (found - expected).norm() <= 10 * EPS * expected.norm()


@pytest.mark.parametrize("shape", [(2, 9), (33, 70)], ids=str)
def test_a_thin_layer_beyond_the_reach_of_the_kernels(tensor_cores, shape):
    assert_layer_is_right(layer_at(*shape, F32, 30), tensor_cores, 30)
    with bounded(tensor_cores, 4):
        assert_layer_is_right(layer_at(*shape, F32, 4), tensor_cores, 4)
        assert layer_at(*shape, F32, 15).to(tensor_cores).weight.isnan().all()


@both_dtypes
def test_a_long_sum_is_shared_among_programs(tensor_cores, dtype):
    from torch_skewexp._backends.triton.product import inner_products, matrix

    W = torch.linalg.qr(torch.randn(2, 8300, 3, dtype=dtype)).Q.to(tensor_cores)
    with counting() as counter:
        found = inner_products(W.new_empty(2, 3, 3), matrix(W), matrix(W), 8300, 2.0, -1.0)
    assert "sum" in counter.operations
    W = W.to(torch.complex128)
    close(found.to(W), 2 * W.mH @ W - torch.eye(3).to(W), 8 * EPS)


def test_cached_batches_thin_and_large_layers_behind_one_host_sync(tensor_cores):
    net = nn.ModuleList(layer_at(*shape, F32, 2) for shape in [(65, 65), (3, 9), (3, 9), (33, 70)])
    with se.use_backend("linalg"):
        expected = [layer.weight for layer in net]
    net.to(tensor_cores)
    with se.cached(net):
        close([layer.weight for layer in net], expected, 20 * EPS)


@pytest.mark.parametrize("norm", [0.1, 1])
def test_the_launches_of_a_round_trip(tensor_cores, norm):
    def of_function(n, dtype=F32):
        A = with_norm(draw(dtype, n), norm).to(tensor_cores, dtype)
        return cost(lambda: value_and_gradient(A, A))

    def of_layer(*shape, dtype=F32):
        layer = layer_at(*shape, dtype, norm).to(tensor_cores)
        X, G = layer.parametrizations.weight.original, layer.weight.detach()
        return cost(lambda: torch.autograd.grad(layer.weight, X, G))

    assert of_function(64) == of_function(32, C64) == (3, 1) and of_layer(64, 64) == (2, 0)
    assert of_function(65) == of_function(200) == of_function(33, C64) == (5, 1)
    assert of_layer(96, 96) == (4, 0)
    assert of_layer(4, 512) == of_layer(512, 4) == (2, 1)
    thin = [of_layer(64, 200), of_layer(17, 40, dtype=C64)]
    assert all(launches <= 25 and syncs == 1 for launches, syncs in thin)


def rotated_exactly(x, packed, G, layout, transposed):
    x, packed = (T.detach().cpu().double().requires_grad_() for T in (x, packed))
    n = x.shape[-1] // packed.shape[-2]
    Q = torch.matrix_exp(dense(packed, n, layout))
    y = torch.einsum("grbi,gbij->grbj", x.unflatten(-1, (-1, n)), Q.mT if transposed else Q)
    return y.flatten(-2), *torch.autograd.grad(y.flatten(-2), (x, packed), G.cpu().double())


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, F32], ids=str)
@pytest.mark.parametrize("n", [3, 32, 65])
@pytest.mark.parametrize(("layout", "transposed"), [(PACKED, True), (PACKED_HALF, False)])
def test_adapters_round_their_rows_once(tensor_cores, dtype, n, layout, transposed):
    x, G = torch.randn(2, 2, 70, 2 * n).to(tensor_cores, dtype)
    packed = torch.randn(2, 2, pairs(n)).to(tensor_cores) / n
    inputs, backend = (x.requires_grad_(), packed.requires_grad_()), se_backend(tensor_cores)
    y = rotate(*inputs, layout, transposed, backend)
    dx, gradient = torch.autograd.grad(y, inputs, G)
    *rows, expected = rotated_exactly(x, packed, G, layout, transposed)
    for found, exact in zip((y, dx), rows, strict=True):
        assert found.dtype == dtype
        rounding = exact.abs() * torch.finfo(dtype).eps / 2
        assert ((found.cpu() - exact).abs() <= rounding + 3e-5).all()
    assert (gradient.cpu() - expected).norm() <= 10 * EPS * math.sqrt(n) * expected.norm()


def se_backend(device):
    return Policy("matmul" if device.type == "cpu" else "auto")


def test_an_adapter_makes_no_float32_copy_of_its_rows(tensor_cores):
    layer = moved(se.rotation_adapter(nn.Linear(64, 512).bfloat16(), dtype=F32)).to(tensor_cores)
    x = torch.randn(100, 64).to(tensor_cores, torch.bfloat16).requires_grad_()
    with counting() as counter, counting_launches(counter):
        layer(x).backward(x.new_ones(100, 512))
    assert "_to_copy" not in counter.operations and counter.host_syncs == 0
    assert sum(name.endswith("_kernel") for name in counter.operations) == 5
    assert x.untyped_storage().data_ptr() in saved_by(lambda: layer(x))
    identity = torch.eye(32, device=tensor_cores).expand(2, 32, 32)
    assert torch.equal(apply_blocks(x, identity, False, se_backend(tensor_cores)), x)


@both_dtypes
@pytest.mark.parametrize("scales", [(1, 1), (1e-15, 1e-15), (1e20, 1e-9), (0, 1)])
def test_a_product_of_any_scale(tensor_cores, monkeypatch, dtype, scales):
    monkeypatch.setattr("torch_skewexp._backends.triton.backend._LEAST_FOR_PRODUCTS", 1)
    A, B = (scale * torch.randn(2, 70, 21, dtype=dtype).to(tensor_cores) for scale in scales)
    with counting() as counter, counting_launches(counter):
        found = exact_product(A.mH, B, se_backend(tensor_cores))
    expected = A.mH.to(torch.complex128) @ B.to(torch.complex128)
    assert any(name.endswith("_kernel") for name in counter.operations)
    assert (found - expected).norm() <= 4 * EPS * expected.norm()


@both_dtypes
def test_an_optimizer_takes_its_products_on_tensor_cores(tensor_cores, monkeypatch, dtype):
    monkeypatch.setattr("torch_skewexp._backends.triton.backend._LEAST_FOR_PRODUCTS", 2)
    weight = nn.Parameter(torch.linalg.qr(torch.randn(40, 5, dtype=dtype)).Q.to(tensor_cores))
    optimizer = se.OrthogonalAdam([weight], lr=0.05)
    for _ in range(3):
        weight.grad = torch.randn_like(weight)
        cost(optimizer.step)
        assert defect(weight) <= 4 * EPS
