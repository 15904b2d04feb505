"""Saving and resuming, and the states that earlier releases wrote.

Run as a script, with PYTHONPATH=tests, this writes the files that the current format lacks. Never
rewrite one.
"""

import copy
import io
import pickle
from pathlib import Path

import pytest
import torch
from optimizer_programs import OPTIMIZERS, orthonormal
from oracles import close, defect
from torch import nn

import torch_skewexp as se
from torch_skewexp._optim.base import FORMAT_VERSION

FOLDER = Path(__file__).parents[1] / "checkpoints"
pytestmark = pytest.mark.filterwarnings("error")


def build(name, device=None, half=torch.bfloat16):
    """A parameter of every kind, and its optimizer."""
    kinds = [((5, 5), torch.float32), ((2, 3, 7), torch.float64), ((4, 4), half)]
    kinds += [((6, 2), torch.complex64), ((3, 8), torch.float32)]
    weights = [orthonormal(*shape, dtype=dtype, device=device) for shape, dtype in kinds]
    kernel = nn.Parameter(weights.pop().detach().view(3, 2, 4))
    bias = nn.Parameter(torch.ones(3, device=device))
    groups = [{"params": kernel, "flatten": True}, {"params": bias, "orthogonal": False}]
    model = nn.ParameterList([*weights, kernel, bias])
    return model, OPTIMIZERS[name]([{"params": weights}, *groups], lr=0.02, weight_decay=0.1)


def train(model, optimizer, steps):
    for _ in range(steps):
        optimizer.zero_grad()
        for parameter in model:
            ramp = torch.arange(parameter.numel(), device=parameter.device).view(parameter.shape)
            (parameter - ramp.sin()).abs().square().sum().backward()
        optimizer.step()


def through_a_file(value):
    torch.save(value, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def resumed(name, model_state, optimizer_state, steps, **options):
    model, optimizer = build(name, **options)
    optimizer.load_state_dict(optimizer_state)
    model.load_state_dict(model_state)
    train(model, optimizer, steps)
    return model.state_dict(), optimizer.state_dict()["state"]


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_a_resumed_run_equals_an_unbroken_one_bit_for_bit(device, name):
    model, optimizer = build(name, device)
    train(model, optimizer, 13)
    saved = through_a_file((model.state_dict(), optimizer.state_dict()))
    copies = [copy.deepcopy((model, optimizer)), pickle.loads(pickle.dumps((model, optimizer)))]
    train(model, optimizer, 8)
    expected = model.state_dict(), optimizer.state_dict()["state"]
    close(resumed(name, *saved, 8, device=device), expected, 0)
    for other, its_optimizer in copies:
        train(other, its_optimizer, 8)
        close(other.state_dict(), expected[0], 0)


@pytest.mark.parametrize("shape", [(300, 300), (40, 16, 16), (900, 70)])
def test_a_step_on_several_threads_is_deterministic(shape):
    start, threads, results = orthonormal(*shape, dtype=torch.float32), torch.get_num_threads(), []
    torch.set_num_threads(3)
    try:
        for _ in range(3):
            model = [copy.deepcopy(start)]
            train(model, se.OrthogonalAdam(model), 3)
            results.append(model[0])
    finally:
        torch.set_num_threads(threads)
    close(results[1:], results[:-1], 0)


@pytest.mark.parametrize(
    "dtypes", [(torch.bfloat16, torch.float32), (torch.float32, torch.float16)]
)
def test_a_run_may_resume_in_another_precision(dtypes):
    model, optimizer = build("adam", half=dtypes[0])
    train(model, optimizer, 3)
    saved = through_a_file((model.state_dict(), optimizer.state_dict()))
    weights, states = resumed("adam", *saved, 3, half=dtypes[1])
    train(model, optimizer, 3)
    close(weights["2"].float(), model[2].float(), 0.02)
    assert states[2]["exp_avg"].dtype == torch.float32
    assert ("master" in states[2]) == (dtypes[1] == torch.float16)
    assert defect(states[2].get("master", weights["2"])) < 1e-6


def test_a_state_for_parameters_in_another_order_is_refused_before_anything_moves():
    model = [orthonormal(3, 3), orthonormal(2, 9), orthonormal(9, 2)]
    train(model, optimizer := se.OrthogonalAdam(model), 1)
    swapped, before = se.OrthogonalAdam([model[0], model[2], model[1]]), copy.deepcopy(model)
    swapped.load_state_dict(optimizer.state_dict())
    with pytest.raises(ValueError, match="in the order that they had"):
        train(model, swapped, 1)
    close(model, before, 0)


def test_a_weight_is_checked_again_after_loading():
    model, optimizer = build("adam")
    train(model, optimizer, 1)
    optimizer.load_state_dict(optimizer.state_dict())
    model[0].data.normal_()
    with pytest.raises(ValueError, match="is not orthogonal"):
        train(model, optimizer, 1)


@pytest.mark.parametrize("kind", [torch.optim.Adam, se.OrthogonalSGD, "later"])
def test_a_state_that_is_not_ours_is_refused_and_changes_nothing(kind):
    model = [orthonormal(4, 4)]
    other = (se.OrthogonalAdam if kind == "later" else kind)(copy.deepcopy(model))
    optimizer, foreign = se.OrthogonalAdam(model), other.state_dict()
    if kind == "later":
        foreign["param_groups"][0]["format_version"] += 1
    train(model, optimizer, 2)
    with pytest.raises(ValueError, match="upgrade" if kind == "later" else "start afresh"):
        optimizer.load_state_dict(foreign)
    assert optimizer.state[model[0]]["step"] == 2


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
@pytest.mark.parametrize("name", OPTIMIZERS)
@pytest.mark.parametrize("backend", ["native", "matmul"])
def test_released_states_resume(backend, name, version):
    *saved, expected = torch.load(FOLDER / f"optimizers{version}" / f"{name}.pt")
    with se.use_backend(backend):
        weights, states = resumed(name, *saved, 1)
    close(states, expected[1], 1e-5)
    # The half-precision weight was compared through its master copy, which does not round.
    close(weights | {"2": 0}, expected[0] | {"2": 0}, 1e-5)


if __name__ == "__main__":
    for name in OPTIMIZERS:
        if not (path := FOLDER / f"optimizers{FORMAT_VERSION}" / f"{name}.pt").exists():
            model, optimizer = build(name)
            train(model, optimizer, 5)
            saved = model.state_dict(), optimizer.state_dict()
            path.parent.mkdir(exist_ok=True)
            torch.save((*saved, resumed(name, *through_a_file(saved), 1)), path)
