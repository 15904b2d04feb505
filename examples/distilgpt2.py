"""The model and the texts that several examples share.

The texts ship with Python. The model is downloaded once.
"""

import argparse
import inspect
from pydoc_data.topics import topics

import torch
from torch import Tensor, nn
from transformers import AutoModelForCausalLM, AutoTokenizer
from transformers.pytorch_utils import Conv1D

NAME, LENGTH, BATCH = "distilbert/distilgpt2", 64, 4


def pretrained() -> nn.Module:
    """With a Linear in the place of each Conv1D, since PEFT's own OFT takes no other."""
    model = AutoModelForCausalLM.from_pretrained(NAME)
    for name, layer in list(model.named_modules()):
        if isinstance(layer, Conv1D):
            linear = nn.Linear(*layer.weight.shape)
            linear.load_state_dict({"weight": layer.weight.T, "bias": layer.bias})
            model.set_submodule(name, linear)
    return model


def manual() -> str:
    """Its topics repeat each other, so each paragraph is kept only once."""
    paragraphs = (" ".join(p.split()) for text in topics.values() for p in text.split("\n\n"))
    return "\n".join(dict.fromkeys(paragraphs))


def code() -> str:
    """Two modules of Python's library, without their indentation."""
    lines = (inspect.getsource(argparse) + inspect.getsource(inspect)).splitlines()
    return "\n".join(line.strip() for line in lines)


def passages(text: str | None = None) -> tuple[Tensor, Tensor]:
    """For training, and held out. The default text is Python's manual."""
    tokens = AutoTokenizer.from_pretrained(NAME)(text or manual(), verbose=False).input_ids
    rows = torch.tensor(tokens).unfold(0, LENGTH, LENGTH)
    rows = rows[torch.randperm(len(rows))]
    return rows[16:], rows[:16]


@torch.no_grad()
def held_out_loss(model: nn.Module, rows: Tensor) -> float:
    losses = [model.eval()(part, labels=part).loss for part in rows.split(BATCH)]
    return torch.stack(losses).mean().item()
