"""Layers under DistributedDataParallel and FSDP2, in two gloo processes."""

import inspect
import os
import re
import subprocess
import sys
from functools import partial
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from oracles import close, daleckii_krein, defect, uniform
from ranks import LOOPBACK, checkpoint_of, processes, whole_state
from torch import nn
from torch.distributed.checkpoint.state_dict import (
    set_state_dict,
)
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.distributed.tensor import Shard, distribute_tensor
from torch.nn.parallel import DistributedDataParallel

import torch_skewexp as se
from torch_skewexp.nn import _base_validator

MARGIN = 3.05


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv = se.orthogonal_conv(nn.Conv1d(2, 4, 3, 2, 1, groups=2, padding_mode="circular"))
        self.square = se.orthogonal(nn.Linear(12, 12))
        self.adapted = se.rotation_adapter(nn.Linear(12, 9), 5)
        self.rnn = se.orthogonal(nn.GRU(1, 7, batch_first=True), "weight_hh_l0")
        self.thin = se.orthogonal(nn.Linear(7, 2))

    def forward(self, x):
        x = self.adapted(self.square(self.conv(x).flatten(1)).tanh())
        return self.thin(self.rnn(x[..., None])[0][:, -1])


def data(part):
    return torch.arange(8 * 12, dtype=torch.float64).square().sin().view(8, 2, 6)[part]


def adam(model, kind=torch.optim.Adam):
    optimizer = kind(model.parameters(), lr=0.03, eps=1e-4)
    se.auto_rebase(model, optimizer, margin=MARGIN)
    return optimizer


def train(model, optimizer, x, steps):
    for _ in range(steps):
        optimizer.zero_grad()
        losses = [(model(x) - 1).square().mean(), (model(-x) + 1).square().mean()]
        sum(losses).backward()  # after two forward passes
        optimizer.step()


def matches_under_cached(wrap, rank):
    """Each rank has its own data, so a gradient that escaped the averaging would show."""
    model, alone = wrap(Model()), Model()
    alone.load_state_dict(whole_state(model))
    with se.cached(model):
        train(model, adam(model), data(slice(rank, None, 2)), 4)
    train(alone, adam(alone), data(slice(None)), 4)
    close(whole_state(model), alone.state_dict(), 1e-9)


def sharded(model):
    mesh = init_device_mesh("cpu", (2,))
    fully_shard(model.square, mesh=mesh)
    return fully_shard(model, mesh=mesh)


def matches_one_process(wrap, rank, kind=torch.optim.Adam):
    model, x = wrap(Model()), data(slice(rank, None, 2))
    start, alone = whole_state(model), Model()
    alone.load_state_dict(start)
    optimizer = adam(model, kind)
    train(model, optimizer, x, 10)
    train(alone, adam(alone), data(slice(None)), 10)
    close(whole_state(model), alone.state_dict(), 1e-9)
    for key in (
        "square.parametrizations.weight.0.base",
        "thin.parametrizations.weight.0.reflectors",
    ):
        assert not torch.equal(alone.state_dict()[key], start[key])  # it did rebase
    with torch.no_grad():
        before = model(x)  # which leaves FSDP holding gathered parameters
        se.rebase(model)
        close(model(x), before, 1e-12)
    return model, optimizer, x


def resumes(wrap, model, optimizer, x, folder):
    train(model, optimizer, x, 1)
    dcp.save(checkpoint_of(model, optimizer), checkpoint_id=folder)
    if wrap is sharded:
        with torch.device("meta"):
            other = Model()
        other = wrap(other).to_empty(device="cpu")
    else:
        other = wrap(Model())
    resumed = torch.optim.Adam(other.parameters(), lr=0.03, eps=1e-4)
    dcp.load(state := checkpoint_of(other, resumed), checkpoint_id=folder)
    set_state_dict(other, resumed, **state)
    se.auto_rebase(other, resumed, margin=MARGIN)
    train(model, optimizer, x, 3), train(other, resumed, x, 3)
    close(whole_state(other), whole_state(model), 1e-12)


def fsdp_starts_on_the_meta_device(rank, folder):
    with torch.device("meta"):
        model = nn.Sequential(se.orthogonal(nn.Linear(6, 6)), se.orthogonal(nn.Linear(6, 2)))
    fully_shard(model, mesh=init_device_mesh("cpu", (2,))).to_empty(device="cpu")
    torch.manual_seed(rank)
    for module in model.modules():
        getattr(module, "reset_parameters", lambda: None)()
    for layer in model:
        W = layer.weight.detach()
        torch.distributed.broadcast(first := W.clone(), 0)
        close([W @ W.T, W], [torch.eye(len(W)), first], 1e-6)
    model(torch.ones(2, 6)).sum().backward()


def ddp_examines_no_base_again(rank, folder):
    """DistributedDataParallel writes the buffers on every step, which must cost no host sync."""
    model = DistributedDataParallel(Model())
    optimizer = adam(model)
    train(model, optimizer, data(slice(2)), 1)
    with mock.patch.object(_base_validator.BaseValidator, "_examine", side_effect=AssertionError):
        train(model, optimizer, data(slice(2)), 10)
    model.module.square.parametrizations.weight[0].base.mul_(2)
    with pytest.raises(ValueError, match="base point"):
        model(data(slice(2)))


def ddp_matches_under_cached(rank, folder):
    matches_under_cached(DistributedDataParallel, rank)


def ddp_matches_one_process_and_resumes(rank, folder):
    wrap = DistributedDataParallel
    resumes(wrap, *matches_one_process(wrap, rank), folder)


def ddp_matches_with_a_sharded_optimizer(rank, folder):
    kind = partial(ZeroRedundancyOptimizer, optimizer_class=torch.optim.Adam)
    matches_one_process(DistributedDataParallel, rank, kind)


def ddp_matches_without_syncing_buffers(rank, folder):
    matches_one_process(partial(DistributedDataParallel, forward_sync_buffers=False), rank)


def fsdp_matches_under_cached(rank, folder):
    matches_under_cached(sharded, rank)


def fsdp_matches_one_process_and_resumes(rank, folder):
    resumes(sharded, *matches_one_process(sharded, rank), folder)


def fsdp_takes_an_assigned_weight_from_rank_zero(rank, folder):
    model, Q = sharded(Model()), daleckii_krein(uniform(12))
    model.square.weight = Q
    dist.broadcast(Q := Q.contiguous(), 0)
    close(model.square.weight, Q, 1e-13)
    assert defect(model.thin.weight) < 1e-13


def fsdp_refuses_what_needs_whole_tensors(rank, folder):
    model = sharded(Model())
    with pytest.raises(ValueError, match="before fully_shard"):
        se.orthogonal(model.rnn, "weight_ih_l0")
    with pytest.raises(ValueError, match="is sharded"):
        se.merge(model)
    with pytest.raises(NotImplementedError, match="sharding strategy"):
        se.expm(distribute_tensor(uniform(2, 3), init_device_mesh("cpu", (2,)), [Shard(0)]))


def fsdp_replicas_share_one_base(rank, folder):
    replicas = init_device_mesh("cpu", (2, 1), mesh_dim_names=("replicate", "shard"))
    own = fully_shard(Model(), mesh=replicas).square.weight.detach()
    dist.broadcast(first := own.clone(), 0)
    close(own, first, 0)


CAN_SKIP_BUFFERS = "forward_sync_buffers" in inspect.signature(DistributedDataParallel).parameters
SCENARIOS = [
    ddp_examines_no_base_again,
    ddp_matches_under_cached,
    ddp_matches_one_process_and_resumes,
    ddp_matches_with_a_sharded_optimizer,
    *[ddp_matches_without_syncing_buffers] * CAN_SKIP_BUFFERS,
    fsdp_matches_under_cached,
    fsdp_matches_one_process_and_resumes,
    fsdp_takes_an_assigned_weight_from_rank_zero,
    fsdp_refuses_what_needs_whole_tensors,
    fsdp_replicas_share_one_base,
    fsdp_starts_on_the_meta_device,
]


@pytest.fixture(scope="module")
def run():
    with processes(2) as run:
        yield run


@pytest.mark.parametrize("scenario", SCENARIOS, ids=lambda scenario: scenario.__name__)
def test_on_two_ranks(run, scenario, tmp_path):
    run(scenario, 2, tmp_path)


def test_the_example_under_torchrun(tmp_path):
    torchrun = "-m torch.distributed.run --standalone --local-addr 127.0.0.1 --nproc-per-node 2"
    example = Path(__file__).parents[2] / "examples" / "distributed.py"
    printed = subprocess.check_output(
        [sys.executable, *torchrun.split(), example],
        cwd=tmp_path,
        env=os.environ | LOOPBACK,
        text=True,
    )
    first, second = re.findall(r"accuracy ([\d.]+)%, sum of logits (-?\d+\.\d{4})", printed)
    assert first == second and float(first[0]) > 80
