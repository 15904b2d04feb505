"""`blocks`, `gain`, `keep_gram` and `max_angle`, alone and together."""

import copy

import pytest
import torch
from optimizer_programs import OPTIMIZERS, orthonormal, random_step
from oracles import C128, F64, close, defect
from step_oracle import Oracle, contract
from torch import nn
from torch.linalg import matrix_norm, svdvals

import torch_skewexp as se

RULES = ["momentum", "adam", "muon"]
# Each has the shape of a weight, and the keys of its group.
LAYOUTS = [
    ((6, 6), {}),
    ((3, 10), {}),
    ((12, 4), {"blocks": 3}),
    ((8, 9), {"blocks": 4}),
    ((4, 12), {"blocks": 3, "blocks_dim": 1}),
    ((2, 9, 4), {"blocks": 2, "blocks_dim": 1}),
    ((2, 10, 3), {"blocks": 2}),
    ((6, 2, 2, 2), {"blocks": 2, "flatten": True}),
]


def matrices(tensor, group):
    whole = tensor.detach().flatten(1)[None] if group.get("flatten") else tensor.detach()
    pieces = whole.chunk(group.get("blocks", 1), group.get("blocks_dim", 0) - 2)
    return [M for piece in pieces for M in piece.reshape(-1, *piece.shape[-2:])]


def groups_of(dtype, device, **options):
    weights = [nn.Parameter(torch.randn(shape, dtype=dtype).to(device)) for shape, _ in LAYOUTS]
    pairs = zip(weights, LAYOUTS, strict=True)
    return se.orthogonalize_([{"params": [W], **keys, **options} for W, (_, keys) in pairs])


@pytest.mark.parametrize("options", [{}, {"gain": 2.5}, {"keep_gram": True}], ids=str)
@pytest.mark.parametrize("dtype", [F64, C128], ids=["float64", "complex128"])
@pytest.mark.parametrize("name", RULES)
def test_each_block_moves_its_frame_and_keeps_its_scale(device, name, dtype, options):
    optimizer = OPTIMIZERS[name](groups := groups_of(dtype, device, **options), lr=0.02)
    oracles = [[Oracle(name, M, True) for M in matrices(*g["params"], g)] for g in groups]
    for _ in range(4):
        random_step(optimizer)
        for group, row in zip(groups, oracles, strict=True):
            (weight,) = group["params"]
            blocks = zip(matrices(weight, group), matrices(weight.grad, group), row, strict=True)
            for M, G, oracle in blocks:
                oracle.step(G, 0.02)
                assert oracle.error(M) < 1e-10


@pytest.mark.parametrize("options", [{"gain": 2.5}, {"keep_gram": True}], ids=str)
@pytest.mark.parametrize("name", RULES)
def test_in_half_precision_the_float32_copy_steps_as_a_float32_weight(device, name, options):
    halves = groups_of(torch.bfloat16, device, max_angle=0.01, **options)
    fulls = [g | {"params": [nn.Parameter(g["params"][0].detach().float())]} for g in halves]
    first, second = OPTIMIZERS[name](halves, lr=0.02), OPTIMIZERS[name](fulls, lr=0.02)
    pairs = [(*half["params"], *full["params"]) for half, full in zip(halves, fulls, strict=True)]
    for _ in range(4):
        random_step(first)
        for half, full in pairs:
            full.grad = half.grad.float()
        second.step()
    for half, full in pairs:
        close(master := first.state[half]["master"], full.detach(), 1e-5)
        assert torch.equal(half, master.bfloat16())


@pytest.mark.parametrize("name", RULES)
@pytest.mark.parametrize("scale", [1e-12, 1, 1e6])
def test_keep_gram_takes_a_weight_of_any_rank_and_scale(device, name, scale):
    starts = [torch.randn(9, 2) @ torch.randn(2, 6), torch.zeros(5, 5), torch.ones(4, 7)]
    starts.append(orthonormal(8, 8).detach().float() * torch.logspace(0, -12, 8))
    weights = [nn.Parameter(scale * X.to(device)) for X in starts]
    optimizer = OPTIMIZERS[name](weights, lr=0.1, keep_gram=True)
    for _ in range(20):
        random_step(optimizer, 1 / scale)
    for weight, X in zip(weights, starts, strict=True):
        found = weight.detach().cpu().double() / scale
        close(svdvals(found), svdvals(X.double()), 1e-6 * matrix_norm(X, 2))
        assert matrix_norm(found - X) >= 0.01 * matrix_norm(X)


def test_keep_gram_changes_no_weight_while_the_rate_is_zero(device):
    weights = [group["params"][0] for group in groups_of(F64, device, keep_gram=True)]
    before = copy.deepcopy(weights)
    random_step(se.OrthogonalMuon(weights, lr=0, keep_gram=True))
    close(weights, before, 0)


def largest_angles(before, after):
    """Of the shortest geodesic between square matrices, from their eigenvalues."""
    return torch.linalg.eigvals((before.mH @ after.detach()).cpu()).angle().abs().amax(-1)


@pytest.mark.parametrize("name", RULES)
@pytest.mark.parametrize("dtype", [F64, C128], ids=["float64", "complex128"])
@pytest.mark.parametrize("n", [2, 5, 40])
def test_max_angle_caps_each_matrix_closely_and_leaves_a_short_step_alone(device, name, dtype, n):
    weight = orthonormal(5, n, n, dtype=dtype, device=device)
    start, free = weight.detach().clone(), copy.deepcopy(weight)
    scales = torch.tensor([1e-9, 1e-7, 10, 1e4, 1e100], dtype=F64, device=device)
    weight.grad = free.grad = scales[:, None, None] * torch.randn_like(weight)
    OPTIMIZERS[name]([weight], lr=1, max_angle=0.1).step()
    OPTIMIZERS[name]([free], lr=1).step()
    angles = largest_angles(start, weight)
    assert angles.max() <= 0.1 and angles[2:].min() >= 0.05
    if name != "muon":
        close(weight[:2], free[:2], 1e-14)


@pytest.mark.parametrize("shape", [(9, 1), (9, 4), (3, 30)])
def test_max_angle_shortens_a_tall_step_along_its_geodesic_on_every_backend(shape):
    start, G, results = orthonormal(*shape), torch.randn(shape, dtype=F64), []
    for backend in ("native", "linalg", "matmul"):
        results.append(weight := copy.deepcopy(start))
        weight.grad = G
        with se.use_backend(backend):
            se.OrthogonalSGD([weight], lr=5, max_angle=0.3).step()
    close(results[1:], results[:-1], 1e-14)
    low, high, distance = 0, 0.5, matrix_norm(weight - start).item()
    for _ in range(50):  # This finds the rate that goes as far.
        oracle, rate = Oracle("sgd", start), (low + high) / 2
        angle = oracle.step(G, rate)
        is_short = matrix_norm(torch.tensor(oracle.W - oracle.tall(start))) < distance
        low, high = (rate, high) if is_short else (low, rate)
    assert oracle.error(weight) < 1e-12 and 0.2 < angle <= 0.3


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_muon_turns_every_plane_by_about_its_rate(device, scale):
    weight = orthonormal(20, 20, dtype=torch.float32, device=device)
    start = weight.detach().clone()
    random_step(se.OrthogonalMuon([weight], lr=0.1), scale)
    angles = torch.linalg.eigvals((start.mT @ weight.detach()).cpu()).angle().abs()
    assert angles.min() > 0.06 and angles.max() < 0.125 and defect(weight) <= contract(weight)


def test_blocks_that_do_not_divide_and_a_gain_under_keep_gram_are_refused():
    with pytest.raises(ValueError, match="does not divide the 7 rows"):
        random_step(se.OrthogonalSGD([orthonormal(7, 2)], blocks=2))
    with pytest.raises(ValueError, match="does not divide the 2 columns"):
        random_step(se.OrthogonalSGD([orthonormal(6, 2)], blocks=3, blocks_dim=1))
    with pytest.raises(ValueError, match="takes no gain"):
        se.OrthogonalSGD([orthonormal(7, 2)], gain=2, keep_gram=True)
