"""Looks for cliffs: `auto` against every path that we have, and against torch.matrix_exp.

The table of methods in torch_skewexp/_backends/native/plan.py is read off this output.
"""

from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import timing
import torch
from matplotlib.ticker import LogLocator
from timing import heading, race, round_trip, row

import torch_skewexp as se
from torch_skewexp import _backends
from torch_skewexp._backends.native import cpu, library
from torch_skewexp._backends.native.plan import Planner

SIZES = [2, 3, 4, 5, 7, 8, 12, 16, 23, 32, 47, 64, 65, 128, 255, 512, 1025, 2048]


def through(backend: str, method: int | None = None) -> Callable[[Callable[[], Any]], Any]:
    """Wraps a run so that it takes one path."""
    forced = cpu.Cpu(Planner(method=method))

    def wrap(run: Callable[[], Any]) -> Callable[[], Any]:
        def forced_run() -> Any:
            usual, _backends.CPU = _backends.CPU, forced
            with se.use_backend(backend):
                run()
            _backends.CPU = usual

        return forced_run

    return wrap


def measure(
    batch: int, n: int, norm: float | None, seconds: float, options: dict[str, Any]
) -> list[float]:
    """Prints one row, and returns the speed-ups over torch.matrix_exp and over Cayley."""
    A = timing.random_skew(batch, n, norm, **options)
    G = torch.randn_like(A)
    paths = {name: through(name) for name in ("auto", "linalg", "matmul")}
    if A.is_cpu and n > 4:
        paths["large"] = through("native", library.Method.LARGE)
        if n <= 64:
            paths["lanes"] = through("native", library.Method.SMALL)
    cells, speed_ups = [], []
    for make in (lambda f: round_trip(f, A, G), lambda f: lambda: f(A)):
        runs = {name: wrap(make(se.expm)) for name, wrap in paths.items()}
        runs |= {"exp": make(torch.matrix_exp), "cayley": make(timing.cayley(n, **options))}
        t = race(runs, seconds, rounds=5 if batch * n**3 < 1e8 else 1)
        best = min(paths, key=t.get)
        cells += [
            1e3 * t["auto"],
            f"{t['auto'] / t[best]:.2f} {best}",
            t["exp"] / t["auto"],
            t["cayley"] / t["auto"],
        ]
        speed_ups += cells[-2:]
    row(timing.matrices(batch, n), *cells)
    return speed_ups[:2]


def main() -> None:
    parser = timing.parser(__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=SIZES)
    parser.add_argument("--batches", type=int, nargs="+", default=[1, 3, 17, 1000])
    parser.add_argument("--norm", type=float, help="default: entries uniform on [-1, 1]")
    parser.add_argument("--plot", default="speed.png")
    parser.set_defaults(seconds=0.5)
    arguments = parser.parse_args()
    torch.manual_seed(0)
    _, panels = plt.subplots(1, 2, figsize=(9, 3.6), sharex=True, layout="constrained")
    for options in timing.each_device(arguments):
        A = timing.random_skew(1, 8, **options)
        race({"warming up": round_trip(se.expm, A, A)}, 2)
        names = ["auto / best", "x matrix_exp", "x Cayley"]
        heading("Matrices", "ms", *names, "forward ms", *names)
        for batch in arguments.batches:
            sizes = [n for n in arguments.sizes if batch == 1 or batch * n**2 * (n + 100) < 5e8]
            found = [measure(batch, n, arguments.norm, arguments.seconds, options) for n in sizes]
            for panel, speed_ups in zip(panels, zip(*found, strict=True), strict=False):
                panel.loglog(
                    sizes, speed_ups, marker=".", label=f"batch of {batch}, {options['device']}"
                )
    for panel, peer in zip(panels, ("torch.matrix_exp", "the Cayley map"), strict=True):
        panel.axhline(1, color="0.3", lw=1)
        panel.set(xlabel="size of each matrix", title=f"Times as fast as {peer}")
        panel.grid(alpha=0.3)
        panel.set_xscale("log", base=2)
        for axis in (panel.xaxis, panel.yaxis):
            axis.set_major_formatter("{x:g}")
        panel.yaxis.set_minor_locator(LogLocator(subs=(2, 3, 5)))
        panel.yaxis.set_minor_formatter("{x:g}")
    panels[0].set_ylabel(f"forward plus backward, {arguments.dtype}")
    panels[1].legend()
    plt.savefig(arguments.plot, dpi=100)


if __name__ == "__main__":
    main()
