"""The cases of report.py that take whole training steps."""

import math
from collections.abc import Callable
from typing import Any

import torch
import training
from torch import nn

_WORDS = 1000


def training_step(method: str, n: int, k: int, device: torch.device, dtype: torch.dtype) -> Any:
    with device:
        return training.training_step(method, 8, n, k, max(32, n), dtype)


def defect_after_training(n: int, k: int, device: torch.device, dtype: torch.dtype) -> float:
    """The largest entry of W W^H - I, as a share of the contract."""
    with device:
        start = torch.linalg.qr(torch.randn(n, k, dtype=dtype)).Q.mT
        (layer,), optimizer = training.build(training.LAYER, [start], 1e-3)
        for _ in range(5):
            layer.weight.backward(torch.randn_like(start))
            optimizer.step()
    W = layer.weight.cpu().to(torch.complex128)
    defect = (W @ W.mH - torch.eye(k)).abs().max().item()
    return defect / (20 * torch.finfo(dtype).eps * math.sqrt(n))


def _llama(width: int, adapter: str, device: torch.device) -> nn.Module:
    """Four layers in bfloat16, with an adapter on each Linear but the head."""
    from peft import LoraConfig, OFTConfig, get_peft_model
    from transformers import LlamaConfig, LlamaForCausalLM

    from torch_skewexp.peft import ExpOFTConfig

    sizes = {"hidden_size": width, "intermediate_size": 4 * width, "num_hidden_layers": 4}
    config = LlamaConfig(vocab_size=_WORDS, **sizes, num_attention_heads=max(1, width // 128))
    with device:
        model = LlamaForCausalLM(config).bfloat16()
    if adapter == "LoRA":
        return get_peft_model(model, LoraConfig(r=16, target_modules="all-linear"))
    kind = ExpOFTConfig if adapter == "ours" else OFTConfig
    model = get_peft_model(model, kind(oft_block_size=min(32, width), target_modules="all-linear"))
    for parameter in model.parameters():
        if parameter.requires_grad:
            nn.init.normal_(parameter, std=0.02)
    return model


def llama_step(
    width: int, tokens: int, adapter: str, device: torch.device, **_: object
) -> Callable[[], None]:
    model, length = _llama(width, adapter, device), min(tokens, 2048)
    optimizer = torch.optim.AdamW([p for p in model.parameters() if p.requires_grad], 1e-6)
    words = torch.randint(_WORDS, (tokens // length, length), device=device)

    def step() -> None:
        optimizer.zero_grad()
        model(words, labels=words).loss.backward()
        optimizer.step()

    return step


@torch.no_grad()
def merging_error(width: int, device: torch.device, **_: object) -> float:
    """How far the adapted logits are from those of the merged model in float32, over 5%."""
    model, words = _llama(width, "ours", device), torch.randint(_WORDS, (1, 64), device=device)
    found = model.eval()(words).logits
    expected = model.float().merge_and_unload()(words).logits
    return ((found - expected).norm() / expected.norm()).item() / 0.05
