"""Random programs observe the same values and gradients with the shortcuts as without them.

See Note [Shortcuts]. To search further, set SKEWEXP_SEEDS to a number above the default of 2.
"""

import os
import random
from collections import Counter

import pytest
import torch
from function_programs import FUNCTIONS, call
from layer_programs import KINDS, Program, serve, train, train_with_auto_rebase
from optimizer_programs import OPTIMIZERS, optimize

import torch_skewexp as se
from torch_skewexp._switch import SHORTCUTS, override

SEEDS = int(os.environ.get("SKEWEXP_SEEDS", "2"))
BACKENDS = ["auto", "matmul", "auto", "linalg"]

pytestmark = [
    pytest.mark.filterwarnings("ignore:Complex modules"),
    pytest.mark.usefixtures("nan_in_new_memory"),
]


def assert_same(found, expected, setting, tolerance=1e-9):
    for (place, tensors), (_, references) in zip(found, expected, strict=True):
        for tensor, reference in zip(tensors, references, strict=True):
            context = f"shortcuts {setting}, after {place}"
            assert (tensor is None) == (reference is None), context
            if reference is not None:
                scale = max(1, reference.abs().max()) if reference.numel() else 1
                torch.testing.assert_close(
                    tensor,
                    reference,
                    rtol=0,
                    atol=tolerance * scale,
                    msg=lambda m, c=context: c + m,
                )


def compare(program, name, seed):
    """Runs a program the plain way and in four others. Returns the counts of the shortcuts."""
    draw = random.Random(f"{name} {seed}")
    settings = {
        "as they are, outside cached": {"cached": False},
        "forced on, outside cached": dict.fromkeys(SHORTCUTS, True) | {"cached": False},
        "as they are": {},
        "mixed": {shortcut: draw.random() < 0.5 for shortcut in SHORTCUTS},
    }
    all_runs = Counter()
    with se.use_backend(BACKENDS[seed % len(BACKENDS)]):
        with override(dict.fromkeys(SHORTCUTS, False)) as runs:
            expected = program(name, seed)
        assert not runs
        for setting, forced in settings.items():
            with override(forced) as runs:
                assert_same(program(name, seed), expected, setting)
            all_runs += runs
    return all_runs


@pytest.mark.parametrize("seed", range(SEEDS))
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("program", [train, serve])
def test_layers(program, kind, seed):
    assert compare(program, kind, seed)["cached"] > 0


@pytest.mark.parametrize("seed", range(SEEDS))
@pytest.mark.parametrize("kind", ["square 2", "square 5", "unitary 3", "tall", "thin", "strided"])
def test_auto_rebase(kind, seed):
    assert compare(train_with_auto_rebase, kind, seed)["rebase_bound"] > 0


@pytest.mark.parametrize("seed", range(4 * SEEDS))
@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions(name, seed):
    assert compare(call, name, seed)["skip_dispatcher"] > 0


@pytest.mark.parametrize("seed", range(2 * SEEDS + 1))
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_optimizers(name, seed):
    assert compare(optimize, name, seed)["short_step"] > 0


def test_the_programs_reach_every_shortcut():
    runs = compare(train_with_auto_rebase, "square 5", 0) + compare(train, "thin", 1)
    runs += compare(optimize, "adam", 0)
    for kind in ("square 5", "thin", "rnn", "adapter", "adapter on Embedding"):
        runs += compare(train, kind, 0)
    for name in FUNCTIONS:
        runs += compare(call, name, 0)
    # That shortcut serves only single precision, and the next test reaches it.
    assert runs.keys() == SHORTCUTS.keys() - {"tensor_cores"}


@pytest.mark.parametrize("kind", ["square 5", "unitary 3", "wide", "strided", "adapter", "PEFT"])
def test_tensor_cores(tensor_cores, kind):
    def observed(setting):
        with override({"tensor_cores": setting}) as runs, tensor_cores:
            program = Program(kind, 0, torch.float32)
            actions = [Program.forward, Program.backward, Program.leave_cached, Program.load]
            found = program.run(actions, 4)
        assert bool(runs["tensor_cores"]) == setting
        return found

    assert_same(observed(True), observed(False), "on tensor cores", 1e-5)
