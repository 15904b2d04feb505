"""Checks and times every public function on each GPU, and writes a table for the maintainers.

Each row is one case of report_cases.py on one backend. Its error is against double precision, as a
share of the accuracy contract. Beside it are its launches, host syncs and peak memory, and how many
times as long each peer takes. The exit status is 1 if any row is wrong or fails, or if the time ran
out before the last one. With no GPU, it checks the CPU.

The rows run in a second process, which is replaced after any failure, since one CUDA
error spoils all later calls. So no error, crash or hang costs more than its own row.
"""

import argparse
import functools
import math
import multiprocessing
import os
import subprocess
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout, suppress
from multiprocessing.connection import Connection
from multiprocessing.pool import ThreadPool
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import report_cases
import timing
import torch
from report_cases import NORM, Case, Run
from timing import heading, race, row
from torch import Tensor
from torch.profiler import ProfilerActivity, profile

import torch_skewexp as se
from torch_skewexp.__main__ import devices


class Route(NamedTuple):
    backend: str
    max_norm: float | None = None
    in_graph: bool = False

    def __str__(self) -> str:
        return self.backend + ", max_norm" * bool(self.max_norm) + ", CUDA graph" * self.in_graph

    def around(self, run: Run) -> Run:
        def chosen() -> Tensor:
            with se.use_backend(self.backend, max_norm=self.max_norm):
                return run()

        return captured(chosen) if self.in_graph else chosen


def routes(name: str, device: torch.device) -> list[Route]:
    """The other backends are checked on one size of each kind, which leaves time for the rest."""
    found = [Route("auto")]
    if name.endswith("x8"):
        found += [Route("matmul"), Route("linalg")]
    if (max_norm := report_cases.max_norm_of(name)) is not None:
        found.append(Route("auto", max_norm, device.type == "cuda"))
    return found


def captured(run: Run) -> Run:
    """As a CUDA graph, after the first run on a side stream that PyTorch asks for."""
    graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream()
    torch.cuda.synchronize()
    with torch.cuda.stream(stream):
        run()
    with torch.cuda.graph(graph, stream=stream):
        result = run()
    # The graph reads the inputs that `run` holds, so that must live as long.
    return lambda: (graph.replay(), result, run)[1]


@functools.lru_cache(maxsize=1)
def case_and_answer(
    name: str, device: torch.device, dtype: torch.dtype
) -> tuple[Case, Tensor | None]:
    """A GPU gets the answer from PyTorch's products in float64, since a CPU would take minutes."""
    case, is_cuda = report_cases.build(name, dtype), device.type == "cuda"
    if case.error is not None:
        return case, None
    with se.use_backend("matmul" if is_cuda else "linalg"):
        wide = torch.promote_types(dtype, torch.float64)
        return case, case.make(device=device if is_cuda else "cpu", dtype=wide)().cpu()


def measure(name: str, route: Route, options: dict[str, Any], seconds: float) -> list[Any]:
    """The error as a share of the contract, and the milliseconds."""
    if options["device"].type == "cuda":
        torch.cuda.set_device(options["device"].index or 0)
        torch.backends.cudnn.allow_tf32 = False  # This would blur the layers around our weights.
    case, expected = case_and_answer(name, **options)
    run = route.around(case.make(**options))
    if case.error is None:
        bound = 10 * torch.finfo(options["dtype"]).eps * (case.n**0.5 + NORM)
        error = ((run().cpu() - expected).norm() / expected.norm()).item() / bound
    else:
        with se.use_backend(route.backend):
            error = case.error(**options)
    return [error, 1e3 * race({"ours": run}, seconds, rounds=2)["ours"]]


def run_once(name: str, options: dict[str, Any]) -> None:
    torch.set_num_threads(1)
    report_cases.build(name, options["dtype"]).make(**options)()
    torch.cuda.empty_cache()


def megabytes(run: Run, device: torch.device) -> float:
    """How far a run raises the memory in use."""
    if device.type != "cuda":
        return timing.peak_bytes(run) / 1e6 if sys.platform == "linux" else math.nan
    torch.cuda.reset_peak_memory_stats()
    before = torch.cuda.memory_allocated()
    run()
    return (torch.cuda.max_memory_allocated() - before) / 1e6


def costs(name: str, route: Route, options: dict[str, Any]) -> list[Any]:
    """Launches and host syncs, as the profiler sees them on a GPU, and the peak memory."""
    run = route._replace(in_graph=False).around(case_and_answer(name, **options)[0].make(**options))
    run(), run()  # The first runs check the kernels, and allocate any state.
    memory = megabytes(run, options["device"])
    if options["device"].type != "cuda":
        return ["", "", memory]
    with profile(activities=[ProfilerActivity.CPU, ProfilerActivity.CUDA]) as recorded:
        run()
    names = [event.name for event in recorded.events()]
    launches = sum(name.startswith(("cudaLaunch", "cuLaunch")) for name in names)
    return [launches, names.count("cudaStreamSynchronize"), memory]


def peers_of(name: str, options: dict[str, Any]) -> list[str]:
    return list(case_and_answer(name, **options)[0].peers)


def against_peer(peer: str, name: str, options: dict[str, Any], seconds: float) -> str:
    """A peer's time over ours. It is measured apart, so that the peer's failure is not ours."""
    case = case_and_answer(name, **options)[0]
    runs = {"ours": case.make(**options), "peer": case.peers[peer](**options)}
    times, memory = race(runs, seconds, rounds=2), megabytes(runs["peer"], options["device"])
    return f"{peer} {times['peer'] / times['ours']:.3g} ({memory:,.0f} MB)"


def serve(connection: Connection) -> None:
    warnings.filterwarnings("ignore", "Complex modules")
    while True:
        try:
            function, arguments = connection.recv()
        except EOFError:
            return
        try:
            with warnings.catch_warnings(record=True) as heard:
                result = function(*arguments)
            connection.send((result, None, [str(warning.message) for warning in heard]))
        except Exception:
            connection.send((None, traceback.format_exc(limit=-4), []))


class Worker:
    """Calls functions in another process, and keeps the warnings and errors that they give."""

    def __init__(self, timeout: float, seconds_in_all: float = math.inf) -> None:
        self.timeout, self.process, self.notes = timeout, None, {}
        self.deadline = time.monotonic() + seconds_in_all

    def time_left(self) -> float:
        return max(0, self.deadline - time.monotonic())

    def call(self, title: str, function: Callable[..., Any], *arguments: Any) -> Any:
        """The function's result, or None if it raised, crashed or hung."""
        if self.process is None:
            context = multiprocessing.get_context("spawn")
            self.connection, its_end = context.Pipe()
            self.process = context.Process(target=serve, args=(its_end,), daemon=True)
            self.process.start()
            its_end.close()
        timeout = min(self.timeout, self.time_left())
        result, fault, heard = None, f"It gave no answer in {timeout:.3g} seconds.", []
        try:
            self.connection.send((function, arguments))
            if self.connection.poll(timeout):
                result, fault, heard = self.connection.recv()
        except (EOFError, OSError):
            self.process.join()
            fault = f"The process ended with the code {self.process.exitcode}."
        for note in [*heard, fault] if fault else heard:
            self.notes.setdefault(note, title)
        if fault:
            self.stop()
        return result

    def stop(self) -> None:
        if self.process is not None:
            self.process.kill()
            self.process = None


def report_row(
    worker: Worker, name: str, route: Route, options: dict[str, Any], seconds: float
) -> bool:
    title = f"{name}, {options['dtype']}, {route}"
    found = worker.call(title, measure, name, route, options, seconds)
    if found is None:
        row(name, route, "FAILED", *[""] * 5)
        return False
    (error, milliseconds), ratios = found, []
    counts = worker.call(f"the costs of {title}", costs, name, route, options) or ["?"] * 3
    if route == Route("auto"):
        for peer in worker.call(title, peers_of, name, options) or ():
            ratio = worker.call(f"{peer} in {title}", against_peer, peer, name, options, seconds)
            ratios.append(ratio or f"{peer} failed")
    verdict = error if error <= 1 else f"WRONG: {error:.3g}"
    row(name, route, verdict, milliseconds, *counts, "; ".join(ratios))
    return error <= 1


def compile_ahead(rows: list[tuple[str, dict[str, Any]]], seconds: float) -> None:
    """Runs the rows once on many cores, so that Triton then finds its kernels on disk."""
    end, waiting = time.monotonic() + seconds, rows[::-1]

    def work(_: int) -> None:
        worker = Worker(seconds, end - time.monotonic())
        with suppress(IndexError):
            while worker.time_left():
                worker.call("", run_once, *waiting.pop())
        worker.stop()

    with ThreadPool(count := min(12, max(1, (os.cpu_count() or 1) * 3 // 4))) as pool:
        pool.map(work, range(count))


def describe_machine() -> None:
    """Prints the commit, the driver and the GPUs. Kernels check themselves in their rows."""
    gpus = "nvidia-smi --query-gpu=name,compute_cap,driver_version,memory.total --format=csv"
    commit = ["git", "-C", str(Path(__file__).parent), "describe", "--always", "--dirty"]
    print(f"```text\n{sys.platform}, Python {sys.version.split()[0]}, PyTorch {torch.__version__}")
    for command in (commit, gpus.split(), ["nvcc", "--version"]):
        try:
            result = subprocess.run(command, capture_output=True, text=True, timeout=20)
            print((result.stdout + result.stderr).strip())
        except (OSError, subprocess.TimeoutExpired) as error:
            print(f"{command[0]}: {type(error).__name__}")
    print("```")


class Tee:
    """Writes each line to the file at once, so that an interrupted report is still of use."""

    def __init__(self, file: TextIO) -> None:
        self.files = file, sys.stdout

    def write(self, text: str) -> None:
        for file in self.files:
            file.write(text)

    def flush(self) -> None:
        for file in self.files:
            file.flush()


def sections(arguments: argparse.Namespace) -> Iterator[tuple[dict[str, Any], list[str]]]:
    """The options and the cases of each table."""
    dtypes = [arguments.dtype] if arguments.dtype else ["float32", "complex64", "float64"]
    for device in [arguments.device] if arguments.device else devices()[1:] or devices():
        for dtype in dtypes:
            if device.type != "mps" or dtype in ("float32", "complex64"):
                names = arguments.cases or report_cases.names(dtype, device.type == "cuda")
                yield {"device": device, "dtype": getattr(torch, dtype)}, names


def main() -> int:
    parser = timing.parser(__doc__, timing.DTYPES + timing.COMPLEX_DTYPES)
    parser.add_argument("--cases", nargs="+", help="such as 256x8, logm256x8 or Linear64x64")
    parser.add_argument("--output", type=Path, default=Path("report.md"))
    parser.add_argument("--timeout", type=float, default=120, help="seconds allowed for one row")
    parser.add_argument("--minutes", type=float, default=7.5, help="allowed for the whole report")
    parser.set_defaults(seconds=0.05, dtype=None)
    arguments = parser.parse_args()
    worker, right, left_out = Worker(arguments.timeout, 60 * arguments.minutes), [], []
    with arguments.output.open("w") as file, redirect_stdout(Tee(file)):
        describe_machine()
        on_tensor_cores = [
            (name, options)
            for options, names in sections(arguments)
            for name in names
            if options["device"].type == "cuda" and options["dtype"].to_real() == torch.float32
        ]
        if on_tensor_cores:
            compile_ahead(on_tensor_cores, worker.time_left() / 4)
        for options, names in sections(arguments):
            print(f"\n## {options['device']}, {options['dtype']}")
            counts = "launches", "host syncs", "peak MB"
            heading("case", "backend", "error / contract", "ms", *counts, "a peer's time / ours")
            for name in names:
                for route in routes(name, options["device"]):
                    if worker.time_left():
                        right.append(report_row(worker, name, route, options, arguments.seconds))
                    else:
                        left_out.append(name)
        for note, title in worker.notes.items():
            print(f"\nFirst seen in {title}:\n\n```text\n{note.strip()}\n```")
        # Kernels that fail their self-check are replaced, and so leave every row right.
        right.append(not any("self-check" in note for note in worker.notes))
        print(f"\n{right.count(False)} of {len(right)} checks failed")
        if left_out:
            print(f"The time ran out before {len(left_out)} rows: raise --minutes for them.")
    print(f"This report is in {arguments.output}. Please send it to the maintainers.")
    return int(not all(right) or bool(left_out))


if __name__ == "__main__":
    sys.exit(main())
