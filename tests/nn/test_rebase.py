"""`rebase` and `auto_rebase`."""

import math

import pytest
import torch
from layer_kinds import KINDS, WITH_A_BASE, build, layer_defect, train, weights
from oracles import close, defect, with_angles
from torch import nn

import torch_skewexp as se
from torch_skewexp.nn import _orthogonal_map, _rebase


def is_at_base(layer):
    found = _rebase.layers_with_a_base(layer)
    return not any(b.any() for x in found for b in x.orthogonal_map.generator_blocks(x.parameter()))


@pytest.mark.parametrize("kind", KINDS)
def test_rebase_keeps_the_weight_and_zeroes_the_generator(default_device, kind):
    layer = build(kind)
    train(layer, kind, 5)
    before = weights(layer)
    assert is_at_base(layer) == (kind not in WITH_A_BASE)  # which have no base to move
    se.rebase(nn.Sequential(layer))
    close(weights(layer), before, 5e-6)
    assert is_at_base(layer)
    state = {name: tensor.clone() for name, tensor in layer.state_dict().items()}
    se.rebase(layer)
    close(layer.state_dict(), state, 0)


@pytest.mark.parametrize("kind", ["square", "thin", "unitary", "strided"])
def test_five_hundred_rebases(kind):
    layer = build(kind)
    for _ in range(500):
        for parameter in layer.parametrizations.parameters():
            parameter.data += 0.3 * torch.randn_like(parameter)
        se.rebase(layer)
    assert layer_defect(layer, kind) < 1e-5


def test_a_nan_stops_rebase_before_any_layer_moves():
    model = nn.Sequential(build("square"), build("square"))
    train(model[0], "square", 1)
    model[1].parametrizations.weight.original.data.fill_(math.nan)
    with pytest.raises(ValueError, match="NaN"):
        se.rebase(model)
    assert not is_at_base(model[0])


def complex_generator(*angles):
    return (0.5j * torch.tensor(angles)).diag()


def thin_generator(angle):
    X = torch.zeros(9, 2)
    X[5, 1] = angle
    return X


@pytest.mark.parametrize(
    ("X", "distance"),
    [
        (with_angles([2.5, 1], 6).float(), math.pi - 1.75),
        (with_angles([4], 3).float(), 2 * math.pi - 4),
        (complex_generator(2, -1, 0), math.pi - 1.5),
        (thin_generator(2), math.pi - 2),
    ],
    ids=["square", "three", "complex", "thin"],
)
@pytest.mark.parametrize("offset", [-0.01, 0.01])
def test_auto_rebase_moves_exactly_within_the_margin(X, distance, offset):
    layer = se.orthogonal(nn.Linear(*X.shape[::-1], dtype=X.dtype))
    layer.parametrizations.weight.original.data.copy_(X)
    optimizer = torch.optim.SGD(layer.parameters(), lr=0)
    se.auto_rebase(layer, optimizer, margin=distance + offset)
    optimizer.step()
    assert is_at_base(layer) == (offset > 0)


@pytest.mark.parametrize("kind", [torch.optim.Adam, torch.optim.Adagrad, torch.optim.Rprop])
def test_auto_rebase_resets_that_parameter_alone_until_removed(kind):
    layer = build("square")
    optimizer = kind(layer.parameters(), lr=0.05)
    handle = se.auto_rebase(layer, optimizer, margin=math.pi)
    train(layer, "square", 3, optimizer)
    state = optimizer.state.get(layer.parametrizations.weight.original, {})
    assert is_at_base(layer) and not any(value.any() for value in state.values())
    assert optimizer.state[layer.bias]["step"] == 3
    handle.remove()
    train(layer, "square", 1, optimizer)
    assert not is_at_base(layer)


def test_ordinary_steps_factor_nothing_and_no_rebase_is_late(monkeypatch):
    layer, calls, distance = (
        se.orthogonal(nn.Linear(32, 32)),
        [],
        _orthogonal_map.OrthogonalMap.distance,
    )
    monkeypatch.setattr(
        _orthogonal_map.OrthogonalMap, "distance", lambda *args: calls.append(1) or distance(*args)
    )
    target = layer.weight.detach() @ se.expm(with_angles(torch.linspace(1, 3, 16), 32).float())
    optimizer, rebases = torch.optim.Adam(layer.parameters(), lr=0.005), 0
    se.auto_rebase(layer, optimizer)
    for _ in range(300):
        optimizer.zero_grad()
        (layer.weight - target).square().sum().backward()
        optimizer.step()
        X = layer.parametrizations.weight.original.detach().tril()
        assert se.conjugate_distance(X - X.T) >= math.pi / 2
        rebases += is_at_base(layer)
    assert 1 <= rebases <= len(calls) <= 20
    close(layer.weight, target, 0.02)
    assert defect(layer.weight) < 1e-5


def test_bad_arguments():
    layer, plain = build("square"), nn.Linear(2, 2)
    optimizer = torch.optim.SGD(layer.parameters(), lr=1)
    with pytest.raises(ValueError, match="no layer"):
        se.auto_rebase(plain, optimizer)
    with pytest.raises(ValueError, match="margin"):
        se.auto_rebase(layer, optimizer, margin=-1)
    with pytest.raises(TypeError, match="Optimizer"):
        se.auto_rebase(layer, layer)
    with pytest.raises(TypeError, match="Module"):
        se.rebase(optimizer)
