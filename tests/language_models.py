"""Tiny language models of the real transformers, made on the spot."""

import torch
from transformers import GPT2Config, GPT2LMHeadModel, LlamaConfig, LlamaForCausalLM

TOKENS = torch.arange(12).view(2, 6)


def llama(width=16):
    torch.manual_seed(1)
    sizes = {"vocab_size": 20, "hidden_size": width, "intermediate_size": 2 * width}
    config = LlamaConfig(**sizes, num_hidden_layers=2, num_attention_heads=2, initializer_range=0.2)
    return LlamaForCausalLM(config).eval()


def gpt2():
    torch.manual_seed(1)
    sizes = {"vocab_size": 20, "n_embd": 16, "n_layer": 2, "n_head": 2, "n_positions": 32}
    config = GPT2Config(**sizes, bos_token_id=0, eos_token_id=0, initializer_range=0.2)
    return GPT2LMHeadModel(config).eval()


def logits(model):
    return model(TOKENS).logits


def gradients(model):
    model.zero_grad()
    model(TOKENS, labels=TOKENS).loss.backward()
    return {name: p.grad for name, p in model.named_parameters() if p.requires_grad}
