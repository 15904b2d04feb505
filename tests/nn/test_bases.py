"""Base points that someone else wrote: `to_empty`, loaders, casts and averages."""

import copy
import math
import warnings

import pytest
import torch
from counting import counting
from layer_kinds import WITH_A_BASE, build, layer_defect, moved, output, train, weights
from oracles import close, defect, with_angles
from torch import nn
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

import torch_skewexp as se
from torch_skewexp.nn import _base_validator

each_kind = pytest.mark.parametrize("kind", WITH_A_BASE)
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def bases(layer):
    return [buffer for buffer in layer.buffers() if buffer.dim() > 0]


def polar(W):
    U, _, Vh = torch.linalg.svd(W, full_matrices=False)
    return U @ Vh


@each_kind
def test_a_base_that_was_never_loaded(kind):
    with torch.device("meta"):
        layer = build(kind)
    layer.to_empty(device="cpu")
    with pytest.warns(UserWarning, match="base point.*never set.*Load a whole state dict"):
        assert all(W.isnan().any() for W in weights(layer).values())
    assert all(v == 1 for key, v in layer.state_dict().items() if key.endswith("format"))


def test_compiled_code_gives_nan_for_a_base_that_was_never_loaded():
    layer = build("square").to("meta").to_empty(device="cpu")
    assert torch.compile(layer, fullgraph=True, backend="eager")(torch.ones(6)).isnan().all()


def test_an_adapter_needs_only_its_weight_after_to_empty():
    source = build("adapter")
    layer = moved(copy.deepcopy(source)).to("meta").to_empty(device="cpu")
    layer.load_state_dict({"parametrizations.weight.original": source.weight}, strict=False)
    close(layer.weight, source.weight, 0)


WRITES = {
    "zeros": lambda B: B.zero_(),
    "noise": lambda B: B.normal_(),
    "inf": lambda B: B.fill_(math.inf),
    "doubled": lambda B: B.mul_(2),
    "data": lambda B: setattr(B, "data", 3 * B),
}


@each_kind
@pytest.mark.parametrize("write", WRITES)
def test_garbage_in_a_base_that_was_in_use(kind, write):
    layer = build(kind)
    state, expected = copy.deepcopy(layer.state_dict()), output(layer, kind)
    for base in bases(layer):
        WRITES[write](base)
    with pytest.warns(UserWarning, match="base point"):
        output(layer, kind)
    layer.load_state_dict(state)
    close(output(layer, kind), expected, 0)


@pytest.mark.parametrize("kind", ["square", "thin"])
def test_buffers_that_are_replaced_or_have_no_version(kind):
    layer, x = build(kind), torch.ones(6 if kind == "square" else 11)
    for _ in range(2):
        torch.func.functional_call(layer, {n: b.clone() for n, b in layer.named_buffers()}, x)
    with pytest.warns(UserWarning, match="base point"):
        torch.func.functional_call(layer, {n: 2 * b for n, b in layer.named_buffers()}, x)
    with torch.inference_mode():
        layer = build(kind)
        layer(x), bases(layer)[0].mul_(2)
        with pytest.warns(UserWarning, match="base point"):
            layer(x)


@each_kind
def test_a_sound_base_is_examined_once_for_each_write_by_others(kind, monkeypatch):
    calls, examine, layer = [], _base_validator.BaseValidator._examine, build(kind)
    monkeypatch.setattr(
        _base_validator.BaseValidator, "_examine", lambda *a: calls.append(a[0]) or examine(*a)
    )
    train(layer, kind, 2), se.rebase(layer), train(layer, kind, 2)
    assert not calls
    layer.load_state_dict(copy.deepcopy(layer.state_dict()))
    train(layer, kind, 3)
    assert 0 < len(calls) == len(set(calls))


@pytest.mark.parametrize("shape", [(2, 2), (3, 3), (300, 300), (300, 2), (40, 300)], ids=str)
@pytest.mark.parametrize("half", [torch.bfloat16, torch.float16])
def test_a_cast_is_no_fault_and_casting_back_is_orthogonal_again(shape, half):
    for _ in range(10):
        layer = se.orthogonal(nn.Linear(*shape))
        W, contract = layer.weight, 20 * torch.finfo().eps * math.sqrt(max(shape))
        close(layer.double().weight.float(), W, contract)
        close(layer.eval().to(half).weight.float(), W, 0.02)
        assert defect(layer.float().weight) < contract


def ema_run(layer, turn, steps=150, decay=0.95):
    """Yields an average of the model and one of its weights, while it follows a rotation."""
    optimizer = torch.optim.Adam(layer.parameters(), lr=0.02)
    se.auto_rebase(layer, optimizer)
    ema = AveragedModel(layer, multi_avg_fn=get_ema_multi_avg_fn(decay), use_buffers=True)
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


@pytest.mark.parametrize("shape", [(3, 3), (2, 9), (5, 8)], ids=str)
def test_other_averages_are_near_too_or_warn(shape):
    layer, warned = se.orthogonal(nn.Linear(*shape)), 0
    for average, mean in ema_run(layer, with_angles([6, 5, 4, 3], shape[1]).float(), 300):
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            W = average.weight
        assert defect(W) < 2e-5 and (said or (W - polar(mean)).norm() < 0.15 * W.norm())
        warned += any("average the weights" in str(warning.message) for warning in said)
    assert warned
    assert all(v == 1 for key, v in average.state_dict().items() if key.endswith("format"))


def halfway(kind):
    """The average of a layer before and after a rebase, and the layer."""
    layer = moved(build(kind), 0.1)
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


def test_an_average_that_copies_buffers_needs_weights():
    """The default AveragedModel is wrong across a rebase. An average of merged copies is right."""
    layer = moved(build("square"))
    naive, plain = AveragedModel(layer), AveragedModel(se.merge(copy.deepcopy(layer)))
    for _ in range(2):
        naive.update_parameters(layer)
        plain.update_parameters(se.merge(copy.deepcopy(layer)))
        se.rebase(layer)
    assert (naive.module.weight - layer.weight).abs().max() > 0.1
    close(plain.module.weight, layer.weight, 1e-5)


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
