"""The optimizers behave as PyTorch's own do, and refuse bad input before anything moves."""

import copy
import math
from functools import partial

import pytest
import torch
from optimizer_programs import OPTIMIZERS, orthonormal, random_step
from oracles import F64, close, defect, nearest_rotation
from torch import nn
from torch.optim import lr_scheduler

import torch_skewexp as se
from torch_skewexp._optim import adam, base

PEERS = {
    "sgd": (se.OrthogonalSGD, torch.optim.SGD),
    "nesterov": [
        partial(kind, momentum=0.9, nesterov=True) for kind in (se.OrthogonalSGD, torch.optim.SGD)
    ],
    "adam": (se.OrthogonalAdam, torch.optim.AdamW),
    "muon": (partial(se.OrthogonalMuon, adam_lr=0.1), torch.optim.AdamW),
}


def twins(*shape, **options):
    weight = orthonormal(*shape, **options)
    return weight, copy.deepcopy(weight)


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("name", PEERS)
def test_a_group_that_is_not_orthogonal_is_updated_as_by_pytorch(name, maximize):
    dtypes = [torch.float32, torch.bfloat16, torch.complex64, F64]
    ours = [nn.Parameter(torch.randn((3,) * rank, dtype=d)) for rank, d in enumerate(dtypes)]
    theirs, options = copy.deepcopy(ours), {"lr": 0.1, "weight_decay": 0.3, "maximize": maximize}
    groups = [{"params": ours, "orthogonal": False}, {"params": orthonormal(4, 4)}]
    first, second = PEERS[name][0](groups, **options), PEERS[name][1](theirs, **options)
    for _ in range(4):
        random_step(first)
        for parameter, twin in zip(ours, theirs, strict=True):
            twin.grad = parameter.grad
        second.step()
    close(ours, theirs, 0)
    close([first.state[p] for p in ours], [second.state[p] for p in theirs], 0)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("adam", {"amsgrad": True, "betas": (0.5, 0.1)}),
        ("muon", {"amsgrad": True, "betas": (0.5, 0.1), "lr": 0.3}),
        ("sgd", {"dampening": 0.5, "momentum": 0.9}),
        ("nesterov", {"foreach": True}),
    ],
)
def test_a_plain_group_honours_the_options_of_pytorch_and_keeps_its_gradients(name, options):
    ours, theirs = twins(4, 4)
    first = PEERS[name][0]([{"params": ours, "orthogonal": False, **options}], weight_decay=0)
    second = PEERS[name][1]([theirs], weight_decay=0, **options)
    for _ in range(4):
        gradient = torch.randn_like(ours)
        ours.grad, theirs.grad = gradient.clone(), gradient.clone()
        first.step(), second.step()
        close([ours, ours.grad], [theirs, gradient], 0)


def test_sgd_takes_a_sparse_gradient_where_pytorch_does():
    ours = nn.Embedding(9, 3, sparse=True)
    theirs, group = copy.deepcopy(ours), {"params": ours.parameters(), "orthogonal": False}
    optimizers = se.OrthogonalSGD([group], 0.1, 0.9), torch.optim.SGD(theirs.parameters(), 0.1, 0.9)
    for table, optimizer in zip((ours, theirs), optimizers, strict=True):
        for row in (1, 4):
            optimizer.zero_grad()
            table(torch.tensor(row)).sum().backward()
            optimizer.step()
    close(ours.weight, theirs.weight, 0)


@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.parametrize("shape", [(5, 5), (9, 2)])
def test_maximize_weight_decay_and_a_tensor_rate(device, name, shape):
    weight, twin = twins(*shape, device=device)
    first = OPTIMIZERS[name]([weight], lr=torch.tensor(0.125), maximize=True, weight_decay=0.5)
    second = OPTIMIZERS[name]([twin], lr=0.125)
    for _ in range(3):
        random_step(first)
        twin.grad = -weight.grad
        second.step()
    close(weight, twin, 0)


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_step_leaves_gradients_and_weights_without_one_alone(device, name):
    weights = [orthonormal(*shape, device=device) for shape in [(4, 4), (7, 2), (4, 4)]]
    optimizer, idle = OPTIMIZERS[name](weights, lr=0.1), weights[2].detach().clone()
    for weight in weights[:2]:
        weight.grad = torch.randn_like(weight)
    gradients = [weight.grad.clone() for weight in weights[:2]]
    optimizer.step()
    close([weight.grad for weight in weights[:2]], gradients, 0)
    assert torch.equal(weights[2], idle) and weights[2] not in optimizer.state


def test_a_closure_runs_with_gradients_and_gives_the_loss():
    weight = nn.Parameter(torch.eye(3))
    optimizer = se.OrthogonalAdam([weight], lr=0.1)

    def closure():
        (loss := weight[0, 1] + 7).backward()
        return loss

    with torch.no_grad():
        assert optimizer.step(closure) == 7
    close(weight[0, 1].item(), -math.sin(0.1), 1e-6)


@pytest.mark.parametrize("shape", [(5, 5), (9, 2)])
def test_autograd_notices_that_a_step_wrote_the_weight(device, shape):
    weight = orthonormal(*shape, device=device)
    optimizer = se.OrthogonalSGD([weight])
    random_step(optimizer)
    loss = weight.square().sum()
    random_step(optimizer)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


@pytest.mark.parametrize("name", ["momentum", "adam"])
def test_a_scheduler_moves_the_rate_and_the_momentum(device, name):
    weight, twin = twins(6, 6, device=device)
    scheduled, by_hand = OPTIMIZERS[name]([weight]), OPTIMIZERS[name]([twin])
    schedule, key = lr_scheduler.OneCycleLR(scheduled, 0.3, 9), {"adam": "betas"}.get(name, name)
    seen = set()
    for _ in range(8):
        options = {option: scheduled.param_groups[0][option] for option in ("lr", key)}
        random_step(scheduled)
        schedule.step()
        fresh = OPTIMIZERS[name]([twin], **options)
        fresh.state, twin.grad = by_hand.state, weight.grad
        fresh.step()
        seen.add(options[key])
    assert len(seen) > 4
    close(weight, twin, 0)


def test_scaling_clipping_and_accumulation():
    weight, twin = twins(7, 7, dtype=torch.float32)
    scaled, plain = se.OrthogonalSGD([weight], 0.1, 0.9), se.OrthogonalSGD([twin], 0.1, 0.9)
    scaler = torch.amp.GradScaler("cpu", init_scale=1024)
    for step in range(4):
        scaled.zero_grad()
        parts = torch.randn(3, 7, 7) * (math.inf if step == 2 else 1)
        for part in parts:
            scaler.scale((weight * part).sum()).backward()
        scaler.unscale_(scaled)
        nn.utils.clip_grad_norm_([weight], 2)
        scaler.step(scaled)
        scaler.update()
        if step != 2:
            twin.grad = 2 * parts.sum(0) / parts.sum(0).norm()
            plain.step()
    close(weight, twin, 1e-5)
    assert scaler.get_scale() == 512


def test_a_group_may_be_added_and_a_state_may_be_cleared():
    first, second = orthonormal(4, 4, dtype=torch.bfloat16), orthonormal(3, 8)
    optimizer = se.OrthogonalAdam([first], lr=0.1)
    random_step(optimizer)
    optimizer.add_param_group({"params": second, "lr": 0.2})
    optimizer.state.clear()
    copies = copy.deepcopy([first, second])
    random_step(optimizer)
    copies[0].grad, copies[1].grad = first.grad, second.grad
    se.OrthogonalAdam([{"params": copies[0]}, {"params": copies[1], "lr": 0.2}], lr=0.1).step()
    close([first, second], copies, 0)


@pytest.mark.parametrize("name", ["momentum", "adam"])
def test_a_compiled_step_is_the_eager_one(name):
    weight, twin = twins(20, 3)
    first, second = OPTIMIZERS[name]([weight], lr=0.1), OPTIMIZERS[name]([twin], lr=0.1)
    compiled = torch.compile(lambda: first.step(), backend="aot_eager")
    for _ in range(3):
        random_step(second)
        weight.grad = twin.grad
        compiled()
    close(weight, twin, 0)


def test_one_optimizer_serves_plain_weights_and_layers_that_rebase():
    layer, weight = se.orthogonal(nn.Linear(6, 6, bias=False)), nn.Parameter(torch.eye(6))
    groups = [{"params": weight}, {"params": layer.parameters(), "orthogonal": False}]
    optimizer, start = se.OrthogonalAdam(groups, lr=0.05), layer.weight.detach()
    se.auto_rebase(layer, optimizer, margin=3)
    with se.cached(layer):
        for _ in range(200):
            optimizer.zero_grad()
            (layer(weight) - start.T.roll(2, 0)).square().sum().backward()
            optimizer.step()
    close(layer(weight), start.T.roll(2, 0), 0.2)
    assert not torch.equal(layer.parametrizations.weight[0].base, start)


@pytest.mark.parametrize("shape", [(6, 6), (3, 3), (40, 3), (2, 3, 40)])
def test_a_nearly_orthogonal_weight_is_projected_at_its_first_step(device, shape):
    weight = orthonormal(*shape, device=device)
    optimizer = se.OrthogonalSGD([weight])
    weight.data += 1e-3 * torch.randn_like(weight)
    U, _, Vh = torch.linalg.svd(weight.detach(), full_matrices=False)
    random_step(optimizer, 0)
    close(weight, U @ Vh, 1e-14)


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_rate_of_zero_neither_checks_nor_moves_a_weight(device, name):
    weights = [nn.Parameter(torch.randn(shape, device=device)) for shape in [(5, 5), (9, 2)]]
    before, optimizer = copy.deepcopy(weights), OPTIMIZERS[name](weights, lr=0)
    for _ in range(17):
        random_step(optimizer, 0)
    close(weights, before, 0)
    optimizer.param_groups[0]["lr"] = 0.1
    with pytest.raises(ValueError, match="is not orthogonal"):
        optimizer.step()


def spread_defect():
    """Each entry of W'W - I is small, and yet W is singular."""
    return nearest_rotation(torch.randn(200, 200)) @ (torch.eye(200) - 1 / 200)


BAD = {
    "random": (
        lambda: torch.randn(5, 5),
        r"parameter 1 of group 2, .*torch_skewexp\.orthogonalize_",
    ),
    "scaled": (lambda: 1.01 * torch.eye(9, 2), r'is 0.02\. .*"orthogonal": False'),
    "gain": (lambda: nn.init.orthogonal_(torch.empty(6, 4), 2**0.5), '"gain": 1.414'),
    "packed": (lambda: torch.eye(4).repeat(3, 1), '"blocks": 3'),
    "half": (lambda: torch.randn(4, 4).bfloat16(), r"orthogonalize_.*keep_gram"),
    "experts": (lambda: torch.randn(3, 4, 4), "orthogonalize_"),
    "singular": (spread_defect, "is not orthogonal"),
    "nan": (lambda: torch.full((4, 2), math.nan), "holds NaN"),
    "kernel": (lambda: nn.init.orthogonal_(torch.empty(4, 4, 3, 3)), '"flatten": True'),
    "bias": (lambda: torch.ones(1), 'only matrices .*"orthogonal": False'),
    "float8": (lambda: torch.eye(2).to(torch.float8_e4m3fn), "cannot be kept orthogonal"),
}


@pytest.mark.parametrize("name", ["momentum", "adam"])
@pytest.mark.parametrize("fault", [*BAD, "sparse"])
def test_bad_input_is_refused_before_anything_moves(name, fault):
    make, message = BAD.get(fault, (lambda: torch.eye(3), "sparse=False"))
    good = [nn.Parameter(X) for X in (torch.ones(3), 1.001 * torch.eye(4), torch.eye(2))]
    bad, before = nn.Parameter(make()), copy.deepcopy(good)
    groups = [{"params": good[0], "orthogonal": False}, {"params": good[1]}]
    optimizer = OPTIMIZERS[name]([*groups, {"params": [good[2], bad]}])
    for parameter in (*good, bad):
        parameter.grad = torch.randn(parameter.shape).to(parameter.dtype)
    if fault == "sparse":
        bad.grad = bad.grad.to_sparse()
    with pytest.raises((ValueError, TypeError, RuntimeError), match=message):
        optimizer.step()
    close(good, before, 0)
    assert not optimizer.state


@pytest.mark.filterwarnings("ignore:optimizer contains a parameter group with duplicate")
def test_a_weight_that_is_listed_twice_is_refused():
    with pytest.raises(ValueError, match="tied weights once"):
        random_step(se.OrthogonalSGD([orthonormal(3, 3)] * 2))


@pytest.mark.parametrize("dtype", [F64, torch.bfloat16], ids=str)
def test_the_state_follows_a_weight_that_is_cast_between_steps(dtype):
    weight = orthonormal(7, 7, dtype=torch.float32)
    random_step(optimizer := se.OrthogonalAdam([weight]))
    weight.grad, weight.data = None, weight.data.to(dtype)
    random_step(optimizer)
    exact = optimizer.state[weight]["master"] if dtype == torch.bfloat16 else weight
    assert defect(exact) < 20 * torch.finfo(exact.dtype).eps


def test_an_error_names_the_parameter():
    layer = nn.Linear(3, 3, bias=False)
    with pytest.raises(ValueError, match="parameter 'weight', of shape"):
        random_step(se.OrthogonalAdam(layer.named_parameters()))


def test_adam_refuses_a_sparse_gradient_in_any_group():
    table, weight = nn.Embedding(4, 2, sparse=True), nn.Parameter(torch.eye(2))
    groups = [{"params": weight}, {"params": table.weight, "orthogonal": False}]
    (table(torch.tensor(1)) @ weight).sum().backward()
    with pytest.raises(RuntimeError, match="SparseAdam"):
        se.OrthogonalAdam(groups).step()
    assert torch.equal(weight, torch.eye(2))


@pytest.mark.parametrize(
    ("name", "option", "value"),
    [
        ("sgd", "lr", -1),
        ("sgd", "momentum", math.nan),
        ("sgd", "nesterov", True),
        ("adam", "eps", -1),
        ("adam", "weight_decay", -1),
        ("adam", "betas", (0.9, 1)),
        ("adam", "blocks", 0),
        ("adam", "blocks", 1.5),
        ("adam", "blocks_dim", 2),
        ("sgd", "gain", 0),
        ("sgd", "max_angle", -1),
        ("muon", "momentum", 1),
        ("muon", "adam_lr", -1),
        ("muon", "lr", torch.tensor(0.7)),
    ],
)
def test_bad_options_are_refused_at_once(name, option, value):
    with pytest.raises(ValueError, match=option):
        OPTIMIZERS[name]([orthonormal(2, 2)], **{option: value})
    with pytest.raises(ValueError, match=option):
        OPTIMIZERS[name]([{"params": orthonormal(2, 2), option: value}])


@pytest.mark.parametrize(("name", "option"), [("adam", "amsgrad"), ("momentum", "dampening")])
def test_an_orthogonal_group_refuses_an_option_that_it_would_ignore(name, option):
    with pytest.raises(ValueError, match=option):
        OPTIMIZERS[name]([{"params": orthonormal(2, 2), option: 0.5}])


def test_adam_needs_no_eps_though_the_diagonal_of_a_step_is_zero(device):
    weight = orthonormal(5, 5, device=device)
    random_step(se.OrthogonalAdam([weight], eps=0))
    assert defect(weight) < 1e-14


def test_in_a_cuda_graph_sgd_corrects_every_step_and_adam_refuses(monkeypatch):
    weight = orthonormal(9, 9)
    optimizer = se.OrthogonalSGD([weight])
    with se.use_backend("matmul", max_norm=0.1):
        random_step(optimizer)
        monkeypatch.setattr(adam, "capturing", lambda _: True)
        weight.data *= 1 + 1e-9
        random_step(optimizer)
        assert defect(weight) < 1e-14
        with pytest.raises(RuntimeError, match="outside the graph"):
            random_step(se.OrthogonalAdam([weight]))


@pytest.mark.parametrize("name", ["sgd", "muon"])
def test_a_cuda_graph_refuses_a_rate_on_the_host(monkeypatch, name):
    monkeypatch.setattr(base, "capturing", lambda _: True)
    with pytest.raises(RuntimeError, match="lr is a tensor on the CPU"):
        random_step(OPTIMIZERS[name]([orthonormal(3, 3)], lr=torch.tensor(0.1), capturable=True))
