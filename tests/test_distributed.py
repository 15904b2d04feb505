"""DistributedDataParallel and FSDP2, in two gloo processes that start from different seeds."""

import inspect
import os
import re
import subprocess
import sys
from datetime import timedelta
from functools import partial
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from oracles import close, daleckii_krein, defect, uniform
from torch import nn
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_model_state_dict,
    get_state_dict,
    set_state_dict,
)
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.distributed.tensor import Shard, distribute_tensor
from torch.nn.parallel import DistributedDataParallel

import torch_skewexp as se
from torch_skewexp.nn import _guard

MARGIN = 3.05
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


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


def whole_state(model):
    state = get_model_state_dict(model, options=StateDictOptions(full_state_dict=True))
    return {name: tensor.clone() for name, tensor in state.items()}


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
    dcp.save(
        dict(zip(("model", "optimizer"), get_state_dict(model, optimizer), strict=True)),
        checkpoint_id=folder,
    )
    if wrap is sharded:
        with torch.device("meta"):
            other = Model()
        other = wrap(other).to_empty(device="cpu")
    else:
        other = wrap(Model())
    resumed = torch.optim.Adam(other.parameters(), lr=0.03, eps=1e-4)
    state = dict(zip(("model", "optimizer"), get_state_dict(other, resumed), strict=True))
    dcp.load(state, checkpoint_id=folder)
    set_state_dict(
        other, resumed, model_state_dict=state["model"], optim_state_dict=state["optimizer"]
    )
    se.auto_rebase(other, resumed, margin=MARGIN)
    train(model, optimizer, x, 3), train(other, resumed, x, 3)
    close(whole_state(other), whole_state(model), 1e-12)


def examines_no_base_again():
    """DistributedDataParallel writes the buffers on every step."""
    model = DistributedDataParallel(Model())
    optimizer = adam(model)
    train(model, optimizer, data(slice(2)), 1)
    with mock.patch.object(_guard.Guard, "_examine", side_effect=AssertionError):
        train(model, optimizer, data(slice(2)), 10)
    model.module.square.parametrizations.weight[0].base.mul_(2)
    with pytest.warns(UserWarning, match="base point"):
        model(data(slice(2)))


def with_ddp(rank, folder):
    wrap = DistributedDataParallel
    examines_no_base_again()
    matches_under_cached(wrap, rank)
    resumes(wrap, *matches_one_process(wrap, rank), folder)
    matches_one_process(
        wrap, rank, partial(ZeroRedundancyOptimizer, optimizer_class=torch.optim.Adam)
    )
    if "forward_sync_buffers" in inspect.signature(wrap).parameters:
        matches_one_process(partial(wrap, forward_sync_buffers=False), rank)


def with_fsdp(rank, folder):
    matches_under_cached(sharded, rank)
    resumes(sharded, *matches_one_process(sharded, rank), folder)
    model, Q = sharded(Model()), daleckii_krein(uniform(12))
    model.square.weight = Q
    dist.broadcast(Q := Q.contiguous(), 0)
    close(model.square.weight, Q, 1e-13)
    assert defect(model.thin.weight) < 1e-13
    with pytest.raises(ValueError, match="before fully_shard"):
        se.orthogonal(model.rnn, "weight_ih_l0")
    with pytest.raises(ValueError, match="is sharded"):
        se.merge(model)
    with pytest.raises(NotImplementedError, match="sharding strategy"):
        se.expm(distribute_tensor(uniform(2, 3), init_device_mesh("cpu", (2,)), [Shard(0)]))

    replicas = init_device_mesh("cpu", (2, 1), mesh_dim_names=("replicate", "shard"))
    own = fully_shard(Model(), mesh=replicas).square.weight.detach()
    dist.broadcast(first := own.clone(), 0)
    close(own, first, 0)


def worker(rank, folder):
    os.environ.update(LOOPBACK)
    store = f"file://{folder}/store"
    dist.init_process_group("gloo", store, timedelta(seconds=120), world_size=2, rank=rank)
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(rank)
    if not hasattr(torch.cpu.Stream, "record_event"):  # FSDP2 needs these, and PyTorch 2.6 has none
        torch.cpu.Stream.record_event = torch.cpu.Stream.wait_event = lambda *_: None
    with_ddp(rank, folder / "ddp")
    with_fsdp(rank, folder / "fsdp")
    dist.barrier()
    dist.destroy_process_group()
    os._exit(0)  # a device mesh keeps gloo's threads alive, and they can abort the shutdown


def test_two_ranks(tmp_path):
    torch.multiprocessing.spawn(worker, (tmp_path,), nprocs=2)


def test_the_example_under_torchrun(tmp_path):
    torchrun = "-m torch.distributed.run --standalone --local-addr 127.0.0.1 --nproc-per-node 2"
    example = Path(__file__).parent.parent / "examples" / "distributed.py"
    printed = subprocess.check_output(
        [sys.executable, *torchrun.split(), example],
        cwd=tmp_path,
        env=os.environ | LOOPBACK,
        text=True,
    )
    first, second = re.findall(r"accuracy ([\d.]+)%, sum of logits (-?\d+\.\d{4})", printed)
    assert first == second and float(first[0]) > 80
