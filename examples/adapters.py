"""Fine-tunes a pretrained ResNet-18 by rotation adapters, beside training its last layer alone.

The weights come from Hugging Face on the first run. With --random-weights nothing is downloaded.
"""

import argparse
import copy

import images
import matplotlib.pyplot as plt
import torch
import torchvision
from huggingface_hub import hf_hub_download
from safetensors.torch import load_file
from torch import Tensor, nn
from torch.nn.utils import parametrize
from tqdm import tqdm

import torch_skewexp as se


def prepare(x: Tensor) -> Tensor:
    x = nn.functional.interpolate(x, size=64, mode="bilinear").expand(-1, 3, -1, -1)
    return (x - 0.45) / 0.225


@torch.no_grad()
def accuracy(model: nn.Module, test: images.Split) -> float:
    with parametrize.cached():
        guesses = torch.cat([model(prepare(x)).argmax(1) for x in test[0].split(128)])
    return (guesses == test[1]).float().mean().item()


def train(
    name: str, model: nn.Module, data: tuple[images.Split, images.Split], epochs: int
) -> None:
    trained = [p for p in model.parameters() if p.requires_grad]
    groups = [{"params": p, "lr": 5e-3 if p is model.fc.weight else 1e-3} for p in trained]
    optimizer, history = torch.optim.Adam(groups), [accuracy(model, data[1])]
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs)
    for epoch in range(epochs):
        for x, y in tqdm(
            list(images.batches(data[0], 32, epoch)), desc=f"{name}, epoch {epoch + 1}"
        ):
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(prepare(x)), y).backward()
            optimizer.step()
        schedule.step()
        history.append(accuracy(model, data[1]))
    print(
        f"{name}: {sum(p.numel() for p in trained):,} parameters, test accuracy {history[-1]:.1%}"
    )
    plt.plot(history, marker="o", label=name)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", choices=images.NAMES, default="digits")
    parser.add_argument("--epochs", type=int, default=3)
    parser.add_argument("--random-weights", action="store_true")
    arguments = parser.parse_args()
    torch.manual_seed(0)
    data = images.load(arguments.data)
    model = torchvision.models.resnet18().eval()  # which also freezes the batch statistics
    if not arguments.random_weights:
        model.load_state_dict(
            load_file(hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors"))
        )
    model.requires_grad_(False).fc = nn.Linear(512, 10)
    train("last layer", copy.deepcopy(model), data, arguments.epochs)

    for conv in [module for module in model.modules() if isinstance(module, nn.Conv2d)]:
        se.rotation_adapter(conv)
    train("adapters", model, data, arguments.epochs)
    se.merge(model)
    print(f"merged into a plain ResNet-18: test accuracy {accuracy(model, data[1]):.1%}")
    plt.gca().set(xlabel="epoch", ylabel="test accuracy", xticks=range(arguments.epochs + 1))
    plt.legend()
    plt.savefig("adapters.png", dpi=100)
    print("wrote adapters.png")


if __name__ == "__main__":
    main()
