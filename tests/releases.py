"""What the installed release of PyTorch can do."""

import torch

HAS_TORCHSCRIPT = hasattr(torch.jit, "trace") and hasattr(torch.jit, "save")
