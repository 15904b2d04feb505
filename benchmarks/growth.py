"""Time and memory of long jobs, each at one size and at ten times that size."""

import functools
import math
import warnings
from collections.abc import Callable

import timing
import torch
from action import round_trip
from timing import check, heading, peak_bytes, race, random_skew, row
from torch import Tensor

import torch_skewexp as se


def by_eigh(A: Tensor, X: Tensor, t: Tensor) -> Tensor:
    """The usual way to evolve a state, through which autograd can go for distinct eigenvalues."""
    values, V = torch.linalg.eigh(se.skew(A) * -1j)
    return (V @ ((1j * values[:, None] * t).exp() * (V.mH @ X))).mT[..., None]


def ours(A: Tensor, X: Tensor, t: Tensor) -> Tensor:
    return se.expm_multiply(A, X, t=t)


def evolution() -> None:
    """Forward plus backward, at n = 256 in complex128, for one column up to t = 100."""
    heading("Time points", "ms", "Autograd through `eigh`", "Peak MB")
    A = se.skew(random_skew(1, 256, 1, dtype=torch.complex128))
    X = torch.randn(256, 1, dtype=A.dtype)
    for count in (200, 2000):
        t = torch.linspace(0, 100, count, dtype=torch.float64)
        runs = {"ours": round_trip(ours, A, X, t), "eigh": round_trip(by_eigh, A, X, t)}
        check("the gradient", runs["ours"](), runs["eigh"](), 1e-9)
        found = race(runs, 2)
        megabytes = peak_bytes(runs["ours"]) / 1e6
        row(count, 1e3 * found["ours"], found["eigh"] / found["ours"], megabytes)


def rotary() -> None:
    """Forward plus backward, for 4 generators of n = 64 and a batch of 16 at each time point."""

    def by_einsum(A: Tensor, X: Tensor, t: Tensor) -> Tensor:
        return torch.einsum("thij,bthjk->bthik", se.expm(A, t=t), X)

    heading("Time points", "ms", "`einsum` on `expm(A, t=t)`", "Peak MB", "Its peak MB")
    A = random_skew(4, 64, 1)
    for count in (512, 5120):
        X, t = torch.randn(16, count, 4, 64, 1), torch.arange(float(count))[:, None]
        runs = {"ours": round_trip(ours, A, X, t), "einsum": round_trip(by_einsum, A, X, t)}
        check("the gradient", runs["ours"](), runs["einsum"](), 1e-3)
        found = race(runs, 1, rounds=3)
        megabytes = [peak_bytes(run) / 1e6 for run in runs.values()]
        row(count, 1e3 * found["ours"], found["einsum"] / found["ours"], *megabytes)


def pauli_product() -> Tensor:
    X, Y, Z = torch.tensor([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]).cdouble()
    return -1j * functools.reduce(torch.kron, [X, Y, Z, X])


def follow(
    A: Tensor, step: float, count: int, dtype: torch.dtype, error: float = 0
) -> tuple[Callable[[], Tensor], float]:
    """A call of `unwrap` on a steady path, and how many turns it has lost by the end."""
    Q = se.expm(A, t=step * torch.arange(count, dtype=torch.float64))
    if error:
        Q = Q @ se.expm(random_skew(count, len(A), error, dtype=A.dtype))
    run = functools.partial(se.unwrap, Q.to(dtype), noise=max(1e-4, 3 * error))
    reached = torch.linalg.matrix_norm(run()[-1], 2).item()
    return run, round((step * (count - 1) - reached) / (2 * math.pi))


def paths() -> None:
    """`unwrap`, forward, on generators of 2-norm 1."""
    warnings.filterwarnings("ignore", "no logarithm")  # Noise makes true jumps after many turns.
    three, eight = (random_skew(1, n, 1, dtype=torch.float64) for n in (3, 8))
    cases = {
        "n = 3, float64, steps of 0.1": (three, 0.1, 300_000, torch.float64, 0),
        "n = 3, float32, steps of 0.1": (three, 0.1, 300_000, torch.float32, 0),
        "n = 8, float32, steps of 0.1": (eight, 0.1, 30_000, torch.float32, 0),
        "n = 3, steps of 0.11, errors of 1e-3": (three, 0.11, 10_000, torch.float64, 1e-3),
        "four Pauli matrices, steps of 0.75": (pauli_product(), 0.75, 300, torch.complex128, 0),
        "four Pauli matrices, steps of 0.82": (pauli_product(), 0.82, 300, torch.complex128, 0),
    }
    names = ["µs a sample", "Turns lost", "Peak memory over the input's"]
    heading("Path", "Samples", *names)
    for name, (A, step, count, dtype, error) in cases.items():
        for samples in (count, 10 * count):
            run, lost = follow(A, step, samples, dtype, error)
            seconds = race({"": run}, 0.3, rounds=2)[""]
            size = samples * A.numel() * dtype.itemsize
            row(name, f"{samples:,}", 1e6 * seconds / samples, lost, peak_bytes(run) / size)


if __name__ == "__main__":
    timing.run_parts(__doc__, evolution, rotary, paths)
