"""How the native CPU path scales: in memory, size, batch, threads, instruction set and spectrum."""

import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import timing
import torch
from timing import heading, race, random_skew, round_trip, row

import torch_skewexp as se
from torch_skewexp import _backends
from torch_skewexp._backends.native import cpu
from torch_skewexp._backends.native.plan import Planner

CELLS = [(65536, 3), (4096, 8), (256, 32), (64, 64), (1, 256), (1, 1024)]


def trip(A: torch.Tensor) -> Callable[[], object]:
    return round_trip(se.expm, A, torch.randn_like(A))


def memory() -> None:
    heading(
        "One matrix of size 1536", "Peak memory in matrices, beyond the input and the cotangent"
    )
    for name, scale in (("se.expm", 1), ("se.expm", 0.01), ("torch.matrix_exp", 1)):
        script = f"""
import timing, torch, torch_skewexp as se
timing.round_trip({name}, timing.random_skew(1, 200), torch.randn(200, 200))()
A = {scale} * timing.random_skew(1, 1536)
print(timing.peak_bytes(timing.round_trip({name}, A, torch.randn_like(A))) / A.nbytes)
"""
        found = subprocess.check_output([sys.executable, "-c", script], cwd=Path(__file__).parent)
        row(f"{name}, entries up to {scale}", float(found))


def growth() -> None:
    heading("Matrices", "ms", "ns / (batch n^3)")
    cells = [(1, 512), (1, 1024), (1, 2048), (1, 4096), *((10**k, 3) for k in (4, 5, 6, 7))]
    for batch, n in cells:
        seconds = race({"": trip(random_skew(batch, n))}, 0.5, rounds=2)[""]
        row(timing.matrices(batch, n), 1e3 * seconds, 1e9 * seconds / (batch * n**3))


def threads() -> None:
    def on(count: int, run: Callable[[], object]) -> Callable[[], object]:
        return lambda: (torch.set_num_threads(count), run())

    usual, big = torch.get_num_threads(), torch.randn(512, 512)
    heading("Matrices", "two threads / one", "the same for a product")
    for batch, n in CELLS:
        runs = {"ours": trip(random_skew(batch, n)), "product": lambda: big @ big}
        t = race({f"{name}{c}": on(c, run) for name, run in runs.items() for c in (1, 2)}, 2)
        row(timing.matrices(batch, n), t["ours1"] / t["ours2"], t["product1"] / t["product2"])
    torch.set_num_threads(usual)


def instruction_sets() -> None:
    def on(backend: cpu.Cpu, run: Callable[[], object]) -> Callable[[], object]:
        return lambda: (setattr(_backends, "CPU", backend), run())

    backends = {name: cpu.Cpu(Planner(name)) for name in cpu.Cpu().planner.available}
    heading("Matrices", *(f"{name} ms" for name in backends))
    for batch, n in CELLS:
        run = trip(random_skew(batch, n))
        t = race({name: on(backend, run) for name, backend in backends.items()}, 1)
        row(timing.matrices(batch, n), *(1e3 * seconds for seconds in t.values()))
    _backends.CPU = cpu.Cpu()


def spectra() -> None:
    names = ["zero", "repeated", "rank 2", "graded", "norm 1e-20", "G x 1e-12", "G x 65536"]
    heading("time / random case", *names)
    for batch, n in CELLS:
        A, G = random_skew(batch, n), random_skew(batch, n)
        R, index = se.schur(A).vectors, torch.arange(n - 1)
        links = [index % 2 == 0, index == 0, (index % 2 == 0) * 0.3**index]
        special = [se.skew(R @ (6.0 * link).diag(-1) @ R.mT) for link in links]
        cases = [(M, G) for M in (0 * A, *special, 1e-20 * A)] + [(A, 1e-12 * G), (A, 65536 * G)]
        runs = {name: round_trip(se.expm, *case) for name, case in zip(names, cases, strict=True)}
        t = race(runs | {"random": round_trip(se.expm, A, G)}, 1, rounds=3)
        row(timing.matrices(batch, n), *(t[name] / t["random"] for name in names))


if __name__ == "__main__":
    timing.run_parts(__doc__, memory, growth, threads, instruction_sets, spectra)
