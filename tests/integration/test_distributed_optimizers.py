"""The optimizers on two and four gloo processes, beside the same run in one."""

import copy
from functools import partial
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.distributed.checkpoint as dcp
from optimizer_programs import OPTIMIZERS
from oracles import close, defect
from ranks import checkpoint_of, processes, whole_state
from torch import nn
from torch.distributed.checkpoint.state_dict import set_state_dict
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.optim import ZeroRedundancyOptimizer
from torch.distributed.tensor import Shard
from torch.distributed.tensor.parallel import ColwiseParallel, RowwiseParallel, parallelize_module
from torch.nn.parallel import DistributedDataParallel

import torch_skewexp as se
from torch_skewexp._optim import geodesic, stack

X = torch.arange(8 * 12, dtype=torch.float64).square().sin().view(8, 2, 6)


class Model(nn.Module):
    """Few of its shards are even, and on four ranks some are empty."""

    def __init__(self):
        super().__init__()
        self.conv = nn.Conv1d(2, 2, 3, padding=1)
        self.up, self.down = nn.Linear(12, 16), nn.Linear(16, 7)
        self.squares = nn.Sequential(*(nn.Linear(7, 7) for _ in range(3)))
        self.experts = nn.Parameter(torch.randn(3, 7, 5))
        self.kept, self.heads = nn.Linear(5, 9), nn.Linear(9, 10)

    def forward(self, x):
        x = self.squares(self.down(self.up(self.conv(x).flatten(1)).tanh()))
        return self.heads(self.kept((x @ self.experts).tanh().sum(0)))


def groups_of(model):
    model = getattr(model, "module", model)
    plain = [model.up.weight, model.down.weight, model.experts]
    return [
        {"params": plain + [layer.weight for layer in model.squares]},
        {"params": [model.conv.weight], "flatten": True, "max_angle": 0.01},
        {"params": [model.kept.weight], "keep_gram": True},
        {"params": [model.heads.weight], "blocks": 2, "gain": 2},
        {"params": [p for p in model.parameters() if p.dim() == 1], "orthogonal": False},
    ]


def mesh_of(*sizes):
    names = ("outer", "inner")[-len(sizes) :]
    sizes = [size or dist.get_world_size() // 2 for size in sizes]
    return init_device_mesh("cpu", tuple(sizes), mesh_dim_names=names)


def independent_copies(model):
    """With no `process_group`, every rank takes the whole step."""
    return DistributedDataParallel(model)


def fsdp(model, **options):
    return fully_shard(model, mesh=mesh_of(dist.get_world_size()), **options)


def fsdp_by_columns(model):
    return fsdp(model, shard_placement_fn=lambda p: Shard(1) if p.shape[1:] == (16,) else None)


def hsdp(model):
    return fully_shard(model, mesh=mesh_of(None, 2))


def tensor_parallel(model, mesh=None):
    plan = {"up": ColwiseParallel(), "down": RowwiseParallel()}
    return parallelize_module(model, mesh or mesh_of(dist.get_world_size()), plan)


def fsdp_around_tensor_parallel(model):
    mesh = mesh_of(None, 2)
    return fully_shard(tensor_parallel(model, mesh["inner"]), mesh=mesh["outer"])


def train(model, optimizer, steps, x=X):
    for _ in range(steps):
        optimizer.zero_grad()
        (model(x) - 1).square().mean().backward()
        optimizer.step()


def copies_under(wrap):
    return dist.group.WORLD if wrap is DistributedDataParallel else None


def start(wrap, name, dtype=torch.float64):
    torch.manual_seed(0)  # FSDP takes each shard from its own rank's weight, so those must agree.
    model = wrap(Model().to(dtype))
    groups = se.orthogonalize_(groups_of(model))
    return model, OPTIMIZERS[name](groups, lr=0.03, process_group=copies_under(wrap))


def alone(model):
    return model


def matches_one_process(wrap, rank, folder):
    has_own_data = wrap in (DistributedDataParallel, independent_copies, fsdp, hsdp)
    x = X[rank :: dist.get_world_size()] if has_own_data else X
    runs = [("sgd", "native", 18), ("momentum", "native", 4), ("adam", "matmul", 4)]
    for name, backend, steps in [*runs, ("muon", "matmul", 4)]:
        with se.use_backend(backend):
            train(*(run := start(wrap, name)), steps, x)
        train(*(expected := start(alone, name)), steps)
        close(whole_state(run[0]), expected[0].state_dict(), 1e-9)


def shares_out_the_matrices(wrap, rank, folder):
    torch.manual_seed(0)
    model = wrap(nn.Sequential(*(nn.Linear(6, 6, bias=False) for _ in range(8))))
    groups = se.orthogonalize_(se.param_groups(model))
    optimizer, end = se.OrthogonalMuon(groups, process_group=copies_under(wrap)), geodesic.Step.end
    with mock.patch.object(geodesic.Step, "end", autospec=True, side_effect=end) as spy:
        train(model, optimizer, 1)
    assert sum(len(call.args[0].W) for call in spy.call_args_list) == 8 // dist.get_world_size()


def steps_in_many_small_stacks(rank, folder):
    with mock.patch.object(stack, "_MOST_BYTES", 300):
        matches_one_process(fsdp, rank, folder)
        matches_one_process(DistributedDataParallel, rank, folder)


def keeps_a_float32_copy(wrap, rank, folder):
    model, optimizer = start(wrap, "adam", torch.bfloat16)
    train(model, optimizer, 3, X.bfloat16())
    for weight in optimizer.param_groups[0]["params"]:
        master, state = optimizer.state[weight]["master"], optimizer.state[weight]
        if wrap is fsdp:
            assert master.placements == state["exp_avg"].placements == weight.placements
            master, weight = master.full_tensor(), weight.full_tensor()
        assert defect(master) < 1e-6 and torch.equal(weight, master.bfloat16())


def refuses_on_every_rank(wrap, rank, folder):
    """Only one rank sees the matrix, and the others must not be left waiting."""
    for view in (torch.Tensor.detach, lambda W: W.data):
        model, optimizer = start(wrap, "adam")
        train(model, optimizer, 2)
        view(optimizer.param_groups[0]["params"][-1]).mul_(3)
        with pytest.raises(ValueError, match=r"parameter 5 of group 0.* is not orthogonal"):
            train(model, optimizer, 1)


def copies_agree_on_any_number_of_threads(rank, folder):
    torch.set_num_threads(1 + rank)
    try:
        layers = [nn.Linear(16, 16, dtype=torch.float32) for _ in range(8)]
        groups = se.orthogonalize_(se.param_groups(model := nn.Sequential(*layers)))
        with mock.patch.object(dist, "all_gather_object", side_effect=AssertionError):
            optimizer = se.OrthogonalAdam(groups, lr=0.05)
            train(DistributedDataParallel(model), optimizer, 80, torch.randn(4, 16).float())
    finally:
        torch.set_num_threads(1)
    own = nn.utils.parameters_to_vector(model.parameters()).detach()
    dist.broadcast(first := own.clone(), 0)
    assert torch.equal(own, first)


def works_inside_zero(rank, folder):
    def build():
        model = DistributedDataParallel(start(alone, "adam")[0])
        return model, ZeroRedundancyOptimizer(groups_of(model), OPTIMIZERS["adam"], lr=0.03)

    run, other = build(), build()
    train(*run, 3)
    run[1].consolidate_state_dict()
    saved = [(run[0].state_dict(), run[1].state_dict()) if rank == 0 else None]
    dist.broadcast_object_list(saved)
    for part, state in zip(other, copy.deepcopy(saved[0]), strict=True):
        part.load_state_dict(state)
    train(*other, 3), train(*(expected := start(alone, "adam")), 6)
    close(whole_state(other[0]), expected[0].state_dict(), 1e-9)


def saves(wrap, rank, folder):
    for name in ("adam", "muon"):
        train(*(run := start(wrap, name)), 3)
        dcp.save(checkpoint_of(*run), checkpoint_id=folder / name)


def resumes(wrap, rank, folder):
    for name in ("adam", "muon"):
        with torch.device("meta"):
            model = Model()
        model = wrap(model).to_empty(device="cpu")
        optimizer = OPTIMIZERS[name](groups_of(model))
        dcp.load(state := checkpoint_of(model, optimizer), checkpoint_id=folder / name)
        set_state_dict(model, optimizer, **state)
        train(model, optimizer, 2), train(*(expected := start(alone, name)), 5)
        close(whole_state(model), expected[0].state_dict(), 1e-9)


@pytest.fixture(scope="module")
def run():
    with processes(4) as run:
        yield run


def name_of(value):
    return getattr(value, "__name__", None)


DDP = DistributedDataParallel
CASES = [(matches_one_process, wrap, n) for wrap in (DDP, fsdp, tensor_parallel) for n in (2, 4)]
CASES += [(matches_one_process, wrap, 4) for wrap in (hsdp, fsdp_around_tensor_parallel)]
CASES += [(matches_one_process, wrap, 2) for wrap in (independent_copies, fsdp_by_columns)]
CASES += [(shares_out_the_matrices, wrap, 4) for wrap in (DDP, fsdp, hsdp)]
CASES += [(keeps_a_float32_copy, wrap, 2) for wrap in (DDP, fsdp)]
CASES += [(refuses_on_every_rank, wrap, n) for wrap, n in [(DDP, 2), (fsdp, 2), (hsdp, 4)]]


@pytest.mark.parametrize(("scenario", "wrap", "size"), CASES, ids=name_of)
def test_each_kind_of_parallelism(run, scenario, wrap, size, tmp_path):
    run(partial(scenario, wrap), size, tmp_path)


@pytest.mark.parametrize(
    "scenario",
    [steps_in_many_small_stacks, copies_agree_on_any_number_of_threads, works_inside_zero],
    ids=name_of,
)
def test_on_two_ranks(run, scenario, tmp_path):
    run(scenario, 2, tmp_path)


@pytest.mark.parametrize(
    ("before", "after", "sizes"),
    [(fsdp, fsdp, (2, 4)), (hsdp, fsdp, (4, 2)), (DDP, fsdp, (2, 3))],
    ids=name_of,
)
def test_a_checkpoint_resumes_on_another_number_of_ranks(run, before, after, sizes, tmp_path):
    run(partial(saves, before), sizes[0], tmp_path)
    run(partial(resumes, after), sizes[1], tmp_path)
