"""Saving and resuming, and the states that earlier releases wrote.

Run as a script, with PYTHONPATH=tests, this writes the files that the current format lacks. Never
rewrite one.
"""

import copy
import io
import pickle
from collections import UserList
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


# The states of format 1 are of these optimizers, and have none of the groups that came later.
FIRST_FORMAT = ["sgd", "momentum", "nesterov", "adam"]
RELEASED = [(name, 1) for name in FIRST_FORMAT]
RELEASED += [(name, version) for name in OPTIMIZERS for version in range(2, FORMAT_VERSION + 1)]


def build(name, device=None, half=torch.bfloat16, version=FORMAT_VERSION):
    """A parameter of every kind, and its optimizer."""
    kinds = [((5, 5), torch.float32), ((2, 3, 7), torch.float64), ((4, 4), half)]
    kinds += [((6, 2), torch.complex64), ((3, 8), torch.float32)]
    weights = [orthonormal(*shape, dtype=dtype, device=device) for shape, dtype in kinds]
    kernel = nn.Parameter(weights.pop().detach().view(3, 2, 4))
    bias = nn.Parameter(torch.ones(3, device=device))
    groups = [{"params": weights}, {"params": [kernel], "flatten": True}]
    groups.append({"params": [bias], "orthogonal": False})
    later = [
        ((6, 4), torch.float32, {"blocks": 2, "gain": 2, "max_angle": 0.01}),
        ((3, 9), torch.float32, {"blocks": 3, "blocks_dim": 1, "capturable": True}),
        ((3, 7), torch.float32, {"keep_gram": True}),
        ((4, 4), torch.bfloat16, {"keep_gram": True}),
    ]
    for shape, dtype, options in later if version > 1 else ():
        group = {"params": [nn.Parameter(torch.randn(shape).to(device, dtype))], **options}
        groups += se.orthogonalize_([group])
    model = nn.ParameterList([weight for group in groups for weight in group["params"]])
    return model, OPTIMIZERS[name](groups, lr=0.02, weight_decay=0.1)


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


@pytest.mark.parametrize(("name", "version"), RELEASED)
@pytest.mark.parametrize("backend", ["native", "matmul"])
def test_released_states_resume(backend, name, version):
    *saved, expected = torch.load(FOLDER / f"optimizers{version}" / f"{name}.pt")
    with se.use_backend(backend):
        weights, states = resumed(name, *saved, 1, version=version)
    close(states, expected[1], 1e-5)
    # A half-precision weight was compared through its master copy, which does not round.
    halves = {key: 0 for key, weight in weights.items() if weight.dtype == torch.bfloat16}
    close(weights | halves, expected[0] | halves, 1e-5)


def test_a_hook_sees_the_state_that_was_given_and_may_replace_it():
    model, optimizer = build("adam")
    train(model, optimizer, 2)
    saved, (_, other), seen = through_a_file(optimizer.state_dict()), build("adam"), []
    other.register_load_state_dict_pre_hook(lambda _, given: seen.append(given) or given["inner"])
    other.load_state_dict({"inner": saved})
    assert seen[0]["inner"] is saved
    close(other.state_dict()["state"], saved["state"], 0)


def test_what_a_wrapper_keeps_in_a_state_is_left_alone():
    model, optimizer = build("adam")
    train(model, optimizer, 1)
    for parameter in model:
        optimizer.state[parameter]["own"] = 3
    _, states = resumed("adam", *through_a_file((model.state_dict(), optimizer.state_dict())), 2)
    assert [state["own"] for state in states.values()] == [3] * len(model)


def test_a_later_format_is_refused_if_a_wrapper_has_loaded_it_by_itself():
    """`ZeroRedundancyOptimizer` copies the keys of groups."""
    model, optimizer = build("adam")
    optimizer.param_groups[0]["format_version"] = 99
    with pytest.raises(ValueError, match="upgrade"):
        train(model, optimizer, 1)


def test_counts_of_steps_may_be_numbers():
    model, optimizer = build("adam")
    train(model, optimizer, 3)
    saved = through_a_file((model.state_dict(), optimizer.state_dict()))
    for state in saved[1]["state"].values():
        state["step"] = 3
    train(model, optimizer, 1)
    close(resumed("adam", *saved, 1), (model.state_dict(), optimizer.state_dict()["state"]), 0)


def test_betas_from_a_configuration_library_are_saved_as_plain_numbers():
    optimizer = se.OrthogonalAdam([orthonormal(2, 2)], betas=UserList([0.5, 0.75]))
    assert through_a_file(optimizer.state_dict())["param_groups"][0]["betas"] == (0.5, 0.75)


if __name__ == "__main__":
    for name in OPTIMIZERS:
        if not (path := FOLDER / f"optimizers{FORMAT_VERSION}" / f"{name}.pt").exists():
            model, optimizer = build(name)
            train(model, optimizer, 5)
            saved = model.state_dict(), optimizer.state_dict()
            path.parent.mkdir(exist_ok=True)
            torch.save((*saved, resumed(name, *through_a_file(saved), 1)), path)
