"""`se.expm`, with its check on, against torch.matrix_exp and the Cayley map."""

from typing import Any

import timing
import torch
from timing import heading, race, round_trip, row

import torch_skewexp as se

CELLS = "65536x3 16384x4 4096x8 1024x16 256x32 64x64 1x8 1x64 1x256 1x1024"
COMPLEX_CELLS = "65536x2 32768x3 8192x4 2048x8 512x16 128x32 32x64 1x8 1x256"


def verify(A: torch.Tensor, G: torch.Tensor) -> None:
    """Against torch.matrix_exp in float64, which is itself only good to about 1e-10."""
    tolerance = max(1e-9, 30 * torch.finfo(A.dtype).eps * A.shape[-1] ** 0.5)
    wide = A.cpu().to(torch.promote_types(A.dtype, torch.float64))
    timing.check("expm", se.expm(A).cpu(), torch.matrix_exp(wide), tolerance)
    gradient = se.skew(round_trip(torch.matrix_exp, wide, G.to(wide))())
    timing.check("its gradient", round_trip(se.expm, A, G)().cpu(), gradient, tolerance)


def measure(
    batch: int, n: int, norm: float | None, seconds: float, options: dict[str, Any]
) -> None:
    A = timing.random_skew(batch, n, norm, **options)
    G = torch.randn_like(A)
    verify(A, G)
    maps = {"ours": se.expm, "exp": torch.matrix_exp, "cayley": timing.cayley(n, **options)}
    runs = {name: round_trip(f, A, G) for name, f in maps.items()}
    runs |= {"ours forward": lambda: se.expm(A), "exp forward": lambda: torch.matrix_exp(A)}
    t = race(runs, seconds)
    both = [1e3 * t["ours"], t["exp"] / t["ours"], t["cayley"] / t["ours"]]
    forward = t["exp forward"] / t["ours forward"]
    row(timing.matrices(batch, n), *both, forward)


def main() -> None:
    parser = timing.parser(__doc__, timing.DTYPES + timing.COMPLEX_DTYPES)
    parser.add_argument("--cells", nargs="+", metavar="BATCHxN")
    parser.add_argument("--norm", type=float, help="default: entries uniform on [-1, 1]")
    parser.add_argument("--backend", default="auto")
    arguments = parser.parse_args()
    cells = arguments.cells or (COMPLEX_CELLS if "complex" in arguments.dtype else CELLS).split()
    torch.manual_seed(0)
    with se.use_backend(arguments.backend):
        for options in timing.each_device(arguments):
            peers = ["`matrix_exp`", "Cayley", "`matrix_exp`, forward only"]
            heading(f"Matrices, {arguments.dtype}", "ms", *peers)
            for cell in cells:
                measure(*map(int, cell.split("x")), arguments.norm, arguments.seconds, options)


if __name__ == "__main__":
    main()
