"""The weight is the truth: what others write between steps, and weights that look like others."""

import copy
import math

import pytest
import torch
from optimizer_programs import OPTIMIZERS, orthonormal, random_step
from oracles import F64, close, defect, nearest_rotation
from step_oracle import contract
from torch import nn
from torch.nn.utils import parametrizations

import torch_skewexp as se
from torch_skewexp._backends.policy import setting

every_rule = pytest.mark.parametrize("name", ["momentum", "adam", "muon"])
both_shapes = pytest.mark.parametrize("shape", [(12, 12), (4, 30)])
both_writes = pytest.mark.parametrize("view", [torch.Tensor.detach, lambda W: W.data], ids="ab")


def stepped(name, shape, device, **options):
    weight = orthonormal(*shape, dtype=torch.float32, device=device)
    optimizer = OPTIMIZERS[name]([weight], lr=0.05, **options)
    random_step(optimizer), random_step(optimizer)
    return weight, optimizer


def sees_data(name, device):
    """A step with no host sync goes by the version counter, which `.data` passes by."""
    return name != "muon" or not setting.policy.by_products(torch.empty(0, device=device))


@every_rule
@both_shapes
@both_writes
def test_a_random_weight_is_refused_as_at_a_first_step(device, name, shape, view):
    weight, optimizer = stepped(name, shape, device)
    written = torch.randn_like(weight)
    (view(weight) if sees_data(name, device) else weight.detach()).copy_(written)
    with pytest.raises(ValueError, match="is not orthogonal"):
        random_step(optimizer)
    assert torch.equal(weight, written)


@every_rule
@both_shapes
def test_a_weight_that_was_rounded_is_projected_again(device, name, shape):
    weight, optimizer = stepped(name, shape, device)
    weight.data = weight.data.bfloat16().float()  # This is what casting a module does.
    for _ in range(1 if sees_data(name, device) else 2):  # Each correction squares the defect.
        random_step(optimizer)
    assert defect(weight) <= contract(weight)


@every_rule
@both_shapes
@both_writes
def test_lookahead_and_an_average_are_projected_and_resume(device, name, shape, view):
    weight, optimizer = stepped(name, shape, device)
    older = weight.detach().clone()
    for _ in range(3):
        random_step(optimizer, 0.3)
    (view(weight) if sees_data(name, device) else weight.detach()).lerp_(older, 0.5)
    assert defect(weight) > 1e-3
    twin = copy.deepcopy(weight)
    (resumed := OPTIMIZERS[name]([twin])).load_state_dict(copy.deepcopy(optimizer.state_dict()))
    for W, its_optimizer in ((weight, optimizer), (twin, resumed)):
        random_step(its_optimizer)
        assert defect(W) <= contract(W)


def test_an_average_in_a_new_optimizer_is_told_to_project():
    weight = nn.Parameter(orthonormal(9, 9).detach() * torch.linspace(0.98, 1, 9))
    with pytest.raises(ValueError, match=r"project it with torch_skewexp\.polar"):
        random_step(se.OrthogonalAdam([weight]))


@every_rule
@both_shapes
@both_writes
def test_keep_gram_takes_up_a_weight_that_was_written(device, name, shape, view):
    weight, optimizer = stepped(name, shape, device, keep_gram=True)
    written = torch.randn_like(weight)
    (view(weight) if sees_data(name, device) else weight.detach()).copy_(written)
    optimizer.param_groups[0]["lr"] = 1e-4
    random_step(optimizer)
    close(weight, written, 0.1)
    # In single precision, cuSOLVER's own singular values are not as accurate as this.
    close(*(torch.linalg.svdvals(M.detach().cpu().double()) for M in (weight, written)), 1e-5)


@pytest.mark.parametrize("keep_gram", [False, True])
def test_a_step_with_no_host_sync_stops_at_a_hidden_write_that_it_cannot_mend(keep_gram):
    with se.use_backend("matmul"):
        weight, optimizer = stepped("muon", (6, 6), "cpu", keep_gram=keep_gram)
        weight.data.copy_(written := torch.randn(6, 6))
        with pytest.raises(RuntimeError, match=r"not through \.data"):
            random_step(optimizer)
    assert torch.equal(weight, written)


@every_rule
@pytest.mark.parametrize("rate", [1e-3, 1])
def test_a_group_that_was_plain_for_a_while_is_checked_again(device, name, rate):
    """Its moments are then no longer skew."""
    weight, optimizer = stepped(name, (12, 12), device)
    optimizer.param_groups[0] |= {"orthogonal": False, "lr": rate}
    for _ in range(5):
        random_step(optimizer)
    optimizer.param_groups[0] |= {"orthogonal": True, "lr": 0.05}
    if rate == 1:
        with pytest.raises(ValueError, match="is not orthogonal"):
            random_step(optimizer)
        weight.detach().copy_(nearest_rotation(weight.detach()))
    for _ in range(3):
        random_step(optimizer)
        assert defect(weight) <= contract(weight)


@every_rule
@pytest.mark.parametrize("options", [{}, {"keep_gram": True}], ids=str)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_a_dummy_step_on_empty_weights_spoils_nothing(device, name, options, dtype):
    """Distributed checkpoints take one, with a rate of zero, to create the state."""
    weight = nn.Parameter(torch.full((7, 3), math.nan, dtype=dtype, device=device))
    random_step(optimizer := OPTIMIZERS[name]([weight], lr=0, **options), 0)
    weight.detach().copy_(orthonormal(7, 3))
    optimizer.param_groups[0]["lr"] = 0.01
    random_step(optimizer)
    assert defect(weight) < 0.02
    assert all(value.isfinite().all() for value in optimizer.state[weight].values())


@pytest.mark.parametrize(
    "make",
    [
        lambda: se.orthogonal(nn.Linear(12, 12, bias=False)),
        lambda: se.orthogonal(nn.Linear(12, 3, bias=False)),
        lambda: parametrizations.orthogonal(nn.Linear(12, 3, bias=False)),
        lambda: parametrizations.orthogonal(nn.Linear(12, 12, bias=False)),
        lambda: se.rotation_adapter(nn.Linear(12, 12, bias=False), 4),
    ],
)
def test_the_generator_of_a_layer_is_not_taken_for_a_weight(make):
    layer = make()
    before, trained = layer.weight.detach(), [p for p in layer.parameters() if p.requires_grad]
    layer(torch.randn(5, 12)).sin().sum().backward()
    with pytest.raises(ValueError, match='"orthogonal": False'):
        se.OrthogonalAdam(trained).step()
    assert torch.equal(layer.weight, before)
    se.OrthogonalAdam(se.param_groups(layer)).step()
    assert 1e-4 < (layer.weight - before).abs().max() < 0.1


def test_minus_the_identity_is_a_weight():
    weight = nn.Parameter(-torch.eye(5, dtype=F64))
    random_step(se.OrthogonalAdam([weight]))
    assert defect(weight + torch.eye(5)) > 0 and defect(weight) <= contract(weight)


def test_weights_that_share_memory_are_refused_and_neighbours_are_not():
    weight = orthonormal(2, 4, 4)
    first, second, transposed = (nn.Parameter(W) for W in (*weight.data, weight.data[0].T))
    with pytest.raises(ValueError, match="share memory"):
        random_step(se.OrthogonalSGD([first, transposed]))
    random_step(se.OrthogonalSGD([first, second], lr=0.1))
    assert defect(weight) <= contract(weight)


@every_rule
def test_a_pointwise_kernel_whose_strides_are_ambiguous(device, name):
    kernel = torch.empty(4, 4, 1, 1, device=device).to(memory_format=torch.channels_last)
    kernel = nn.Parameter(nn.init.dirac_(kernel))
    random_step(OPTIMIZERS[name]([{"params": kernel, "flatten": True}], lr=0.1))
    assert defect(kernel.flatten(1)) < 1e-6 and kernel[0, 1] != 0
