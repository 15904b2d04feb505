"""A PyTorch that lacks a private name costs speed or one feature, and never the package."""

import multiprocessing

import pytest
from missing_names import run_without

from torch_skewexp._compat.names import NAMES


@pytest.fixture(scope="module")
def new_processes():
    """Each task gets its own process. Where possible, that starts with PyTorch imported."""
    can_fork = "forkserver" in multiprocessing.get_all_start_methods()
    context = multiprocessing.get_context("forkserver" if can_fork else "spawn")
    if can_fork:
        context.set_forkserver_preload(["torch", "torch._dynamo"])
    with context.Pool(1, maxtasksperchild=1) as pool:
        yield pool


@pytest.mark.parametrize("name", NAMES)
def test_eager_code_is_right_without(new_processes, name):
    warned = new_processes.apply_async(run_without, (name,)).get(timeout=300)
    assert len(warned) <= 1 and all(name.rpartition(":")[2] in text for text in warned)


def test_the_warning_names_the_loss_and_the_remedy(new_processes):
    (text,) = new_processes.apply_async(run_without, ("torch._C:_has_storage",)).get(timeout=300)
    assert "slower path" in text and "upgrade torch_skewexp" in text
