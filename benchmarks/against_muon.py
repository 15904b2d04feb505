"""The time of an optimizer's step alone, over that of torch.optim.Muon, and its scratch memory."""

from collections.abc import Callable

import timing
import torch
from timing import heading, race, row
from torch import nn

import torch_skewexp as se

Shapes = list[tuple[int, int]]
BLOCK = [(768, 768)] * 4 + [(3072, 768), (768, 3072)]
CELLS = {"4 of 768 x 768": BLOCK[:4], "3072 x 768": BLOCK[4:5], "a GPT-2 block": BLOCK}
GPU_CELLS = {"GPT-2's 72 matrices": BLOCK * 12, "4 of 4096 x 4096": [(4096, 4096)] * 4}
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


def stepper(
    kind: type[torch.optim.Optimizer], shapes: Shapes, dtype: torch.dtype = torch.float32
) -> Callable[[], None]:
    """Each step gets the next of several gradients of noise. It has taken ten already."""
    weights = [nn.init.orthogonal_(torch.empty(shape, device=DEVICE)) for shape in shapes]
    weights = [nn.Parameter(weight.to(dtype)) for weight in weights]
    gradients = [[torch.randn_like(weight) for weight in weights] for _ in range(5)]
    optimizer = kind(weights)

    def step() -> None:
        gradients.append(present := gradients.pop(0))
        for weight, gradient in zip(weights, present, strict=True):
            weight.grad = gradient
        optimizer.step()

    for _ in range(10):
        step()
    return step


def time() -> None:
    kinds = torch.optim.Muon, se.OrthogonalAdam, se.OrthogonalMuon
    torch.set_float32_matmul_precision("medium")
    heading("Weights", "Muon, ms", "`OrthogonalAdam`", "`OrthogonalMuon`")
    for name, shapes in (CELLS | GPU_CELLS if DEVICE == "cuda" else CELLS).items():
        muon, *ours = race({kind.__name__: stepper(kind, shapes) for kind in kinds}, 2).values()
        row(name, 1e3 * muon, *(seconds / muon for seconds in ours))
    torch.set_float32_matmul_precision("highest")


def scratch() -> None:
    """The backend "matmul" takes the steps of a GPU, here on the CPU."""
    heading("128 of 256 x 256", "`OrthogonalAdam`", "`OrthogonalMuon`")
    for dtype in (torch.float32, torch.bfloat16):
        shares = []
        for kind in (se.OrthogonalAdam, se.OrthogonalMuon):
            with se.use_backend("matmul"):
                peak = timing.peak_bytes(stepper(kind, [(256, 256)] * 128, dtype))
            shares.append(peak / (128 * 256**2 * dtype.itemsize))
        row(str(dtype).removeprefix("torch."), *shares)


if __name__ == "__main__":
    timing.run_parts(__doc__, time, scratch)
