"""Learns rotations that help distilgpt2 to survive 4-bit weights and activations.

A linear layer computes x W' = (x R) (W R)' for any orthogonal R. Rounding both factors to 4 bits
does least harm when no entry of a row stands out, so each R is trained to lower their rows' fourth
moments. R is made of blocks of 768, which one batched parameter holds.
"""

import argparse
import copy
from statistics import fmean

import matplotlib.pyplot as plt
import torch
from distilgpt2 import held_out_loss, passages, pretrained
from torch import Tensor, nn
from tqdm import tqdm

import torch_skewexp as se

BLOCK = 768


def rotate(rows: Tensor, R: Tensor) -> Tensor:
    return torch.einsum("...bi,bij->...bj", rows.unflatten(-1, (len(R), BLOCK)), R).flatten(-2)


def to_four_bits(rows: Tensor) -> Tensor:
    """Each row is rounded to 16 levels between its least and its greatest entry."""
    low, high = rows.aminmax(dim=-1, keepdim=True)
    spacing = (high - low).clamp(min=1e-12) / 15
    return low + ((rows - low) / spacing).round() * spacing


class FourBitLinear(nn.Module):
    def __init__(self, layer: nn.Linear, R: Tensor) -> None:
        super().__init__()
        self.R, self.weight, self.bias = R, to_four_bits(rotate(layer.weight, R)), layer.bias

    def forward(self, x: Tensor) -> Tensor:
        return nn.functional.linear(to_four_bits(rotate(x, self.R)), self.weight, self.bias)


@torch.no_grad()
def inputs_of(layers: dict[str, nn.Linear], model: nn.Module, tokens: Tensor) -> dict[str, Tensor]:
    found: dict[nn.Module, Tensor] = {}

    def keep(layer: nn.Module, inputs: tuple[Tensor]) -> None:
        found[layer] = inputs[0].flatten(0, 1)

    hooks = [layer.register_forward_pre_hook(keep) for layer in layers.values()]
    model.transformer(tokens)
    for hook in hooks:
        hook.remove()
    return {name: found[layer] for name, layer in layers.items()}


def learn(start: Tensor, inputs: Tensor, weight: Tensor, steps: int, bar: tqdm) -> Tensor:
    R = nn.Parameter(start.clone())
    optimizer = se.OrthogonalAdam([R], lr=0.01)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, steps)
    both = [
        nn.functional.normalize(rows.detach()) * rows.shape[1] ** 0.5 for rows in (inputs, weight)
    ]
    for _ in range(steps):
        optimizer.zero_grad()
        for rows in both:
            rotate(rows[torch.randperm(len(rows))[:1024]], R).pow(4).mean().backward()
        optimizer.step()
        schedule.step()
        bar.update()
    return R.detach()


@torch.no_grad()
def evaluate(
    model: nn.Module, rotations: dict[str, Tensor], inputs: dict[str, Tensor], tokens: Tensor
) -> tuple[list[float], float]:
    """Each layer's relative error on the exact inputs, and the loss with all of them rounded."""
    rounded, errors = copy.deepcopy(model), []
    for name, R in rotations.items():
        layer, x = model.get_submodule(name), inputs[name]
        rounded.set_submodule(name, four_bit := FourBitLinear(layer, R))
        errors.append(((four_bit(x) - layer(x)).norm() / (layer(x) - layer.bias).norm()).item())
    return errors, held_out_loss(rounded, tokens)


def plot(results: dict[str, tuple[list[float], float]], exact_loss: float) -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    for kind, (errors, loss) in results.items():
        left.semilogy(range(1, len(errors) + 1), errors, "o-", markersize=3, label=kind)
        right.bar_label(right.bar(kind, loss), fmt="%.2f")
    right.axhline(exact_loss, color="black", linestyle=":", label=f"not rounded: {exact_loss:.2f}")
    left.set(xlabel="linear layer", ylabel="relative error of its output")
    right.set(ylabel="held-out loss")
    right.margins(y=0.1)
    left.legend(), right.legend()
    figure.savefig("quantization.png", dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=40, help="for each of the 24 layers")
    steps = parser.parse_args().steps

    torch.manual_seed(0)
    model, (training, held_out) = pretrained().eval(), passages()
    blocks = model.transformer.h.named_modules(prefix="transformer.h")
    layers = {name: layer for name, layer in blocks if isinstance(layer, nn.Linear)}
    seen, unseen = (inputs_of(layers, model, tokens) for tokens in (training[:64], held_out))

    none, random, learned = {}, {}, {}
    with tqdm(total=len(layers) * steps, unit="step") as bar:
        for name, layer in layers.items():
            none[name] = torch.eye(BLOCK).expand(layer.in_features // BLOCK, -1, -1)
            random[name] = torch.linalg.qr(torch.randn_like(none[name])).Q.contiguous()
            learned[name] = learn(random[name], seen[name], layer.weight, steps, bar)

    kinds = {"no rotation": none, "random": random, "learned": learned}
    results = {kind: evaluate(model, found, unseen, held_out) for kind, found in kinds.items()}
    exact_loss = held_out_loss(model, held_out)
    print("| Rotation | Held-out loss | Mean error of a layer |\n|---|---:|---:|")
    print(f"| (not rounded) | {exact_loss:.3f} | 0 |")
    for kind, (errors, loss) in results.items():
        print(f"| {kind} | {loss:.3f} | {fmean(errors):.3f} |")
    defect = max((R.mT @ R - torch.eye(BLOCK)).abs().max() for R in learned.values())
    print(f"max |R'R - I| of the learned rotations: {defect:.1e}")
    plot(results, exact_loss)
    print("wrote quantization.png")


if __name__ == "__main__":
    main()
