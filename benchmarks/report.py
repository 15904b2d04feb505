"""Checks and times every public function on each GPU, and writes a table for the maintainers.

Each row is one case of report_cases.py on one backend. Its error is against `linalg` in double
precision on the CPU, as a share of the accuracy contract. The exit status is 1 if any row is wrong
or fails. With no GPU, it checks the CPU.

The rows run in a second process, which is replaced after any failure, since one CUDA
error spoils all later calls. So no error, crash or hang costs more than its own row.
"""

import functools
import multiprocessing
import subprocess
import sys
import traceback
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import report_cases
import timing
import torch
from report_cases import NORM, Case, Run
from timing import heading, race, row
from torch import Tensor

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
    found = [Route("auto"), Route("matmul"), Route("linalg")]
    if not name.startswith(tuple(report_cases.WITH_HOST_SYNC)):
        found += [Route("auto", NORM), Route("matmul", NORM)]
        if device.type == "cuda" and not name.startswith("OrthogonalAdam"):
            found.append(Route("auto", NORM, True))
    return found


def captured(run: Run) -> Run:
    """As a CUDA graph, after the first run on a side stream that PyTorch asks for."""
    graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream()
    torch.cuda.synchronize()
    with torch.cuda.stream(stream):
        run()
    with torch.cuda.graph(graph, stream=stream):
        result = run()
    return lambda: (graph.replay(), result)[1]


@functools.lru_cache(maxsize=1)
def case_and_answer(name: str, dtype: torch.dtype) -> tuple[Case, Tensor]:
    case = report_cases.build(name, dtype)
    with se.use_backend("linalg"):
        return case, case.make(device="cpu", dtype=torch.promote_types(dtype, torch.float64))()


def measure(name: str, route: Route, options: dict[str, Any], seconds: float) -> list[Any]:
    """The error as a share of the contract, and the milliseconds."""
    if options["device"].type == "cuda":
        torch.cuda.set_device(options["device"].index or 0)
        torch.backends.cudnn.allow_tf32 = False  # This would blur the layers around our weights.
    case, expected = case_and_answer(name, options["dtype"])
    run = route.around(case.make(**options))
    bound = 10 * torch.finfo(options["dtype"]).eps * (case.n**0.5 + NORM)
    error = ((run().cpu() - expected).norm() / expected.norm()).item() / bound
    return [error, 1e3 * race({"ours": run}, seconds, rounds=2)["ours"]]


def against_peer(
    place: int, name: str, route: Route, options: dict[str, Any], seconds: float
) -> Any:
    """A peer's time over ours. It is measured apart, so that the peer's failure is not ours."""
    case = case_and_answer(name, options["dtype"])[0]
    if not case.peers:
        return ""
    runs = {"ours": route.around(case.make(**options)), "peer": case.peers[place](**options)}
    times = race(runs, seconds, rounds=2)
    return times["peer"] / times["ours"]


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

    def __init__(self, timeout: float) -> None:
        self.timeout, self.process, self.notes = timeout, None, {}

    def call(self, title: str, function: Callable[..., Any], *arguments: Any) -> Any:
        """The function's result, or None if it raised, crashed or hung."""
        if self.process is None:
            context = multiprocessing.get_context("spawn")
            self.connection, its_end = context.Pipe()
            self.process = context.Process(target=serve, args=(its_end,), daemon=True)
            self.process.start()
            its_end.close()
        result, fault, heard = None, f"It gave no answer in {self.timeout:g} seconds.", []
        try:
            self.connection.send((function, arguments))
            if self.connection.poll(self.timeout):
                result, fault, heard = self.connection.recv()
        except (EOFError, OSError):
            self.process.join()
            fault = f"The process ended with the code {self.process.exitcode}."
        for note in [*heard, fault] if fault else heard:
            self.notes.setdefault(note, title)
        if fault:
            self.process.kill()
            self.process = None
        return result


def report_row(
    worker: Worker, name: str, route: Route, options: dict[str, Any], seconds: float
) -> bool:
    title, arguments = f"{name}, {options['dtype']}, {route}", (name, route, options, seconds)
    found = worker.call(title, measure, *arguments)
    if found is None:
        row(name, route, "FAILED", "", "", "")
        return False
    (error, milliseconds), ratios = found, ["", ""]
    if route == Route("auto") or route.in_graph:
        ratios = [worker.call(f"a peer of {title}", against_peer, i, *arguments) for i in (0, 1)]
    ratios = ["peer failed" if ratio is None else ratio for ratio in ratios]
    row(name, route, error if error <= 1 else f"WRONG: {error:.3g}", milliseconds, *ratios)
    return error <= 1


def describe_machine() -> bool:
    """Prints the installation, the driver and the GPUs. Returns whether the self-check passed."""
    gpus = "nvidia-smi --query-gpu=name,compute_cap,driver_version,memory.total --format=csv"
    commands = [[sys.executable, "-m", "torch_skewexp"], gpus.split(), ["nvcc", "--version"]]
    codes = []
    print(f"```text\n{sys.platform}, Python {sys.version.split()[0]}, CUDA {torch.version.cuda}")
    for command in commands:
        try:
            result = subprocess.run(command, capture_output=True, text=True, timeout=600)
            print((result.stdout + result.stderr).strip())
            codes.append(result.returncode)
        except (OSError, subprocess.TimeoutExpired) as error:
            print(f"{command[0]}: {type(error).__name__}")
            codes.append(1)
    print("```")
    return codes[0] == 0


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


def main() -> int:
    parser = timing.parser(__doc__, timing.DTYPES + timing.COMPLEX_DTYPES)
    parser.add_argument("--cases", nargs="+", help="such as 256x8, logm256x8 or Linear64x64")
    parser.add_argument("--output", type=Path, default=Path("report.md"))
    parser.add_argument("--timeout", type=float, default=300, help="seconds allowed for one row")
    parser.set_defaults(seconds=0.05, dtype=None)
    arguments = parser.parse_args()
    worker = Worker(arguments.timeout)
    with arguments.output.open("w") as file, redirect_stdout(Tee(file)):
        right = [describe_machine()]
        for device in [arguments.device] if arguments.device else devices()[1:] or devices():
            for dtype in (
                [arguments.dtype] if arguments.dtype else ["float32", "complex64", "float64"]
            ):
                if device.type == "mps" and dtype in ("float64", "complex128"):
                    continue
                print(f"\n## {device}, {dtype}")
                heading("case", "backend", "error / contract", "ms", "x matrix_exp", "x Cayley")
                options = {"device": device, "dtype": getattr(torch, dtype)}
                for name in arguments.cases or report_cases.names(dtype):
                    for route in routes(name, device):
                        right.append(report_row(worker, name, route, options, arguments.seconds))
        for note, title in worker.notes.items():
            print(f"\nFirst seen in {title}:\n\n```text\n{note.strip()}\n```")
        print(f"\n{right.count(False)} of {len(right)} checks failed")
    print(f"This report is in {arguments.output}. Please send it to the maintainers.")
    return int(not all(right))


if __name__ == "__main__":
    sys.exit(main())
