"""Tiny language models of the real transformers, made on the spot."""

import torch
from extras import needs

TOKENS = torch.arange(12).view(2, 6)


def llama(width=16):
    kind = needs("transformers").LlamaForCausalLM
    torch.manual_seed(1)
    sizes = {"vocab_size": 20, "hidden_size": width, "intermediate_size": 2 * width}
    config = kind.config_class(
        **sizes, num_hidden_layers=2, num_attention_heads=2, initializer_range=0.2
    )
    return kind(config).eval()


def gpt2():
    kind = needs("transformers").GPT2LMHeadModel
    torch.manual_seed(1)
    sizes = {"vocab_size": 20, "n_embd": 16, "n_layer": 2, "n_head": 2, "n_positions": 32}
    config = kind.config_class(**sizes, bos_token_id=0, eos_token_id=0, initializer_range=0.2)
    return kind(config).eval()


def logits(model):
    return model(TOKENS).logits


def gradients(model):
    model.zero_grad()
    model(TOKENS, labels=TOKENS).loss.backward()
    return {name: p.grad for name, p in model.named_parameters() if p.requires_grad}
