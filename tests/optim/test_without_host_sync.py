"""Steps that never read a value: counted, compiled whole, and replayed as a graph would be."""

import copy

import pytest
import torch
from counting import counting
from optimizer_programs import OPTIMIZERS, random_step
from oracles import close
from torch import nn
from torch.fx.experimental.proxy_tensor import make_fx

import torch_skewexp as se

# These know their angles in advance.
RULES = {"momentum": {"max_angle": 0.1}, "adam": {"max_angle": 0.1}, "muon": {}}
pytestmark = pytest.mark.parametrize("name", RULES)


@pytest.fixture(autouse=True)
def fresh():
    torch.compiler.reset()


def build(name, device="cpu", kinds=slice(None), plain=True, **options):
    torch.manual_seed(0)
    groups = [
        ([(6, 6), (6, 6), (9, 3)], torch.float32, {}),
        ([(4, 8)], torch.float32, {"blocks": 2, "blocks_dim": 1, "gain": 2}),
        ([(3, 7)], torch.float32, {"keep_gram": True}),
        ([(5, 5)], torch.bfloat16, {}),
    ][kinds] + [([(4,)], torch.float32, {"orthogonal": False})] * plain
    groups = [
        {"params": [nn.Parameter(torch.randn(s).to(device, dtype)) for s in shapes], **keys}
        for shapes, dtype, keys in groups
    ]
    optimizer = OPTIMIZERS[name](se.orthogonalize_(groups), **RULES[name], **options)
    return [weight for group in groups for weight in group["params"]], optimizer


def set_gradients(step, *models):
    torch.manual_seed(step)
    for twins in zip(*models, strict=True):
        gradient = torch.randn(twins[0].shape)
        for weight in twins:
            weight.grad = torch.empty_like(weight) if weight.grad is None else weight.grad
            weight.grad.copy_(gradient)


def exact_values(weights, optimizer):
    return [optimizer.state[weight].get("master", weight).detach() for weight in weights]


@pytest.mark.parametrize("capturable", [False, True])
def test_no_step_after_the_first_takes_a_host_sync(name, capturable):
    rate = torch.tensor(0.02) if capturable else 0.02
    _, optimizer = build(name, plain=not capturable, lr=rate, capturable=capturable)
    with se.use_backend("matmul"):
        random_step(optimizer)
        counts = [state["step"] for state in optimizer.state.values() if "step" in state]
        with counting(on_host=() if capturable else counts) as counter:
            random_step(optimizer)
    assert counter.host_syncs == 0 and counter.operations


@pytest.mark.filterwarnings("error:.*optimizer.step")
@pytest.mark.parametrize("backend", ["aot_eager", "inductor"])
def test_a_step_compiles_whole_and_once_under_a_scheduler(default_device, name, backend):
    kinds = slice(None) if backend == "aot_eager" else slice(2, 3)  # Inductor is slow to compile.
    runs = [build(name, default_device, kinds, lr=torch.tensor(0.02, device="cpu")) for _ in "ab"]
    schedules = [torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.7) for _, optimizer in runs]
    (weights, optimizer), (twins, eager) = runs
    compiled = torch.compile(lambda: optimizer.step(), fullgraph=True, backend=backend)
    for step in range(5):
        set_gradients(step, weights, twins)
        with torch.compiler.set_stance("fail_on_recompile" if step > 1 else "default"):
            compiled()
        eager.step()
        for schedule in schedules:
            schedule.step()
    close(exact_values(*runs[0]), exact_values(*runs[1]), 2e-5)


def test_a_compiled_step_follows_a_rate_that_is_a_number_and_a_loaded_state(name):
    runs = [build(name, kinds=slice(1, 2)) for _ in "ab"]
    (weights, optimizer), (twins, eager) = runs
    compiled = torch.compile(optimizer.step, fullgraph=True, backend="aot_eager")
    for step, rate in enumerate([0.02, 0.01, 0.03]):
        set_gradients(step, weights, twins)
        optimizer.load_state_dict(copy.deepcopy(eager.state_dict()))
        optimizer.param_groups[0]["lr"] = eager.param_groups[0]["lr"] = rate
        compiled(), eager.step()
    close(exact_values(*runs[0]), exact_values(*runs[1]), 2e-5)


@pytest.mark.parametrize("is_first", [True, False])
def test_a_compiled_step_refuses_a_bad_weight(name, is_first):
    (weight, *_), optimizer = build(name)
    compiled = torch.compile(optimizer.step, fullgraph=True, backend="aot_eager")
    set_gradients(0, [weight])
    if not is_first:
        compiled()
    written = weight.detach().normal_().clone()
    with pytest.raises(Exception, match="is not orthogonal" if is_first else "was overwritten"):
        compiled()
    assert torch.equal(weight, written)


def test_a_recorded_step_follows_the_rate_and_the_count(name):
    """A recording repeats its operators on the same memory, and no Python, as a CUDA graph does."""
    options = {"plain": False, "lr": torch.tensor(0.02), "capturable": True}
    runs = [build(name, **copy.deepcopy(options)) for _ in "ab"]
    (weights, optimizer), (twins, eager) = runs
    with se.use_backend("matmul"):
        for step in range(6):
            set_gradients(step, weights, twins)
            if step == 0:
                optimizer.step()
            elif step == 1:
                recording = make_fx(lambda: optimizer.step())()
            else:
                with torch.no_grad():
                    recording()
            eager.step()
            for each in (optimizer, eager):
                each.defaults["lr"].mul_(0.6)
    close(exact_values(*runs[0]), exact_values(*runs[1]), 1e-6)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="this needs a GPU")
def test_a_step_runs_in_a_cuda_graph_under_a_scheduler(name):
    runs = [build(name, "cuda", lr=torch.tensor(0.02).cuda(), capturable=True) for _ in "ab"]
    (weights, optimizer), (twins, eager) = runs
    for _, each in runs:
        each.param_groups[-1]["lr"] = torch.tensor(0.01).cuda()
    if name == "momentum":  # PyTorch's own SGD reads a rate that is a tensor, unless it is fused.
        optimizer.param_groups[-1]["fused"] = eager.param_groups[-1]["fused"] = True
    schedules = [torch.optim.lr_scheduler.ExponentialLR(each, 0.7) for _, each in runs]
    graph = torch.cuda.CUDAGraph()
    for step in range(6):
        set_gradients(step, weights, twins)
        if step == 2:
            with torch.cuda.graph(graph):
                optimizer.step()
        optimizer.step() if step < 2 else graph.replay()
        eager.step()
        for schedule in schedules:
            schedule.step()
    close(exact_values(*runs[0]), exact_values(*runs[1]), 2e-5)
