"""Averages of models whose layers are rebased meanwhile."""

import copy
import pickle

import pytest
import torch
from counting import counting
from layer_kinds import build, layer_defect, moved, output, weights
from oracles import close, defect, with_angles
from torch import nn
from torch.optim.swa_utils import AveragedModel, get_ema_avg_fn, get_ema_multi_avg_fn

import torch_skewexp as se

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def bases(layer):
    return [buffer for buffer in layer.buffers() if buffer.dim() > 0]


def polar(W):
    U, _, Vh = torch.linalg.svd(W, full_matrices=False)
    return U @ Vh


def ema_run(layer, turn, steps=150, decay=0.95, use_buffers=True):
    """Yields an average of the model and one of its weights, while it follows a rotation."""
    optimizer = torch.optim.Adam(layer.parameters(), lr=0.02)
    se.auto_rebase(layer, optimizer)
    ema = AveragedModel(layer, multi_avg_fn=get_ema_multi_avg_fn(decay), use_buffers=use_buffers)
    start = mean = layer.weight.detach()
    for step in range(steps):
        ema.update_parameters(layer)
        mean = mean.lerp(layer.weight.detach(), 1 - decay)
        yield ema.module, mean
        optimizer.zero_grad()
        (layer.weight - se.expm(step / steps * turn) @ start).abs().square().sum().backward()
        optimizer.step()


@pytest.mark.parametrize("n", [4, 16])
@pytest.mark.parametrize("kind", [torch.float32, torch.float64, torch.complex64])
def test_an_average_of_a_square_layer_is_near_the_average_of_its_weights(device, n, kind):
    layer, least = se.orthogonal(nn.Linear(n, n, dtype=kind, device=device)), 1
    turn = with_angles(torch.linspace(3, 4, n // 2), n).to(device, kind)
    for average, mean in ema_run(layer, turn):
        (base,) = bases(average)
        before, W = base.clone(), average.weight
        assert defect(W) < 2e-5 and (W - polar(mean)).norm() < 0.15 * W.norm()
        assert torch.equal(base, before)
        least = min(least, torch.linalg.svdvals(base)[-1])
    assert least < 0.7  # the averaged base was far from orthogonal


@pytest.mark.parametrize("shape", [(3, 3), (2, 9), (5, 8), (8, 8)], ids=str)
@pytest.mark.parametrize("use_buffers", [False, True])
def test_every_other_average_is_near_too(shape, use_buffers):
    layer = se.orthogonal(nn.Linear(*shape))
    turn, start = with_angles([6, 5, 4, 3], shape[1]).float(), bases(layer)[0].clone()
    for average, mean in ema_run(layer, turn, 300, use_buffers=use_buffers):
        W = average.weight
        assert defect(W) < 2e-5 and (W - polar(mean)).norm() < 0.15 * W.norm()
    assert not torch.equal(bases(layer)[0], start)
    assert all(v == 1 for key, v in average.state_dict().items() if key.endswith("format"))


def halfway(kind, size=0.1):
    """The average of a layer before and after a rebase, and the layer."""
    layer = moved(build(kind), size)
    average = copy.deepcopy(layer)
    se.rebase(layer)
    for mine, other in zip(average.state_dict().values(), layer.state_dict().values(), strict=True):
        if mine.dim() > 0:
            mine.lerp_(other, 0.5)
    return average, layer


@pytest.mark.parametrize("kind", ["square", "unitary", "packed"])
def test_an_average_is_saved_compiled_rebased_and_merged(kind):
    average, layer = halfway(kind)
    expected = output(average, kind)
    assert layer_defect(average, kind) < 1e-5 < 1e-3 < defect(bases(average)[0])
    close(weights(average), weights(layer), 1e-3)
    layer.load_state_dict(average.state_dict())
    layer.compile(fullgraph=True, backend="aot_eager")
    close(output(layer, kind), expected, 1e-5)
    close(output(se.merge(copy.deepcopy(average)), kind), expected, 1e-5)
    se.rebase(average)
    close(output(average, kind), expected, 1e-5)
    assert defect(bases(average)[0]) < 1e-5


def test_an_average_that_goes_on_through_data():
    average, layer = halfway("square")
    assert defect(average.weight) < 1e-5
    for mine, other in zip(average.state_dict().values(), layer.state_dict().values(), strict=True):
        mine.data.copy_(other)
    close(average.weight, layer.weight, 1e-6)


@pytest.mark.parametrize("kind", ["square", "thin", "unitary", "columns", "lstm", "strided"])
@pytest.mark.parametrize("rule", [None, get_ema_avg_fn(0.5)], ids=["equal weights", "avg_fn"])
def test_the_default_averaged_model_across_a_rebase(kind, rule):
    layer = moved(build(kind))
    first, average = weights(layer), pickle.loads(pickle.dumps(AveragedModel(layer)))
    average.avg_fn = rule
    average.update_parameters(layer)
    se.rebase(layer)
    average.update_parameters(moved(layer, 0.02))
    halfway = {name: (first[name] + W) / 2 for name, W in weights(layer).items()}
    close(weights(average.module), halfway, 4e-3)
    assert layer_defect(average.module, kind) < 1e-5


@pytest.mark.parametrize("kind", ["thin", "strided"])
def test_someone_elses_average_that_is_no_mean_is_refused(kind):
    average, _ = halfway(kind, 1.0)
    with pytest.raises(ValueError, match=r"(across a rebase|distant rotations).*AveragedModel"):
        output(average, kind)
    assert average.eval().state_dict()


@pytest.mark.parametrize("backend", ["auto", "matmul"])
@pytest.mark.parametrize("event", [nn.Module.eval, nn.Module.state_dict, se.merge])
def test_an_average_through_data_in_a_model_that_is_no_copy(backend, event):
    layer, average = moved(build("square"), 0.2), build("square")
    average.load_state_dict(layer.state_dict()), average.weight, se.rebase(layer)
    for mine, other in zip(
        [*average.parameters(), *bases(average)], [*layer.parameters(), *bases(layer)], strict=True
    ):
        mine.data.lerp_(other, 0.5)
    with se.use_backend(backend, max_norm=3):
        event(average)
        with counting() as counter:
            W = average.weight
    assert defect(W) < 2e-6 and (backend == "auto" or counter.host_syncs == 0)


@pytest.mark.parametrize("backend", ["auto", "matmul"])
@pytest.mark.parametrize("route", ["plain", "cached", "compiled"])
def test_an_average_that_moves_no_version_counter(backend, route):
    """As CUDA's `_foreach_lerp_` does. The backend "matmul" makes the choices of a GPU."""
    layer = moved(build("square"), 0.1)
    average, start, x = copy.deepcopy(layer), layer.weight.detach(), torch.eye(6)
    se.rebase(layer)
    if route == "compiled":
        average.compile(fullgraph=True, backend="aot_eager")
    is_cached = route == "cached" and backend == "matmul"
    with se.use_backend(backend), torch.no_grad(), se.cached(average if is_cached else layer):
        average(x)
        for mine, other in zip(
            average.state_dict().values(), layer.state_dict().values(), strict=True
        ):
            mine.data.lerp_(other, 0.5)
        W = (average(x) - average.bias).T
    assert defect(W) < 2e-6 < 1e-3 < defect(bases(average)[0])
    close(W, start, 1e-3)


def test_a_copy_is_projected_with_no_host_sync_until_it_is_trained():
    layer = copy.deepcopy(moved(build("square"), 0.1))
    with se.use_backend("matmul", max_norm=2):
        costs = []
        for _ in range(2):
            layer.weight.detach()
            with counting() as counter:
                W = layer.weight
            costs.append((counter.host_syncs, len(counter.operations)))
            W.sum().backward()
    assert costs[0][0] == costs[1][0] == 0 and costs[1][1] < costs[0][1] - 28
