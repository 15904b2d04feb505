"""Fine-tunes distilgpt2 on Python's manual by rotations: exact ones, and PEFT's series."""

import argparse
import copy

import matplotlib.pyplot as plt
import torch
from distilgpt2 import BATCH, LENGTH, held_out_loss, passages, pretrained
from peft import OFTConfig, get_peft_model
from torch import Tensor, nn
from tqdm import tqdm

from torch_skewexp.peft import ExpOFTConfig

METHODS = {"exponential": ExpOFTConfig, "PEFT's series": OFTConfig}


@torch.no_grad()
def orthogonality_error(model: nn.Module) -> float:
    """The furthest that a singular value of any block is from 1."""
    errors = []
    for name, rotation in model.named_modules():
        if name.endswith("oft_R.default"):
            size = rotation.block_size
            identities = torch.eye(size).repeat(1, rotation.r)
            blocks = rotation(identities).view(size, -1, size).transpose(0, 1)
            errors.append((torch.linalg.svdvals(blocks.double().nan_to_num()) - 1).abs().max())
    return max(errors).item()


def train(base: nn.Module, method: str, rate: float, batches: Tensor, bar: tqdm) -> nn.Module:
    torch.manual_seed(0)
    config = METHODS[method](oft_block_size=32, target_modules="all-linear")
    model = get_peft_model(copy.deepcopy(base), config).train()
    optimizer = torch.optim.Adam(model.parameters(), rate)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, len(batches))
    bar.set_description(f"{method}, rate {rate:g}")
    for batch in batches:
        optimizer.zero_grad()
        model(batch, labels=batch).loss.backward()
        optimizer.step()
        schedule.step()
        bar.update()
    return model


def plot(rates: list[float], results: dict[str, list[tuple[float, float]]], start: float) -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    left.axhline(start, color="grey", linestyle=":", label="pretrained")
    for (method, found), style in zip(results.items(), ("o-", "x--"), strict=True):
        losses, errors = zip(*found, strict=True)
        left.semilogx(rates, losses, style, label=method)
        right.loglog(rates, errors, style)
    left.set(xlabel="learning rate", ylabel="held-out loss")
    right.set(xlabel="learning rate", ylabel="max |singular value - 1|")
    left.legend()
    figure.savefig("language_model.png", dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=20)
    parser.add_argument("--rates", type=float, nargs="+", default=[3e-4, 1e-3, 3e-3, 1e-2, 3e-2])
    arguments = parser.parse_args()

    torch.manual_seed(0)
    base, (training, held_out), rates = pretrained(), passages(), arguments.rates
    batches = training[torch.arange(arguments.steps * BATCH) % len(training)].view(
        -1, BATCH, LENGTH
    )
    results: dict[str, list[tuple[float, float]]] = {method: [] for method in METHODS}
    with tqdm(total=len(METHODS) * len(rates) * arguments.steps, unit="step") as bar:
        for rate in rates:
            for method, found in results.items():
                model = train(base, method, rate, batches, bar)
                found.append((held_out_loss(model, held_out), orthogonality_error(model)))

    print("| Map | Learning rate | Held-out loss | Orthogonality error |\n|---|---:|---:|---:|")
    print(f"| (pretrained) | | {(start := held_out_loss(base, held_out)):.3f} | |")
    for method, found in results.items():
        for rate, (loss, error) in zip(rates, found, strict=True):
            print(f"| {method} | {rate:g} | {loss:.3f} | {error:.1e} |")
    plot(rates, results, start)
    print("wrote language_model.png")


if __name__ == "__main__":
    main()
