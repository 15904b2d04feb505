"""Small models with `ExpOFTConfig` adapters."""

from pathlib import Path

import torch
from peft import get_peft_model
from torch import nn
from transformers.pytorch_utils import Conv1D

from torch_skewexp.peft import ExpOFTConfig

STORED = Path(__file__).with_name("peft_adapters")
KINDS = ["table", "conv", "linear", "transposed"]


def config(kind=ExpOFTConfig, **options):
    usual = {"oft_block_size": 8, "target_modules": "all-linear", "init_weights": False}
    return kind(**usual | options)


def tuned(base, **options):
    return get_peft_model(base, config(**options)).eval()


def generators(model):
    return [p for name, p in model.named_parameters() if "oft_" in name]


class Mixed(nn.Module):
    """One layer of each kind."""

    def __init__(self):
        super().__init__()
        self.table, self.conv = nn.Embedding(12, 8), nn.Conv2d(2, 2, (2, 3), padding=(0, 1))
        self.linear = nn.Linear(8, 16)
        self.transposed = Conv1D(3, 16)

    def forward(self, ids):
        return self.transposed(self.linear(self.conv(self.table(ids))))


def stored_base(version):
    """The base model of a stored adapter, and the output that the two must give."""
    base, (state, expected) = Mixed(), torch.load(STORED / str(version) / "base.pt")
    base.load_state_dict(state)
    return base, expected
