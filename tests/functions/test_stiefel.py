"""The geodesics of frames, beside SciPy."""

import math

import pytest
import torch
from backend_choices import FORCED
from frame_oracles import BETAS, cluster, end_of_geodesic, frames, length, velocities
from oracles import C128, F64, close, defect, with_angles
from step_oracle import contract

import torch_skewexp as se
from torch_skewexp import stiefel
from torch_skewexp._ops import fixed_point, stiefel_newton
from torch_skewexp._switch import override

SIZES = [(7, 1), (3, 2), (4, 2), (5, 4), (6, 6), (12, 3), (10, 8), (64, 16)]
pytestmark = [pytest.mark.filterwarnings("error::UserWarning")]
both_metrics = pytest.mark.parametrize("metric", BETAS)
both_fields = pytest.mark.parametrize("dtype", [F64, C128], ids=["float64", "complex128"])


@both_metrics
@both_fields
@pytest.mark.parametrize("size", SIZES, ids=str)
def test_exp_is_scipys_and_log_inverts_it(device, size, dtype, metric):
    W = frames(12, *size, dtype=dtype)
    # A complex frame has shorter closed geodesics, in its phases.
    reach = 0.5 * math.pi if dtype.is_complex else 0.85 * math.pi
    sizes = reach * torch.tensor([0, 1e-12, 1e-6, 0.01, 0.2, 0.5, 0.7, 0.9, 1, 1, 1, 1], dtype=F64)
    V = velocities(W, sizes, metric)
    Y = end_of_geodesic(W, V, metric)
    W, V, Y = (M.to(device) for M in (W, V, Y))
    close(stiefel.exp(W, V, metric=metric), Y, 1e-13)
    close(stiefel.log(W, Y, metric=metric), V, 1e-12)
    close(stiefel.distance(W, Y, metric=metric), sizes, 1e-12)
    if size[0] > size[1]:
        close(stiefel.exp(W.mH, V.mH, metric=metric), Y.mH, 1e-13)
        close(stiefel.log(W.mT, Y.mT, metric=metric), V.mT, 1e-12)


@both_metrics
@pytest.mark.parametrize("size", [(9, 1), (5, 4), (6, 6), (30, 5)], ids=str)
def test_exp_ignores_what_is_not_tangent_and_stays_orthonormal(device, dtype, size, metric):
    W = frames(5, *size)
    V, S = velocities(W, 20, metric), torch.randn(5, size[1], size[1], dtype=F64)
    start = W.to(device, dtype)
    found = stiefel.exp(start, (V + W @ (S + S.mT)).to(start), metric=metric)
    close(found.double(), end_of_geodesic(W, V, metric), 20 * contract(start))
    for scale in (1e3, 1e8, 1e20):
        assert defect(stiefel.exp(start, scale * V.to(start), metric=metric)) <= contract(start)


@pytest.mark.filterwarnings("ignore:.*did not converge")
@both_metrics
@pytest.mark.parametrize(
    ("size", "dtype"), [((12, 3), F64), ((5, 4), F64), ((10, 8), F64), ((6, 2), C128)], ids=str
)
def test_log_joins_1000_random_pairs(size, dtype, metric):
    W, Y = frames(2, 1000, *size, dtype=dtype)
    V = stiefel.log(W, Y, metric=metric)
    is_joined = V.isfinite().all((-2, -1))
    assert is_joined.sum() >= (1000 if metric == "canonical" else 990)
    close(end_of_geodesic(W[is_joined], V[is_joined], metric), Y[is_joined], 1e-10)


@both_metrics
def test_single_and_half_precision(device, metric):
    W = frames(20, 12, 3)
    V = velocities(W, 0.5 * math.pi, metric)
    Y = end_of_geodesic(W, V, metric)
    for dtype, tolerance in [(torch.float32, 5e-6), (torch.float16, 4e-3), (torch.bfloat16, 3e-2)]:
        with torch.autocast(device.type, torch.bfloat16):
            found = stiefel.log(W.to(device, dtype), Y.to(device, dtype), metric=metric)
        assert found.dtype == dtype
        close(found.double(), V, tolerance)


@both_metrics
def test_frames_on_the_axes(device, metric):
    """These are ties between several geodesics, and the start of any iteration is singular."""
    W = torch.eye(6, 3, dtype=F64)
    signs = torch.tensor([[-1, 1, 1], [-1, -1, 1], [-1, -1, -1]])[:, None]
    Y = torch.cat([W * signs, torch.stack([W, W.flip(0), W.flip(1), W.roll(1, 1), W.roll(1, 0)])])
    V = stiefel.log(W.to(device), Y.to(device), metric=metric).cpu()
    close(end_of_geodesic(W, V, metric), Y, 1e-10)
    close(
        length(W, V, metric)[[0, 3, 4]] / math.pi, torch.tensor([1, 0, 0.75**0.5], dtype=F64), 1e-9
    )


@both_metrics
@pytest.mark.parametrize("size", [(5, 1), (12, 3), (5, 5)], ids=str)
def test_near_follows_a_geodesic_past_the_cut_locus(device, size, metric):
    W = frames(4, *size)
    unit, V = velocities(W, 1, metric), torch.zeros_like(W).to(device)
    for t in torch.linspace(0.1, 6.5, 17, dtype=F64):
        Y = end_of_geodesic(W, t * unit, metric).to(device)
        V = stiefel.log(W.to(device), Y, near=V + 0.4 * unit.to(device), metric=metric)
        close(V, t * unit, 1e-8)
    assert stiefel.distance(W.to(device), Y, metric=metric).max() < 6


@both_metrics
def test_near_gives_the_direction_where_the_end_has_none(device, metric):
    W = frames(9, 2)
    V = velocities(W[:, :1], 2 * math.pi, metric)
    V = V - W @ (W.T @ V)
    V = torch.cat([V * (2 * math.pi / V.norm()), 0 * V], 1).to(device)
    close(stiefel.log(W.to(device), W.to(device), near=0.97 * V, metric=metric), V, 1e-9)


@both_metrics
def test_interpolate_broadcasts_time_points_along_the_geodesic(device, metric):
    W = frames(9, 4).expand(3, 9, 4)
    V, t = velocities(W, 2, metric), torch.tensor([-0.5, 0, 0.3, 1, 2], dtype=F64)[:, None]
    Y = end_of_geodesic(W, V, metric).to(device)
    expected = end_of_geodesic(W, t[..., None, None] * V, metric)
    close(stiefel.interpolate(W[0].to(device), Y, t, metric=metric), expected, 1e-12)
    close(stiefel.interpolate(W[0].mT.to(device), Y.mT, 0.3, metric=metric), expected[2].mT, 1e-12)


@both_metrics
@both_fields
@pytest.mark.parametrize("size", [(5, 1), (4, 4), (9, 3)], ids=str)
def test_the_mean_of_opposite_velocities_is_their_start(device, size, dtype, metric):
    W, weights = frames(2, *size, dtype=dtype), torch.tensor([1, 2, 3, 4, 0], dtype=F64)
    V = velocities(W.expand(5, *W.shape), 0.8, metric)
    V[3] = -(weights[:3, None, None, None] * V[:3]).sum(0) / 4
    Ws = end_of_geodesic(W, V, metric).to(device)
    close(stiefel.mean(Ws, weights, metric=metric), W, 1e-12)
    close(stiefel.mean(Ws.transpose(0, 1), weights.expand(2, 5), dim=-3, metric=metric), W, 1e-12)


def test_the_mean_of_two_is_on_their_geodesic_and_of_one_is_itself(dtype):
    Ws = cluster(2, 3, 8, 2).to(dtype).mT
    close(stiefel.mean(Ws, [3, 1]), stiefel.interpolate(*Ws, 0.25), 10 * contract(Ws))
    close(stiefel.mean(Ws[:1]), Ws[0], contract(Ws))


@pytest.mark.parametrize("size", [(3, 1), (3, 3), (12, 3)], ids=str)
def test_even_random_frames_have_a_mean(dtype, size):
    Ws = frames(6, 20, *size)
    Ws = (Ws * Ws.det()[..., None, None] if size == (3, 3) else Ws).to(dtype)
    M = stiefel.mean(Ws)
    assert stiefel.log(M, Ws).mean(0).abs().max() <= 10 * contract(M) and defect(M) <= contract(M)


@both_metrics
def test_a_frame_that_has_drifted_stands_for_the_nearest(device, metric):
    Ws = cluster(2, 7, 3) + 1e-3 * torch.randn(2, 7, 3)
    U, _, Vh = torch.linalg.svd(Ws, full_matrices=False)
    V = stiefel.log(*Ws.to(device), metric=metric)
    close(end_of_geodesic((U @ Vh)[0], V.cpu(), metric), (U @ Vh)[1], 1e-13)


@both_metrics
@pytest.mark.parametrize("size", [(8, 3), (4, 4)], ids=str)
@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_nan_stays_in_its_own_matrix(device, size, metric, bad):
    Ws = cluster(2, 3, *size).to(device)
    calls = [stiefel.exp, stiefel.log, stiefel.distance]
    calls += [lambda W, Y, **k: stiefel.mean(torch.stack([W, Y]), **k)]
    for call in calls:
        for place in (0, 1):
            spoiled = Ws.clone()
            spoiled[place, 1, 0, 0] = bad
            found = call(*spoiled.requires_grad_(), metric=metric)
            close(found[::2], call(*Ws, metric=metric)[::2], 1e-12)
            (gradient,) = torch.autograd.grad(found, spoiled, torch.ones_like(found))
            assert found[1].isnan().all() and gradient[:, ::2].isfinite().all()


@pytest.mark.parametrize("any_kernel", FORCED, indirect=True)
@pytest.mark.parametrize("size", [(7, 1), (5, 3), (12, 3), (40, 9), (25, 16)], ids=str)
def test_the_library_leaves_no_iteration_to_python(any_kernel, monkeypatch, size):
    W = frames(11, *size)
    V = velocities(W, torch.linspace(0.01, 0.75 * math.pi, 11, dtype=F64), "canonical")
    Y, G = end_of_geodesic(W, V, "canonical").requires_grad_(), torch.randn_like(W)
    with se.use_backend("linalg"):
        (expected,) = torch.autograd.grad(stiefel.log(W, Y), Y, G)
    monkeypatch.setattr(stiefel_newton, "least_residual", None)
    monkeypatch.setattr(stiefel_newton, "within_radius", None)
    close(found := stiefel.log(W, Y), V, 1e-12)
    close(torch.autograd.grad(found, Y, G)[0], expected, 1e-11)


def test_what_has_not_converged_is_nan_and_is_counted(monkeypatch):
    Ws = cluster(3, 4, 9, 3)
    Ws[:, ::2] = Ws[0, ::2].clone()
    with monkeypatch.context() as patch, pytest.warns(UserWarning, match=r"2 of 4 log.*\(1,\)"):
        patch.setattr(stiefel_newton, "_MOST_STEPS", 1)
        with override({"native_stiefel": False}):
            V = stiefel.log(*Ws[:2])
    monkeypatch.setattr(fixed_point, "_MOST_STEPS", 2)
    with pytest.warns(UserWarning, match=r"2 of 4 means.*\(1,\)"):
        M = stiefel.mean(Ws)
    assert all(found[1::2].isnan().all() and found[::2].isfinite().all() for found in (V, M))


@pytest.mark.parametrize("shape", [(0, 5, 2), (2, 4, 0), (2, 0, 0)], ids=str)
def test_empty_input(device, shape):
    W = torch.empty(shape, device=device, requires_grad=True)
    for module in (stiefel, se.grassmann):
        results = [module.exp(W, W), module.log(W, W), module.interpolate(W, W, 0.5)]
        for found in (*results, module.mean(W[None])):
            assert torch.autograd.grad(found.sum(), W)[0].shape == found.shape == shape
        assert torch.equal(module.distance(W, W), torch.zeros(shape[:1], device=device))


def test_bad_input_is_named():
    W, eye = frames(2, 5, 2), torch.eye(3, dtype=F64)
    turned = se.expm(with_angles([1], 3))
    cases = [
        (lambda: stiefel.exp(2 * W, W), r"W is not orthonormal at batch index \(0,\).*polar\(W\)"),
        (lambda: stiefel.log(W, W * torch.tensor([1, 1.1])), "Y is not orthonormal"),
        (lambda: stiefel.log(eye, torch.stack([turned, -turned])), r"opposite det.*\(1,\)"),
        (lambda: stiefel.mean(torch.stack([turned, -turned])), "opposite determinants"),
        (lambda: stiefel.distance(W, W, metric="Euclidean"), 'choose "canonical"'),
        (lambda: stiefel.log(W, W.mT), r"Y must have shape \(\.\.\., 5, 2\)"),
        (lambda: stiefel.log(W, W, near=W[:, :4]), "near must have shape"),
        (lambda: stiefel.log(W, frames(3, 5, 2)), "do not broadcast"),
        (lambda: stiefel.log(W, W.float()), "Y has dtype"),
        (lambda: stiefel.exp(W[0, :, 0], W), "for a vector"),
        (lambda: stiefel.interpolate(W, W, 1j), "must be real"),
        (lambda: stiefel.mean(list(W)), "torch.stack"),
        (lambda: stiefel.mean(W, dim=-1), "not a batch axis"),
        (lambda: stiefel.mean(W, [1, 2, 3]), r"of shape \(2,\)"),
        (lambda: stiefel.mean(W, [2, -1]), "no negative"),
        (lambda: stiefel.mean(W, [0, 0]), "one positive"),
        (lambda: stiefel.mean(W[:0]), "one positive"),
    ]
    for call, message in cases:
        with pytest.raises((ValueError, TypeError), match=message):
            call()
