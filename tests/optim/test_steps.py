"""Where a step leads, and that the weights stay orthogonal."""

import math

import pytest
import torch
from counting import counting
from optimizer_programs import OPTIMIZERS, orthonormal, random_step
from oracles import C128, F64, close, defect, with_angles, with_norm
from step_oracle import Oracle, contract
from torch import nn

import torch_skewexp as se

SHAPES = [(1, 1), (2, 2), (3, 3), (4, 4), (7, 7), (40, 40), (90, 90)]
SHAPES += [(2, 1), (1, 50), (5, 4), (9, 5), (4, 70), (300, 33), (60, 70)]


def check_one_step(shape, dtype, device, lr):
    weight = orthonormal(*shape, dtype=dtype, device=device)
    oracle = Oracle("sgd", weight)
    random_step(se.OrthogonalSGD([weight], lr), scale=1 / math.sqrt(max(shape)))
    norm = oracle.step(weight.grad, lr)
    # The projected gradient is rounded relative to the whole one, whose norm is about lr.
    bound = 10 * torch.finfo(dtype).eps * (math.sqrt(max(shape)) + max(norm, lr))
    assert oracle.error(weight) <= bound and defect(weight) <= contract(weight)


@pytest.mark.parametrize("lr", [1e-6, 0.01, 0.2, 1, 2, 3, 6, 40, 3000])
def test_a_step_of_any_length_is_the_geodesic(any_kernel, dtype, lr):
    for shape in SHAPES:
        check_one_step(shape, dtype, any_kernel, lr)


@pytest.mark.parametrize("lr", [1e-6, 0.2, 2, 40])
def test_a_complex_step_is_the_geodesic(device, complex_dtype, lr):
    for shape in SHAPES:
        check_one_step(shape, complex_dtype, device, lr)


def test_a_long_step_on_the_emulated_kernels_is_the_geodesic(emulated):
    for shape in [(3, 3), (9, 9), (20, 3)]:
        check_one_step(shape, F64, "cpu", 40)


@pytest.mark.parametrize("dtype", [F64, C128], ids=["float64", "complex128"])
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_the_moments_are_those_of_the_projected_gradient(device, name, dtype):
    shapes = [(2, 6, 6), (2, 6, 6), (3, 11, 4), (1, 4, 11), (2, 3, 3)]
    weights = [orthonormal(*shape, dtype=dtype, device=device) for shape in shapes]
    oracles = [[Oracle(name, W) for W in weight] for weight in weights]
    optimizer = OPTIMIZERS[name](weights, lr=0.05)
    for _ in range(18):
        random_step(optimizer)
        for weight, row in zip(weights, oracles, strict=True):
            for W, G, oracle in zip(weight, weight.grad, row, strict=True):
                oracle.step(G, 0.05)
                assert oracle.error(W) < 1e-11


@pytest.mark.parametrize("lr", [1e8, 1e25])
def test_an_absurd_step_leaves_the_weight_orthogonal(device, dtype, lr):
    weights = [orthonormal(*shape, dtype=dtype, device=device) for shape in SHAPES]
    random_step(se.OrthogonalSGD(weights, lr))
    assert all(defect(weight) <= contract(weight) for weight in weights)


@pytest.mark.parametrize("length", [0.5, 3, 1e3, 1e7])
def test_momentum_that_points_off_the_manifold_does_not_move_the_weight_off_it(device, length):
    weight = orthonormal(30, 2, dtype=torch.float32, device=device)
    optimizer = se.OrthogonalSGD([weight], lr=1, momentum=1)
    random_step(optimizer, 0)
    optimizer.state[weight]["momentum_buffer"].copy_(length * weight.detach())
    for _ in range(3):
        random_step(optimizer, 0)
        assert defect(weight) <= contract(weight)


def worst_defect(optimizer, steps, set_gradients):
    """The largest defect at any step, as a share of the contract."""
    weights, history = optimizer.param_groups[0]["params"], []
    for _ in range(steps):
        set_gradients()
        optimizer.step()
        history.append([weight.detach().clone() for weight in weights])
    paths = zip(*history, strict=True)
    return max(defect(torch.stack(path)) / contract(path[0]) for path in paths)


@pytest.mark.parametrize("shape", [(2, 2), (3, 3), (8, 8), (24, 24), (130, 130), (2, 1), (400, 3)])
def test_rounding_that_repeats_at_each_step_stays_within_the_contract(device, dtype, shape):
    """Each matrix starts on the axes, and keeps turning at its own speed in the same planes."""
    n, k = shape
    speeds = torch.cat([10 ** torch.arange(-5, -1, 0.5), 0.1 * 1.3 ** torch.arange(15)])
    spins = torch.stack([with_angles([1], n, False), with_angles([1] * n, n, False)])
    if n > k:
        spins = spins.roll((k - 1, k - 1), (-2, -1))
    spins = (speeds[:, None, None, None] * spins).to(device, dtype)
    for spin in spins:
        weight = nn.Parameter(torch.eye(n, k, dtype=dtype, device=device).repeat(2, 1, 1))

        def set_gradient(weight=weight, spin=spin):
            weight.grad = spin @ weight.detach()

        assert worst_defect(se.OrthogonalSGD([weight], lr=1), 17, set_gradient) <= 1


@pytest.mark.parametrize("length", [-0.3, 0.3])
def test_momentum_along_the_weight_does_not_multiply_the_drift(device, dtype, length):
    weight = orthonormal(200, 3, dtype=dtype, device=device)
    optimizer = se.OrthogonalSGD([weight], lr=1, momentum=1)
    random_step(optimizer, 1e-3)
    optimizer.state[weight]["momentum_buffer"] += length * weight.detach()
    assert worst_defect(optimizer, 32, lambda: weight.grad.normal_(0, 1e-3)) <= 1


def procrustes_loss(name, shape, steps, lr):
    torch.manual_seed(1)
    weight, scales = orthonormal(*shape), torch.logspace(-1.5, 0, shape[1], dtype=F64)
    target = se.expm(with_angles([1] * shape[0], shape[0])) @ weight.detach()
    optimizer = OPTIMIZERS[name]([weight], lr=lr)
    for _ in range(steps):
        optimizer.zero_grad()
        loss = ((weight - target) * scales).square().sum()
        loss.backward()
        optimizer.step()
    return loss.item()


@pytest.mark.parametrize("shape", [(12, 12), (30, 6)])
@pytest.mark.parametrize("name", ["momentum", "nesterov"])
def test_momentum_beats_plain_descent_at_its_best_rate(name, shape):
    best = {
        kind: min(procrustes_loss(kind, shape, 150, lr) for lr in (0.25, 0.5, 1, 2))
        for kind in ("sgd", name)
    }
    assert best[name] < best["sgd"] / 5


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
@pytest.mark.parametrize("shape", [(6, 6), (3, 20)])
def test_small_steps_add_up_in_half_precision(device, shape, dtype):
    """One step is a hundredth of bfloat16's spacing."""
    weight = orthonormal(*shape, dtype=dtype, device=device)
    twin, start = nn.Parameter(weight.detach().float()), weight.detach().float()
    optimizer, gradient = se.OrthogonalAdam([weight, twin], lr=2e-5), torch.randn_like(weight)
    for _ in range(500):
        weight.grad, twin.grad = gradient, gradient.float()
        optimizer.step()
    assert (twin - start).abs().max() > 0.008
    close(optimizer.state[weight]["master"], twin.detach(), 1e-6)
    assert torch.equal(weight, optimizer.state[weight]["master"].to(dtype))


def test_a_half_precision_weight_that_someone_else_wrote_wins(device):
    weight = orthonormal(9, 9, dtype=torch.bfloat16, device=device)
    optimizer = se.OrthogonalAdam([weight], lr=1e-5)
    random_step(optimizer)
    weight.data.copy_(written := orthonormal(9, 9))
    for _ in range(32):
        random_step(optimizer)
    close(weight.double(), written, 0.01)
    assert defect(master := optimizer.state[weight]["master"]) <= contract(master)


@pytest.mark.parametrize("poison", [math.nan, math.inf])
@pytest.mark.parametrize("shape", [(3, 3), (8, 8), (70, 70), (20, 4), (5, 6)])
@pytest.mark.parametrize("name", ["sgd", "adam", "muon"])
def test_a_bad_gradient_spoils_only_its_own_matrix(device, name, shape, poison):
    results = []
    for bad in (0, poison):
        torch.manual_seed(0)
        weights = [orthonormal(3, *shape, device=device) for _ in range(2)]
        optimizer = OPTIMIZERS[name](weights, lr=0.01)
        for weight in weights:
            weight.grad = torch.randn_like(weight)
        weights[0].grad[1, 0, 1] += bad
        optimizer.step()
        random_step(optimizer)
        results.append(torch.cat(weights).detach())
    assert results[1][1].isnan().all()
    close(results[1][[0, 2, 3, 4, 5]], results[0][[0, 2, 3, 4, 5]], 1e-14)


@pytest.mark.parametrize("shape", [(8, 2, 2, 2), (4, 3, 3, 3), (30, 2, 3, 3)])
@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
def test_flatten_makes_a_kernel_one_matrix(device, shape, layout):
    kernel = nn.init.orthogonal_(torch.empty(shape, dtype=F64, device=device))
    kernel = nn.Parameter(kernel.to(memory_format=layout))
    matrix, strides = nn.Parameter(kernel.detach().flatten(1).clone()), kernel.stride()
    optimizer = se.OrthogonalAdam([{"params": kernel, "flatten": True}, {"params": matrix}], 0.1)
    for _ in range(3):
        kernel.grad = torch.randn_like(kernel)
        matrix.grad = kernel.grad.flatten(1)
        optimizer.step()
    close(kernel.flatten(1), matrix, 1e-13)
    assert kernel.stride() == strides and defect(matrix) <= contract(matrix)


def test_autocast_and_low_precision_products_do_not_reach_a_step(device):
    weights = [orthonormal(*shape, dtype=torch.float32, device=device) for shape in SHAPES]
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast(device.type, torch.bfloat16):
            for lr in (0.1, 100):
                random_step(se.OrthogonalAdam(weights, lr))
    finally:
        torch.set_float32_matmul_precision("highest")
    assert all(defect(weight) <= contract(weight) for weight in weights)


def mixed_weights():
    shapes = [(8, 8), (8, 8), (100, 100), (90, 4), (5, 7), (2, 3, 3)]
    weights = [orthonormal(*shape, dtype=torch.float32) for shape in shapes]
    return [*weights, orthonormal(6, 6, dtype=torch.bfloat16), orthonormal(9, 2, dtype=C128)]


@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.parametrize(("lr", "max_norm"), [(0.01, None), (3, None), (0.01, 1), (0.5, 200)])
def test_all_weights_share_one_host_sync_or_need_none(name, lr, max_norm):
    results = []
    for backend in (se.use_backend("native"), se.use_backend("matmul", max_norm=max_norm)):
        torch.manual_seed(0)
        weights = mixed_weights()
        optimizer = OPTIMIZERS[name]([{"params": weights[:3]}, {"params": weights[3:]}], lr=lr)
        with backend:
            random_step(optimizer, 0)
            with counting(on_host=[state["step"] for state in optimizer.state.values()]) as counter:
                random_step(optimizer)
        results.append(weights[:-2])
    assert counter.host_syncs == (1 if max_norm is None and name != "muon" else 0)
    close(*results, 2e-3 if lr > 0.1 else 1e-5)


@pytest.mark.parametrize("shape", [(9, 9), (30, 3)])
@pytest.mark.parametrize("max_norm", [0.1, 20])
def test_a_step_beyond_max_norm_is_right_or_nan(shape, max_norm):
    weight = orthonormal(12, *shape)
    oracles = [Oracle("sgd", W) for W in weight]
    lengths = max_norm * 0.5 * 1.5 ** torch.arange(12.0)
    weight.grad = torch.randn_like(weight)
    weight.grad *= (lengths / torch.linalg.matrix_norm(weight.grad, 2))[:, None, None]
    with se.use_backend("matmul", max_norm=max_norm):
        se.OrthogonalSGD([weight], lr=1).step()
    for W, G, oracle in zip(weight, weight.grad, oracles, strict=True):
        norm = oracle.step(G, 1)
        assert oracle.error(W) < 1e-12 or (norm > max_norm and W.isnan().all())
    assert weight[-1].isnan().all()


def test_a_step_just_within_max_norm_is_right():
    """The generator of a tall step is longer than the step. Up to 4, it needs no QR."""
    for shape, max_norm in [((16, 4), 8), ((64, 16), 4)]:
        weight = orthonormal(*shape)
        oracle, optimizer = Oracle("sgd", weight), se.OrthogonalSGD([weight], lr=1)
        G = torch.randn_like(weight)
        G = G - weight.detach() @ (weight.detach().T @ G + G.T @ weight.detach()) / 2
        with se.use_backend("matmul", max_norm=max_norm):
            random_step(optimizer, 0)
            weight.grad = with_norm(G, 0.9875 * max_norm)
            with counting() as counter:
                optimizer.step()
        oracle.step(weight.grad, 1)
        assert oracle.error(weight) < 1e-12
        assert max_norm > 4 or "linalg_qr" not in counter.operations


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_subnormal_gradient_beside_a_large_one_takes_a_finite_step(device, name):
    weights = [orthonormal(8, 3, dtype=torch.complex64, device=device) for _ in range(2)]
    start = weights[0].detach().clone()
    for weight, scale in zip(weights, (1e-41, 10), strict=True):
        weight.grad = scale * torch.randn_like(weight)
    OPTIMIZERS[name](weights, lr=1).step()
    assert all(defect(weight) <= contract(weight) for weight in weights)
    if name != "muon":  # Its steps have one length for any gradient.
        close(weights[0], start, 1e-6)


@pytest.mark.parametrize("name", ["adam", "muon"])
@pytest.mark.parametrize("shape", [(8, 16, 16), (1, 150, 150), (1, 3000, 8), (1, 900, 70)])
def test_copies_agree_bit_for_bit_on_any_number_of_threads(name, shape):
    """Otherwise the replicas under DDP would drift apart."""
    threads, results = torch.get_num_threads(), []
    try:
        for count in (1, 2, 3):
            torch.set_num_threads(1), torch.manual_seed(0)
            weights = [nn.Parameter(W) for W in orthonormal(*shape, dtype=torch.float32).detach()]
            optimizer = OPTIMIZERS[name](weights, lr=0.05)
            torch.set_num_threads(count)
            for _ in range(17):
                random_step(optimizer)
            results.append(weights)
    finally:
        torch.set_num_threads(threads)
    close(results[1:], results[:-1], 0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_many_weights_step_in_stacks_of_a_capped_size(dtype):
    weights = [nn.Parameter(torch.eye(128, dtype=dtype)) for _ in range(256)]
    optimizer = se.OrthogonalAdam(weights)
    with se.use_backend("matmul"), counting() as counter:
        random_step(optimizer)
    assert counter.largest <= 256 * 128 * 128 / 8
