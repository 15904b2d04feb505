"""What the benchmarks share: inputs, peers, interleaved timing and tables."""

import argparse
import ctypes
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_skewexp.__main__ import describe, devices

Map = Callable[[Tensor], Tensor]
DTYPES, COMPLEX_DTYPES = ("float32", "float64"), ("complex64", "complex128")


def parser(description: str | None, dtypes: Sequence[str] = DTYPES) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--device", type=torch.device, help="default: every device present")
    result.add_argument("--dtype", choices=dtypes, default="float32")
    result.add_argument("--seconds", type=float, default=1, help="least time spent on each row")
    return result


def each_device(arguments: argparse.Namespace) -> Iterable[dict[str, Any]]:
    """Prints a heading for each device, and yields the options that make its tensors."""
    for device in [arguments.device] if arguments.device else devices():
        if device.type == "mps" and arguments.dtype in ("float64", "complex128"):
            continue
        if device.type == "cuda":
            torch.cuda.set_device(device.index or 0)
        print(
            f"\n{device}, {arguments.dtype}, backend {describe(device)}, torch {torch.__version__}"
        )
        yield {"device": device, "dtype": getattr(torch, arguments.dtype)}


def random_skew(batch: int, n: int, norm: float | None = None, **options: Any) -> Tensor:
    """Parts uniform on [-1, 1], or scaled to a given 2-norm. A batch of 1 is a plain matrix."""
    entries = 2 * torch.rand(batch, n, n, **options).squeeze(0)
    entries -= 1 + 1j if entries.is_complex() else 1
    lower = (entries.tril() + entries.tril(-1)) / 2
    A = lower - lower.mH
    return A if norm is None else A * (norm / torch.linalg.matrix_norm(A, 2, keepdim=True))


def random_rotations(batch: int, n: int, dtype: torch.dtype) -> Tensor:
    """Uniform on the rotations, or on the unitary matrices."""
    Q, R = torch.linalg.qr(
        torch.randn(batch, n, n, dtype=torch.promote_types(dtype, torch.float64))
    )
    Q = Q * R.diagonal(dim1=-2, dim2=-1).sgn()[:, None]
    if not dtype.is_complex:
        Q[:, 0] *= Q.det().sign()[:, None]
    return Q.to(dtype).squeeze(0).contiguous()


def cayley(n: int, **options: Any) -> Map:
    """(I - A)^-1 (I + A). The usual halving of A is left out, in Cayley's favour."""
    eye = torch.eye(n, **options)
    return lambda A: torch.linalg.solve(eye - A, eye + A)


def round_trip(function: Map, A: Tensor, G: Tensor) -> Callable[[], Tensor]:
    """Forward plus backward."""
    leaf = A.detach().requires_grad_()
    return lambda: torch.autograd.grad(function(leaf), leaf, G)[0]


def _seconds(run: Callable[[], object], repeats: int) -> float:
    start = time.perf_counter()
    for _ in range(repeats):
        run()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    elif torch.backends.mps.is_available():
        torch.mps.synchronize()
    return (time.perf_counter() - start) / repeats


def race(
    runs: Mapping[str, Callable[[], object]], seconds: float, rounds: int = 5, burst: float = 0.02
) -> dict[str, float]:
    """The median time of each run. They take turns of `burst` seconds, to share the noise."""
    first = {name: _seconds(run, 1) for name, run in runs.items()}  # which warms each up
    first = {name: t if t > burst else _seconds(runs[name], 1) for name, t in first.items()}
    times: dict[str, list[float]] = {name: [] for name in runs}
    end, done = time.perf_counter() + seconds, 0
    while done < rounds or time.perf_counter() < end:
        for name, run in runs.items():
            times[name].append(_seconds(run, max(1, int(burst / first[name]))))
        done += 1
    return {name: statistics.median(found) for name, found in times.items()}


def heading(*names: str) -> None:
    print()
    row(*names)
    print("|" + "|".join(["---"] + ["---:"] * (len(names) - 1)) + "|")


def _rounded(number: float) -> str:
    return f"{float(f'{number:.2g}'):g}" if number < 100 else f"{float(f'{number:.3g}'):,.0f}"


def row(*cells: object) -> None:
    """One row of a Markdown table. Numbers below 100 get two digits, and others three."""
    texts = [_rounded(cell) if isinstance(cell, float) else str(cell) for cell in cells]
    print("| " + " | ".join(f"{text:>8}" for text in texts) + " |", flush=True)


def matrices(batch: int, n: int) -> str:
    """Words for a batch of n x n matrices, which cannot be read as the shape of one matrix."""
    return f"{batch:,} of size {n}"


def layers(count: int, inputs: int, outputs: int, batch_size: int) -> str:
    return f"{count} of Linear({inputs}, {outputs}), batch {batch_size}"


def check(name: str, found: Tensor, expected: Tensor, tolerance: float) -> None:
    error = ((found - expected).norm() / expected.norm()).item()
    if not error <= tolerance:
        raise SystemExit(
            f"{name} is wrong: its relative error is {error:.2g}, above {tolerance:.2g}"
        )


def peak_bytes(run: Callable[[], object]) -> int:
    """How far a run raises this process's resident memory. Linux only."""

    def status(field: str) -> int:
        return 1024 * int(Path("/proc/self/status").read_text().split(field)[1].split()[0])

    ctypes.CDLL(None).malloc_trim(0)  # or the run could reuse freed memory unseen
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    before = status("VmRSS:")
    run()
    return status("VmHWM:") - before


def run_parts(description: str | None, *parts: Callable[[], None]) -> None:
    """Runs the parts of a benchmark that the command line names, or all of them."""
    by_name = {part.__name__: part for part in parts}
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("--only", nargs="+", choices=by_name, default=by_name)
    for name in arguments.parse_args().only:
        torch.manual_seed(0)
        by_name[name]()
