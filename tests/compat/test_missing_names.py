"""A PyTorch that lacks a private name costs layers their shortcuts, or is refused by name."""

import multiprocessing

import pytest
from missing_names import run_without

from torch_skewexp._compat import LAYER_SHORTCUTS, REQUIRED


@pytest.fixture(scope="module")
def new_processes():
    """Each task gets its own process. Where possible, that starts with PyTorch imported."""
    can_fork = "forkserver" in multiprocessing.get_all_start_methods()
    context = multiprocessing.get_context("forkserver" if can_fork else "spawn")
    if can_fork:
        context.set_forkserver_preload(["torch", "torch._dynamo"])
    with context.Pool(1, maxtasksperchild=1) as pool:
        yield pool


@pytest.mark.parametrize("name", LAYER_SHORTCUTS.names)
def test_eager_code_is_right_without(new_processes, name):
    (text,) = new_processes.apply_async(run_without, (name,)).get(timeout=300)
    assert name.rpartition(":")[2] in text
    assert "no shortcuts" in text and "Upgrade torch_skewexp" in text


@pytest.mark.parametrize("name", REQUIRED.names)
def test_the_import_names_what_it_requires(new_processes, name):
    with pytest.raises(ImportError, match=f"{name.rpartition(':')[2]}, .*Upgrade torch_skewexp"):
        new_processes.apply_async(run_without, (name,)).get(timeout=300)
