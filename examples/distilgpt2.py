"""The model and the text that two examples share.

The text is that of `pydoc`, which ships with Python. The model is downloaded once.
"""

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


def passages() -> tuple[Tensor, Tensor]:
    """For training, and held out. Topics repeat each other, so each paragraph is kept only once."""
    paragraphs = (" ".join(p.split()) for text in topics.values() for p in text.split("\n\n"))
    tokenizer = AutoTokenizer.from_pretrained(NAME)
    tokens = tokenizer("\n".join(dict.fromkeys(paragraphs)), verbose=False).input_ids
    rows = torch.tensor(tokens).unfold(0, LENGTH, LENGTH)
    rows = rows[torch.randperm(len(rows))]
    return rows[16:], rows[:16]


@torch.no_grad()
def held_out_loss(model: nn.Module, rows: Tensor) -> float:
    losses = [model.eval()(part, labels=part).loss for part in rows.split(BATCH)]
    return torch.stack(losses).mean().item()
