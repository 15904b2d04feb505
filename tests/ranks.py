"""Runs a scenario in several gloo processes, which start from different seeds."""

import os
import sys
from contextlib import ExitStack, contextmanager
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_model_state_dict,
    get_state_dict,
)

LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}


def _start():
    os.environ.update(LOOPBACK)
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)


def _run_as_rank(scenario, rank, size, store, folder):
    """Each scenario has its own process group, so that a failure does not spoil the next one."""
    dist.init_process_group("gloo", store, timedelta(seconds=60), world_size=size, rank=rank)
    torch.manual_seed(rank)
    try:
        scenario(rank, folder)
        dist.barrier()
    except pytest.fail.Exception as failure:  # A pool passes on only ordinary exceptions.
        raise AssertionError(str(failure)) from None
    finally:
        dist.destroy_process_group()


@contextmanager
def processes(count):
    """Gives `run(scenario, size, folder)`, which calls `scenario(rank, subfolder)` on each rank.

    A process keeps its rank, since DTensor caches its place in a mesh. All are killed at the end,
    since gloo's threads can abort a shutdown.
    """
    context = torch.multiprocessing.get_context("spawn")

    def run(scenario, size, folder):
        places = size, f"file://{folder}/store{size}", folder / "checkpoint"
        running = [pools[r].apply_async(_run_as_rank, (scenario, r, *places)) for r in range(size)]
        for rank in running:
            rank.wait(timeout=300)
        for rank in running:
            rank.get(timeout=0)

    with ExitStack() as stack:
        pools = [stack.enter_context(context.Pool(1, _start)) for _ in range(count)]
        yield run


def whole_state(model):
    state = get_model_state_dict(model, options=StateDictOptions(full_state_dict=True))
    return {name: tensor.clone() for name, tensor in state.items()}


def checkpoint_of(model, optimizer):
    names = "model_state_dict", "optim_state_dict"
    return dict(zip(names, get_state_dict(model, optimizer), strict=True))
