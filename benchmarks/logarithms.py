"""`logm` against `expm`, and `unwrap` against torch.matrix_exp."""

import math
from functools import partial

import timing
import torch
from expm import CELLS, COMPLEX_CELLS
from timing import check, heading, race, random_skew, round_trip, row

import torch_skewexp as se


def measure_logm(batch: int, n: int, dtype: torch.dtype) -> None:
    Q, A = timing.random_rotations(batch, n, dtype), random_skew(batch, n, dtype=dtype)
    G, near = torch.randn_like(Q), se.logm(Q)
    check("logm", se.expm(near), Q, 20 * torch.finfo(dtype).eps * (math.sqrt(n) + math.pi))
    runs = {
        "logm": round_trip(se.logm, Q, G),
        "near": round_trip(lambda Q: se.logm(Q, near=near), Q, G),
        "expm": round_trip(se.expm, A, G),
    }
    t = race(runs, 0.5)
    row(timing.matrices(batch, n), 1e3 * t["logm"], t["logm"] / t["expm"], t["near"] / t["expm"])


def logm() -> None:
    """Forward plus backward, on uniformly random rotations."""
    for dtype, cells in ((torch.float32, CELLS), (torch.complex64, COMPLEX_CELLS)):
        kind = str(dtype).removeprefix("torch.")
        heading(f"Matrices, {kind}", "ms", "Time over `expm`'s", "The same with `near`")
        for cell in cells.split():
            measure_logm(*map(int, cell.split("x")), dtype)


def unwrap() -> None:
    """Forward, on a curved path through about three full turns."""
    heading("Samples", "ms", "`matrix_exp`")
    for count, n in ((3000, 3), (3000, 8), (100000, 3), (3000, 32)):
        t = torch.linspace(0, 20, count, dtype=torch.float64)[:, None, None]
        X, Y = random_skew(2, n, 1, dtype=torch.float64)
        turn = se.expm(0.3 * t.sin() * Y)
        path = turn @ (t * X) @ turn.mT
        Q = se.expm(path)
        check("unwrap", se.unwrap(Q), path, 1e-4)
        found = race({"ours": partial(se.unwrap, Q), "exp": partial(torch.matrix_exp, path)}, 1)
        row(timing.matrices(count, n), 1e3 * found["ours"], found["exp"] / found["ours"])


if __name__ == "__main__":
    timing.run_parts(__doc__, logm, unwrap)
