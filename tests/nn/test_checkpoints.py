"""Checkpoints: ours, PyTorch's, and those that earlier releases wrote.

Run as a script, with PYTHONPATH=tests, this writes the files that the current format lacks. Never
rewrite one.
"""

import copy
import io
from pathlib import Path

import pytest
import torch
from extras import Conv1D
from layer_kinds import KINDS, build, output, train, weights
from oracles import close
from torch import nn
from torch.nn.utils import parametrizations

import torch_skewexp as se
from torch_skewexp.nn._attach.checkpoint import FORMAT

FOLDER = Path(__file__).parents[1] / "checkpoints"
FORMERLY_DEFAULT = {
    "zero_padded": lambda: se.orthogonal_conv(nn.Conv2d(2, 2, 3, padding=1), lipschitz=True),
    "conv1d_rows": lambda: se.orthogonal(Conv1D(18, 6), blocks=3, blocks_dim=0),
    "half": lambda: se.orthogonal(nn.Linear(6, 6).bfloat16()),
    "half_adapter": lambda: se.rotation_adapter(nn.Linear(6, 3).bfloat16(), 3),
}


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
@pytest.mark.parametrize("kind", KINDS)
def test_released_checkpoints_open_whole(version, kind):
    saved, layer = torch.load(FOLDER / f"format{version}" / f"{kind}.pt"), build(kind)
    layer.load_state_dict(saved["state"])
    close(weights(layer), saved["weights"], 1e-5)
    close(output(layer, kind), saved["output"], 2e-5)


def resumed(kind, state, optimizer_state):
    """The weights after three more steps."""
    layer = build(kind)
    optimizer = train(layer, kind, 0)
    layer.load_state_dict(state), optimizer.load_state_dict(copy.deepcopy(optimizer_state))
    train(layer, kind, 3, optimizer)
    return weights(layer)


@pytest.mark.parametrize("version", range(1, FORMAT + 1))
@pytest.mark.parametrize("kind", KINDS)
def test_released_checkpoints_resume(version, kind):
    *states, expected = torch.load(FOLDER / f"format{version}" / f"{kind}.resume.pt")
    close(resumed(kind, *states), expected, 1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_resuming_with_another_seed_takes_the_same_step(default_device, kind):
    layer, file = build(kind), io.BytesIO()
    optimizer = train(layer, kind, 2)
    se.rebase(layer)
    train(layer, kind, 2, optimizer)
    torch.save((layer.state_dict(), optimizer.state_dict()), file)
    torch.manual_seed(1)
    other = build(kind)
    second = train(other, kind, 0)
    for target, state in zip((other, second), torch.load(io.BytesIO(file.getvalue())), strict=True):
        target.load_state_dict(state)
    close(weights(other), weights(layer), 0)
    train(layer, kind, 1, optimizer), train(other, kind, 1, second)
    close(weights(other), weights(layer), 0)


def moved(layer):
    for parameter in layer.parametrizations.parameters():
        parameter.data += 0.3 * torch.randn_like(parameter).tril(-1)
    return layer


@pytest.mark.parametrize("size", [(5, 5), (3, 9), (9, 3), (4, 5)])
@pytest.mark.parametrize("name", [None, "matrix_exp", "cayley", "householder"])
@pytest.mark.parametrize("trivialize", [True, False])
@pytest.mark.parametrize("kind", [torch.float64, torch.complex128])
def test_pytorchs_checkpoints(size, name, trivialize, kind):
    def make(orthogonal, name=name):
        layer = nn.Linear(*size, dtype=kind)
        return nn.Sequential(orthogonal(layer, "weight", name, use_trivialization=trivialize))

    if name == "householder" and kind.is_complex:
        with pytest.raises(ValueError, match="complex"):
            make(se.orthogonal)
        return
    theirs, ours = make(parametrizations.orthogonal), make(se.orthogonal)
    moved(theirs[0])
    if name is None and size[0] != size[1] and not kind.is_complex:
        before = copy.deepcopy(ours.state_dict())
        with pytest.raises(ValueError, match='orthogonal_map="householder"'):
            ours.load_state_dict(theirs.state_dict())
        close(ours.state_dict(), before, 0)
        ours = make(se.orthogonal, "householder")
    state = theirs.state_dict()
    ours.load_state_dict(state)
    close(ours[0].weight, theirs[0].weight, 1e-9)  # torch.matrix_exp is good to about 1e-10
    close(state, theirs.state_dict(), 0)
    if size[0] == size[1]:
        moved(ours[0])
        theirs.load_state_dict(ours.state_dict())
        close(ours[0].weight, theirs[0].weight, 1e-9)


@pytest.mark.parametrize("trivialize", [True, False])
@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: nn.Conv2d(3, 3, 3), "weight"),
        (lambda: nn.Conv1d(3, 3, 1), "weight"),
        (lambda: nn.LSTM(3, 3), "weight_hh_l0"),
        (lambda: nn.GRU(3, 3), "weight_hh_l0"),
    ],
)
def test_pytorchs_convolutions_and_gates_are_refused(make, name, trivialize):
    theirs = parametrizations.orthogonal(make(), name, use_trivialization=trivialize)
    ours = se.orthogonal(make(), name, use_trivialization=trivialize)
    before = copy.deepcopy(ours.state_dict())
    with pytest.raises(ValueError, match="last two dimensions"):
        ours.load_state_dict(theirs.state_dict(), strict=False)
    close(ours.state_dict(), before, 0)


@pytest.mark.parametrize("trivialize", [True, False])
def test_pytorchs_stack_is_refused_for_blocks(trivialize):
    options = {"orthogonal_map": "matrix_exp", "use_trivialization": trivialize}
    theirs = parametrizations.orthogonal(nn.Linear(2, 6), **options)
    with pytest.raises(ValueError, match="block"):
        se.orthogonal(nn.Linear(2, 6), blocks=3, **options).load_state_dict(theirs.state_dict())


@pytest.mark.parametrize("kind", ["thin", "operator"])
def test_a_later_format_is_refused(kind):
    state = build(kind).state_dict()
    state["parametrizations.weight.0.format"] += 1
    with pytest.raises(ValueError, match="upgrade"):
        build(kind).load_state_dict(state)


@pytest.mark.parametrize(
    ("saved", "other"),
    [
        ({"orthogonal_map": "cayley"}, {}),
        ({"orthogonal_map": "matrix_exp"}, {"orthogonal_map": "householder"}),
        ({"blocks": 2, "blocks_dim": 1}, {"blocks": 2}),
    ],
    ids=str,
)
def test_our_own_checkpoint_of_another_map_is_refused(saved, other):
    source, layer = (moved(se.orthogonal(nn.Linear(6, 6), **o)) for o in (saved, other))
    before, file = copy.deepcopy(layer.state_dict()), io.BytesIO()
    torch.save(nn.Sequential(source).state_dict(), file)
    state = torch.load(io.BytesIO(file.getvalue()))
    option, value = list(saved.items())[-1]
    with pytest.raises(
        ValueError, match=f"0.weight was saved.*wrap the layer with {option}={value!r}"
    ):
        nn.Sequential(layer).load_state_dict(state)
    close(layer.state_dict(), before, 0)
    nn.Sequential(again := se.orthogonal(nn.Linear(6, 6), **saved)).load_state_dict(state)
    close(again.weight, source.weight, 0)


@pytest.mark.parametrize("kind", FORMERLY_DEFAULT)
def test_checkpoints_of_layers_that_now_need_an_option(kind):
    """These files were written before `lipschitz`, `blocks_dim` and float32 generators."""
    layer, (state, expected) = (
        FORMERLY_DEFAULT[kind](),
        torch.load(FOLDER / "format1" / f"{kind}.pt"),
    )
    layer.load_state_dict(state)
    close(layer.weight, expected, 4 * torch.finfo(expected.dtype).eps)


if __name__ == "__main__":
    for kind in KINDS:
        path, layer = FOLDER / f"format{FORMAT}" / f"{kind}.pt", build(kind)
        if not path.exists():
            train(layer, kind, 5), se.rebase(layer), train(layer, kind, 5)
            path.parent.mkdir(parents=True, exist_ok=True)
            found = {"weights": weights(layer), "output": output(layer, kind).detach()}
            torch.save({"state": layer.state_dict(), **found}, path)
        if not (midway := path.with_suffix(".resume.pt")).exists():
            layer.load_state_dict(torch.load(path)["state"])
            optimizer = train(layer, kind, 3)
            states = layer.state_dict(), optimizer.state_dict()
            torch.save((*states, resumed(kind, *states)), midway)
