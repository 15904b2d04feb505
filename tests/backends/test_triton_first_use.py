"""What comes before a Triton kernel is used: it is compiled, and passes its self-check."""

import json
import sys
from functools import partial
from pathlib import Path

import pytest
import torch
from extras import needs
from gpu_kernels import cost
from oracles import (
    assert_contract,
    uniform,
    with_norm,
)
from processes import python

from torch_skewexp import _backends
from torch_skewexp._backends.self_check import Guard, Job

F32, C64 = torch.float32, torch.complex64


@pytest.fixture
def guard(tensor_cores, monkeypatch):
    """Triton's kernels behind a self-check that has not run yet."""
    load = partial(_backends.tensor_cores.load, lambda _: _backends.MATMUL)
    monkeypatch.setattr(
        _backends, "TRITON", Guard("Triton kernels", load, _backends.tensor_cores.sample)
    )
    return _backends.TRITON


@pytest.mark.parametrize("job", Job, ids=str)
@pytest.mark.parametrize(("n", "dtype"), [(2, F32), (16, F32), (65, F32), (16, C64)], ids=str)
def test_the_self_check_passes_in_few_launches(guard, tensor_cores, monkeypatch, job, n, dtype):
    like = torch.zeros(n, n, dtype=F32 if job is Job.BLOCKS else dtype, device=tensor_cores)
    monkeypatch.setattr(_backends.self_check, "Linalg", lambda: _backends.CPU)  # No GPU runs this.
    assert cost(lambda: guard.on(like, n, job))[0] <= 145 + 60 * (job is Job.THIN)
    assert guard.on(like, n, job).name == "triton"


@pytest.mark.parametrize(
    ("shape", "job"),
    [
        ((1, 96, 96), Job.SQUARE),
        ((200, 250, 250), Job.SQUARE),
        ((50, 4), Job.THIN),
        ((9000, 4), Job.THIN),
    ],
    ids=str,
)
def test_the_self_check_meets_the_kernels_that_will_run(
    guard, tensor_cores, monkeypatch, shape, job
):
    from torch_skewexp._backends.triton import large, launch, narrow, product, small, thin

    def note(kernel, grid, like, *args, **options):
        seen.add((kernel.fn.__name__, options.get("num_warps") if job is Job.SQUARE else None))
        if is_checking:
            launch.launch(kernel, grid, like, *args, **options)

    for module in (large, narrow, product, small, thin):
        monkeypatch.setattr(module, "launch", note)
    X, seen, is_checking = torch.zeros(shape, device=tensor_cores), set(), True
    kernels = guard.on(X, shape[-1] * (2 if job is Job.THIN else 1), job).within(1)
    checked, seen, is_checking = seen, set(), False
    if job is Job.SQUARE:
        kernels.weight_adjoint(kernels.weight(X, X, True)[1], X)
    else:
        _, saved, memo = kernels.thin_weight(X, (X, X[0], X[0]), True)
        memo.gradient(saved, X)
    assert seen and seen <= checked


@pytest.mark.parametrize("fault", ["did not launch", "differ"])
def test_faulty_kernels_are_replaced(guard, tensor_cores, monkeypatch, fault):
    from torch_skewexp._backends.triton import series, small

    if fault == "differ":
        monkeypatch.setattr(series, "radius", lambda _: 3.0)
    else:
        monkeypatch.setattr(small, "_exp_kernel", None)
    with pytest.warns(UserWarning, match=f"Triton kernels failed.*{fault}") as heard:
        for n in (9, 70):
            assert_contract(with_norm(uniform(n), 2.5).to(tensor_cores, F32))
    assert len(heard) == 1


@pytest.mark.skipif(sys.platform != "linux", reason="the stand-in for the driver is for Linux")
@pytest.mark.parametrize(("capability", "shared_kb"), [(80, 163), (90, 227)])
def test_the_kernels_compile_and_launch(tmp_path, capability, shared_kb):
    needs("triton")
    script = Path(__file__).parents[1] / "compile_ahead.py"
    result = python(tmp_path, script, str(capability), TRITON_INTERPRET="0")
    assert result.returncode == 0 and not result.stderr, result.stderr
    kernels = list(map(json.loads, result.stdout.splitlines()))
    assert len({kernel["name"] for kernel in kernels}) == 12
    for kernel in kernels:
        multiplies = kernel["name"] not in ("_pack_kernel", "_diagonal_kernel", "_top_kernel")
        # Only the large tiles, with their eight warps, are kept from GPUs that have 99 kB.
        room = 1024 * (shared_kb if kernel["warps"] == 8 else 99)
        assert kernel["tensor cores"] == multiplies and kernel["shared bytes"] <= room
