"""Checks and times every path on each device, and writes a table to send to the maintainers.

Each row is forward plus backward. Its error is against `linalg` in double precision on the CPU, as
a share of the accuracy contract. The exit status is 1 if any row is wrong or fails.
"""

import copy
import math
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path
from typing import Any

import timing
import torch
from timing import heading, race, round_trip, row
from torch import Tensor, nn
from torch.nn.utils import parametrizations

import torch_skewexp as se
from torch_skewexp import __main__ as about

NORM = 2
CELLS = "65536x2 65536x3 16384x4 4096x8 1024x16 256x32 64x64 1x64 16x128 1x1024"
LAYERS = "Linear64x64 Linear512x512 Linear2048x64 adapter1024x32"
PATHS = [("auto", None), ("auto", NORM), ("matmul", None), ("matmul", NORM), ("linalg", None)]

# Forward plus backward: ours for any options of `.to`, and the two peers.
Case = tuple[Callable[..., Callable[[], Tensor]], dict[str, Callable[[], Tensor]]]


def exponential(batch: int, n: int, options: dict[str, Any]) -> Case:
    A = timing.random_skew(batch, n, NORM, dtype=options["dtype"]).to(**options)
    G = torch.randn_like(A)
    maps = {"exp": torch.matrix_exp, "cayley": timing.cayley(n, **options)}
    peers = {name: round_trip(function, A, G) for name, function in maps.items()}
    return lambda **to: round_trip(se.expm, A.to(**to), G.to(**to)), peers


def layer(kind: str, n: int, k: int, options: dict[str, Any]) -> Case:
    plain = nn.Linear(n, n if kind == "adapter" else k, bias=False, dtype=options["dtype"])
    x, G = (torch.randn(256, width, dtype=options["dtype"]) for width in plain.weight.shape[::-1])

    def step(module: nn.Module, **to: Any) -> Callable[[], Tensor]:
        module, rows, cotangent = copy.deepcopy(module).to(**to), x.to(**to), G.to(**to)
        (trained,) = (p for p in module.parameters() if p.requires_grad)
        return lambda: torch.autograd.grad(module(rows), trained, cotangent)[0]

    peers = {
        name: step(parametrizations.orthogonal(copy.deepcopy(plain), "weight", how), **options)
        for name, how in (("exp", "matrix_exp"), ("cayley", "cayley"))
    }
    ours = se.rotation_adapter(plain, k) if kind == "adapter" else se.orthogonal(plain)
    for parameter in ours.parameters():
        if parameter.requires_grad:
            parameter.data += (
                0.1 * torch.randn_like(parameter) / math.sqrt(k if kind == "adapter" else n)
            )
    return lambda **to: step(ours, **to), peers


def in_backend(
    run: Callable[[], Tensor], name: str, max_norm: float | None
) -> Callable[[], Tensor]:
    def chosen() -> Tensor:
        with se.use_backend(name, max_norm=max_norm):
            return run()

    return chosen


def captured(run: Callable[[], Tensor]) -> Callable[[], Tensor]:
    """As a CUDA graph, after the first run on a side stream that PyTorch asks for."""
    graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream()
    torch.cuda.synchronize()
    with torch.cuda.stream(stream):
        run()
    with torch.cuda.graph(graph, stream=stream):
        result = run()
    return lambda: (graph.replay(), result)[1]


def measure(
    name: str, n: int, case: Case, options: dict[str, Any], seconds: float
) -> Iterator[bool]:
    """Prints a row for each path, and yields whether it is right."""
    (make, peers), dtype = case, options["dtype"]
    wide = make(device="cpu", dtype=torch.promote_types(dtype, torch.float64))
    expected, bound = (
        in_backend(wide, "linalg", None)(),
        10 * torch.finfo(dtype).eps * (n**0.5 + NORM),
    )
    paths = [(*path, False) for path in PATHS] + [("auto", NORM, True)] * (
        options["device"].type == "cuda"
    )
    for backend, max_norm, in_graph in paths:
        path = backend + ", max_norm" * bool(max_norm) + ", CUDA graph" * in_graph
        try:
            run = in_backend(make(**options), backend, max_norm)
            run = captured(run) if in_graph else run
            error = ((run().cpu() - expected).norm() / expected.norm()).item() / bound
            t = race(peers | {"ours": run}, seconds, rounds=2)
        except Exception as fault:  # the other rows are still worth having
            row(name, path, f"FAILED: {str(fault).splitlines()[0]}", "", "", "")
            yield False
        else:
            verdict = error if error <= 1 else f"WRONG: {error:.3g}"
            row(name, path, verdict, 1e3 * t["ours"], t["exp"] / t["ours"], t["cayley"] / t["ours"])
            yield error <= 1


class Tee(StringIO):
    def write(self, text: str) -> int:
        print(text, end="", file=sys.__stdout__, flush=True)
        return super().write(text)


def main() -> int:
    parser = timing.parser(__doc__, timing.DTYPES + timing.COMPLEX_DTYPES)
    parser.add_argument("--cases", nargs="+", default=f"{CELLS} {LAYERS}".split())
    parser.add_argument("--output", type=Path, default=Path("report.md"))
    parser.set_defaults(seconds=0.1, dtype=None)
    arguments = parser.parse_args()
    torch.manual_seed(0)
    with redirect_stdout(Tee()) as text:
        right = [about.main() == 0]
        for dtype in [arguments.dtype] if arguments.dtype else ["float32", "complex64", "float64"]:
            arguments.dtype = dtype
            for options in timing.each_device(arguments):
                heading("case", "path", "error / contract", "ms", "x matrix_exp", "x Cayley")
                for name in arguments.cases:
                    kind, first, second = re.fullmatch(r"(\D*)(\d+)x(\d+)", name).groups()
                    if kind and dtype != "float32":
                        continue
                    sizes = int(first), int(second)
                    case = layer(kind, *sizes, options) if kind else exponential(*sizes, options)
                    right += measure(name, sizes[not kind], case, options, arguments.seconds)
        print(f"\n{right.count(False)} of {len(right)} checks failed")
    arguments.output.write_text(text.getvalue())
    print(f"This report is in {arguments.output}. Please send it to the maintainers.")
    return int(not all(right))


if __name__ == "__main__":
    sys.exit(main())
