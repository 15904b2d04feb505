"""Pretrains a small Llama on Python's manual with four optimizers, and fine-tunes it on code."""

import argparse
import copy
from collections.abc import Callable
from functools import cache, partial
from statistics import mean
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import torch
from distilgpt2 import code, manual
from torch import Tensor, nn
from torch.optim import Optimizer
from tqdm import tqdm
from transformers import LlamaConfig, LlamaForCausalLM

import torch_skewexp as se

WIDTH, HEADS, LENGTH, BATCH = 64, 4, 64, 16
PLAIN_RATE = 0.01  # This is AdamW's rate for embeddings and norms, beside every method.
Method = Callable[[nn.Module, float], list[Optimizer]]


class Text(NamedTuple):
    training: Tensor
    held_out: Tensor


class Run(NamedTuple):
    model: nn.Module
    rate: float
    losses: list[float]  # These are on held-out text, at even intervals.


def as_bytes(text: str) -> Text:
    rows = torch.tensor(list(text.encode())).unfold(0, LENGTH, LENGTH)
    rows = rows[torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))]
    return Text(rows[128:], rows[:128])


def llama() -> nn.Module:
    sizes = {"hidden_size": WIDTH, "intermediate_size": 3 * WIDTH, "num_attention_heads": HEADS}
    return LlamaForCausalLM(LlamaConfig(vocab_size=256, num_hidden_layers=2, **sizes))


def unconstrained(kind: type[Optimizer], model: nn.Module, rate: float) -> list[Optimizer]:
    matrices, rest = se.param_groups(model, keep_gram=True)
    plain = torch.optim.AdamW(rest["params"], PLAIN_RATE, weight_decay=0)
    return [kind(matrices["params"], rate), plain]


def orthogonal(
    kind: type[Optimizer], model: nn.Module, rate: float, **options: Any
) -> list[Optimizer]:
    groups = se.orthogonalize_(se.param_groups(model, **options))
    groups[-1]["lr"] = PLAIN_RATE
    return [kind(groups, rate)]


# Each method has the rate at which the search for its best one starts.
ADAMW = partial(unconstrained, torch.optim.AdamW), 0.004
MUON = partial(unconstrained, torch.optim.Muon), 0.04
ADAM_RULE = partial(orthogonal, se.OrthogonalAdam)
MUON_RULE = partial(orthogonal, se.OrthogonalMuon)
PRETRAINING = {
    "AdamW": ADAMW,
    "Muon": MUON,
    "OrthogonalAdam": (ADAM_RULE, 0.01),
    "OrthogonalMuon": (MUON_RULE, 0.04),
    "OrthogonalMuon, blocks=1": (partial(MUON_RULE, blocks=1), 0.04),
    "OrthogonalMuon, gain=2": (partial(MUON_RULE, gain=2), 0.027),
    "OrthogonalMuon, plain MLPs": (partial(MUON_RULE, exclude=["*.mlp.*"]), 0.04),
}
FINE_TUNING = {
    "AdamW": ADAMW,
    "Muon": MUON,
    "OrthogonalAdam, keep_gram": (partial(ADAM_RULE, keep_gram=True), 0.01),
    "OrthogonalMuon, keep_gram": (partial(MUON_RULE, keep_gram=True), 0.04),
}


@torch.no_grad()
def loss_on(model: nn.Module, rows: Tensor) -> float:
    return model(rows, labels=rows).loss.item()


def train(model: nn.Module, method: Method, rate: float, text: Text, steps: int) -> Run:
    optimizers = method(model, rate)

    def warm_up_and_decay(step: int) -> float:
        return min((step + 1) * 10 / steps, (1 - step / steps) / 0.9)

    schedules = [torch.optim.lr_scheduler.LambdaLR(each, warm_up_and_decay) for each in optimizers]
    losses = []
    for step in range(1, steps + 1):
        batch = text.training[torch.randint(len(text.training), (BATCH,))]
        model.zero_grad()
        model(batch, labels=batch).loss.backward()
        for optimizer, schedule in zip(optimizers, schedules, strict=True):
            optimizer.step()
            schedule.step()
        if step % max(1, steps // 10) == 0 or step == steps:
            losses.append(loss_on(model, text.held_out))
    return Run(model, rate, losses)


def at_best_rate(run: Callable[[int, float], Run], rate: float, seeds: int) -> list[Run]:
    """Seed 0 finds a rate that beats both its neighbours, and the other seeds are reported."""
    loss = cache(lambda power: run(0, rate * 1.5**power).losses[-1])
    power = 0
    while (best := min(power, power - 1, power + 1, key=loss)) != power:
        power = best
    return [run(seed, rate * 1.5**power) for seed in range(1, seeds + 1)]


def compare(
    methods: dict[str, tuple[Method, float]],
    start: Callable[[int], nn.Module],
    text: Text,
    steps: int,
    seeds: int,
) -> dict[str, list[Run]]:
    def run(method: Method, seed: int, rate: float) -> Run:
        torch.manual_seed(seed)
        bar.set_postfix(seed=seed, rate=f"{rate:.2g}")
        return train(start(seed), method, rate, text, steps)

    results = {}
    for name, (method, rate) in (bar := tqdm(methods.items(), unit="method")):
        bar.set_description(name)
        results[name] = at_best_rate(partial(run, method), rate, seeds)
    return results


def report(title: str, results: dict[str, list[Run]], old_text: Text | None = None) -> None:
    """With `old_text`, it also shows how much of that has been forgotten."""
    print(f"| {title} | Best rate | Held-out loss | Its range |", end="")
    print(
        " Loss on the manual |\n|---|---:|---:|---:|---:|" if old_text else "\n|---|---:|---:|---:|"
    )
    for name, runs in results.items():
        ends = [run.losses[-1] for run in runs]
        cells = [
            name,
            f"{runs[0].rate:.2g}",
            f"{mean(ends):.2f}",
            f"{min(ends):.2f} to {max(ends):.2f}",
        ]
        if old_text:
            cells.append(f"{mean(loss_on(run.model, old_text.held_out) for run in runs):.2f}")
        print("|", " | ".join(cells), "|")
    print()


def plot(stages: dict[str, dict[str, list[Run]]]) -> None:
    figure, panels = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    for axes, (title, results) in zip(panels, stages.items(), strict=True):
        for name, runs in list(results.items())[:4]:
            curves = torch.tensor([run.losses for run in runs])
            shares = torch.linspace(0, 100, curves.shape[1] + 1)[1:]
            axes.plot(shares, curves.mean(0), label=name)
            axes.fill_between(shares, curves.amin(0), curves.amax(0), alpha=0.2)
        axes.set(title=title, xlabel="% of the steps", ylabel="held-out loss")
        axes.legend()
    figure.savefig("pretraining.png", dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    steps, seeds, prose = arguments.steps, arguments.seeds, as_bytes(manual())

    pretrained = compare(PRETRAINING, lambda _: llama(), prose, steps, seeds)
    starts = [run.model for run in pretrained["AdamW"]]
    tuned = compare(
        FINE_TUNING,
        lambda seed: copy.deepcopy(starts[seed - 1]),
        as_bytes(code()),
        steps // 3,
        seeds,
    )
    report("Pretraining", pretrained)
    report("Fine-tuning", tuned, prose)
    plot({"Pretraining on the manual": pretrained, "Fine-tuning on code": tuned})
    print("wrote pretraining.png")


if __name__ == "__main__":
    main()
