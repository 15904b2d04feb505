"""`expm_multiply` and `expm(A, t=...)`, forward plus backward, beside the plain ways."""

from collections.abc import Callable

import timing
import torch
from timing import check, heading, race, random_skew, row
from torch import Tensor

import torch_skewexp as se

# batch, n, columns
CELLS = [(1, 64, 1), (1, 256, 1), (1, 512, 1), (1, 512, 64), (1, 1024, 1), (1, 1024, 32)]
CELLS += [(1, 1024, 256), (16, 128, 1), (1024, 8, 1)]
PEERS = "`expm(A) @ X`", "Cayley"


def round_trip(function: Callable[..., Tensor], *inputs: Tensor) -> Callable[[], Tensor]:
    leaves = [M.detach().requires_grad_() for M in inputs]
    G = torch.ones_like(function(*leaves)).cumsum(-2).sin()
    return lambda: torch.autograd.grad(function(*leaves), leaves, G)[0]


def compare(maps: dict[str, Callable[..., Tensor]], *inputs: Tensor) -> list[float]:
    """Milliseconds of the first map, and how many times as long each other takes."""
    runs = {name: round_trip(function, *inputs) for name, function in maps.items()}
    check("the gradient", runs["ours"](), runs["plain"](), 1e-3)
    ours, *others = race(runs, 1).values()
    return [1e3 * ours, *(other / ours for other in others)]


def products(n: int, dtype: torch.dtype) -> dict[str, Callable[..., Tensor]]:
    eye = torch.eye(n, dtype=dtype)
    return {
        "ours": se.expm_multiply,
        "plain": lambda A, X: se.expm(A) @ X,
        "cayley": lambda A, X: torch.linalg.solve(eye - A, X + A @ X),
    }


def columns() -> None:
    heading("Matrices", "Columns", "ms", *PEERS)
    for batch, n, k in CELLS:
        A = random_skew(batch, n, 1)
        X = torch.randn(*A.shape[:-1], k)
        row(timing.matrices(batch, n), k, *compare(products(n, A.dtype), A, X))


def norms() -> None:
    heading("One matrix of size 512", "2-norm", "Columns", "ms", *PEERS)
    for dtype in (torch.float32, torch.float64, torch.complex64):
        for norm, k in ((1, 1), (10, 1), (3, 64), (400, 1)):
            A, X = random_skew(1, 512, norm, dtype=dtype), torch.randn(512, k, dtype=dtype)
            row(
                str(dtype).removeprefix("torch."),
                norm,
                k,
                *compare(products(512, dtype), se.skew(A), X),
            )


def time_points() -> None:
    maps = {
        "ours": lambda A, t: se.expm(A, t=t),
        "plain": lambda A, t: se.expm(t[:, None, None] * A),
    }
    heading("Size", "Time points", "ms", "`expm(t * A)`")
    for n, count in ((3, 4096), (13, 4096), (64, 512), (256, 64)):
        row(n, count, *compare(maps, random_skew(1, n, 1), torch.linspace(0, 10, count)))


def evolution() -> None:
    maps = {
        "ours": lambda A, X, t: se.expm_multiply(A, X, t=t),
        "plain": lambda A, X, t: se.expm(A, t=t) @ X,
    }
    heading("Size", "Last of 64 time points", "ms", "`expm(A, t=t) @ X`")
    for n, last in ((64, 1), (256, 1), (256, 100)):
        inputs = random_skew(1, n, 1), torch.randn(n, 1), torch.linspace(0, last, 64)
        row(n, last, *compare(maps, *inputs))


if __name__ == "__main__":
    timing.run_parts(__doc__, columns, norms, time_points, evolution)
