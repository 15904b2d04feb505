"""The copying task: repeat ten symbols after a long wait. An orthogonal RNN beside an LSTM."""

import argparse
import math

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn
from tqdm import tqdm

import torch_skewexp as se

SYMBOLS, LENGTH = 8, 10  # symbol 0 is the blank, and the one after the last is the cue


class OrthogonalRnn(nn.Module):
    """With modReLU, which is close to linear and so keeps what the rotation carries."""

    def __init__(self, inputs: int, width: int) -> None:
        super().__init__()
        self.read = nn.Linear(inputs, width, bias=False)
        self.turn = se.orthogonal(nn.Linear(width, width, bias=False))
        self.threshold = nn.Parameter(torch.zeros(width))

    def forward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        W, states = self.turn.weight, []  # one exponential for the whole sequence
        state = x.new_zeros(x.shape[1], len(W))
        for drive in self.read(x):
            state = torch.addmm(drive, state, W.T)
            state = state.sign() * (state.abs() + self.threshold).relu()
            states.append(state)
        return torch.stack(states), state


def sample(batch: int, wait: int) -> tuple[Tensor, Tensor]:
    x, y = torch.zeros(2, wait + 2 * LENGTH, batch, dtype=torch.long)
    x[:LENGTH] = y[-LENGTH:] = torch.randint(1, SYMBOLS + 1, (LENGTH, batch))
    x[-LENGTH - 1] = SYMBOLS + 1
    return nn.functional.one_hot(x, SYMBOLS + 2).float(), y


def train(name: str, core: nn.Module, width: int, steps: int, wait: int) -> list[float]:
    head = nn.Linear(width, SYMBOLS + 1)
    parameters = dict(nn.ModuleList([core, head]).named_parameters())
    # A step of the generator is felt once for each time step, so it takes a lower rate.
    groups = [
        {"params": p, "lr": 2e-4 if "original" in key else 2e-3} for key, p in parameters.items()
    ]
    optimizer, losses = torch.optim.RMSprop(groups), []
    for _ in (bar := tqdm(range(steps), desc=f"{name:>14}")):
        x, y = sample(64, wait)
        logits = head(core(x)[0])
        loss = nn.functional.cross_entropy(logits.flatten(0, 1), y.flatten())
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
        bar.set_postfix(loss=f"{losses[-1]:.4f}", refresh=False)
    x, y = sample(500, wait)
    recalled = (head(core(x)[0]).argmax(-1) == y)[-LENGTH:].float().mean()
    print(f"{name}: recalls {recalled:.1%} of the symbols after {wait} steps")
    return losses


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=600)
    parser.add_argument("--wait", type=int, default=100)
    arguments = parser.parse_args()
    torch.manual_seed(0)
    cores = {
        "orthogonal RNN": (OrthogonalRnn(SYMBOLS + 2, 128), 128),
        "LSTM": (nn.LSTM(SYMBOLS + 2, 64), 64),
    }
    for name, (core, width) in cores.items():
        plt.semilogy(train(name, core, width, arguments.steps, arguments.wait), label=name)
    guessing = LENGTH * math.log(SYMBOLS) / (arguments.wait + 2 * LENGTH)
    plt.axhline(guessing, color="0.4", linestyle="--", label="no memory")
    plt.gca().set(xlabel="step", ylabel="cross entropy")
    plt.legend()
    plt.savefig("copying.png", dpi=100)
    print("wrote copying.png")


if __name__ == "__main__":
    main()
