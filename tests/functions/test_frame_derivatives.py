"""The derivatives of the maps of frames and subspaces, at equal frames too."""

import math
from functools import partial

import pytest
import torch
from derivative_checks import thorough_gradcheck, transforms
from frame_oracles import BETAS, cluster, end_of_geodesic, frames, velocities
from oracles import C128, F64, close, skew
from torch import func
from torch.autograd import gradcheck, gradgradcheck

from torch_skewexp import grassmann, polar, stiefel

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
GEOMETRIES = [*BETAS, "grassmann"]


def function(geometry, name):
    if geometry == "grassmann":
        return getattr(grassmann, name)
    return partial(getattr(stiefel, name), metric=geometry)


@pytest.mark.parametrize("spread", [0, 0.8], ids=["equal", "apart"])
@pytest.mark.parametrize(
    ("size", "dtype"), [((7, 2), F64), ((4, 3), F64), ((3, 3), F64), ((5, 2), C128)], ids=str
)
@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_gradcheck_on_all(geometry, size, dtype, spread):
    Ws = cluster(3, 2, *size, spread=spread, dtype=dtype)
    W, Y, t = Ws[0, 0], Ws[1], torch.tensor([0.3, 0.9], dtype=F64)
    thorough_gradcheck(function(geometry, "exp"), W, Y - W)
    thorough_gradcheck(function(geometry, "log"), W.mT, Y.mT)
    thorough_gradcheck(function(geometry, "interpolate"), W, Y, t, second=size == (7, 2))
    # A distance of zero has no second derivative.
    thorough_gradcheck(function(geometry, "distance"), Ws[0], Y, second=spread > 0)
    inputs = Ws.requires_grad_(), torch.rand(3, dtype=F64).add(0.5).requires_grad_()
    assert gradcheck(function(geometry, "mean"), inputs, fast_mode=True)


@pytest.mark.parametrize("spread", [0, 0.5], ids=["equal", "apart"])
@pytest.mark.parametrize("geometry", ["canonical", "grassmann"])
def test_a_mean_has_second_derivatives(geometry, spread):
    inputs = cluster(3, 4, 2, spread=spread), torch.tensor([1, 2, 2], dtype=F64)
    inputs = [tensor.requires_grad_() for tensor in inputs]
    assert gradgradcheck(function(geometry, "mean"), inputs, fast_mode=True)


@pytest.mark.parametrize("metric", BETAS)
def test_every_transform_of_log_after_exp_is_that_of_a_projection(device, metric):
    def round_trip(X):
        W = start(X)
        return stiefel.log(W, stiefel.exp(W, X[1], metric=metric), metric=metric)

    def projection(X):
        W = start(X)
        return X[1] - W @ (W.mT @ X[1] - skew(W.mT @ X[1]))

    def start(X):
        return stiefel.exp(base, X[0])

    base, X = frames(4, 2).to(device), 0.5 * torch.randn(2, 4, 2, dtype=F64).to(device)
    close(transforms(round_trip, X), transforms(projection, X), 1e-9)


@pytest.mark.parametrize("metric", BETAS)
@pytest.mark.parametrize("dtype", [F64, C128], ids=str)
def test_third_derivatives_in_any_order_of_modes(metric, dtype):
    Ws, steps = cluster(2, 5, 2, dtype=dtype), torch.randn(2, 5, 2, dtype=dtype)

    def along_a_line(t):
        return stiefel.log(*polar(Ws + t * steps), metric=metric).sin().real.sum()

    second, t = func.grad(func.grad(along_a_line)), torch.zeros((), dtype=F64)
    expected = (second(t + 1e-5) - second(t - 1e-5)) / 2e-5
    for outer, middle, inner in ["rrr", "fff", "rfr", "frf"]:
        f = along_a_line
        for mode in (inner, middle, outer):
            f = func.grad(f) if mode == "r" else partial(slope, f)
        close(f(t), expected, 1e-6 * expected.abs())


def slope(f, t):
    return func.jvp(f, (t,), (torch.ones_like(t),))[1]


@pytest.mark.parametrize("metric", BETAS)
def test_the_gradient_of_a_long_geodesic_at_any_scale(device, metric):
    W = frames(3, 9, 3)
    V = velocities(W, 1.3 * math.pi, metric)
    W, Y, V = (M.to(device) for M in (W, end_of_geodesic(W, V, metric), V))
    log = partial(stiefel.log, near=V, metric=metric)
    thorough_gradcheck(log, W, Y, second=False)
    pull_back, G = func.vjp(log, W, Y)[1], torch.randn_like(W)
    for scale in (1e-200, 1e200):
        close([gradient / scale for gradient in pull_back(scale * G)], list(pull_back(G)), 1e-9)


def test_the_gradient_on_the_cut_locus_warns():
    W = frames(5, 1)
    V = stiefel.log(W, (Y := -W).requires_grad_())
    with pytest.warns(UserWarning, match="conjugate point"):
        torch.autograd.grad(V, Y, torch.randn_like(V))


@pytest.mark.parametrize("geometry", ["canonical", "grassmann"])
def test_a_mean_under_vmap_and_jacrev_and_in_compiled_code(geometry):
    Ws, mean = cluster(3, 2, 4, 2), function(geometry, "mean")
    close(func.vmap(mean, 1)(Ws), mean(Ws), 1e-13)
    close(func.jacrev(mean)(Ws[:, 0]), torch.autograd.functional.jacobian(mean, Ws[:, 0]), 1e-12)
    torch.compiler.reset()
    close(torch.compile(lambda Ws: 2 * mean(Ws), backend="aot_eager")(Ws), 2 * mean(Ws), 0)
    with pytest.raises(NotImplementedError, match="use reverse mode"):
        func.jvp(mean, (Ws,), (Ws,))


@pytest.mark.parametrize("size", [(6, 2), (3, 3)], ids=str)
def test_the_others_compile_whole(default_device, size):
    def everything(W, Y):
        middle = stiefel.interpolate(W, Y, 0.5, metric="euclidean")
        return grassmann.exp(W, grassmann.log(W, middle)).sin().sum() + stiefel.distance(W, Y)

    torch.compiler.reset()
    with torch.device("cpu"):
        Ws = cluster(2, *size)
    Ws = [W.to(default_device, copy=True).requires_grad_() for W in Ws]
    compiled = torch.compile(everything, fullgraph=True, backend="aot_eager")
    close(*(torch.autograd.grad(f(*Ws), Ws) for f in (compiled, everything)), 1e-12)
