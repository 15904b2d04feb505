"""Fine-tuning a Llama by rotations: both of our routes, beside PEFT's OFT and the frozen model."""

import copy
import statistics
import timeit
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial

import timing
import torch
from peft import OFTConfig, get_peft_model
from timing import heading, race, row
from torch import Tensor, nn
from transformers import LlamaConfig, LlamaForCausalLM

import torch_skewexp as se
from torch_skewexp.peft import ExpOFTConfig

TOKENS, BLOCK, WORDS = 128, 32, 1000


def models(deviation: float) -> dict[str, nn.Module]:
    """Each Linear but the head is adapted. The generators' entries have this standard deviation."""
    sizes = {"hidden_size": 1024, "intermediate_size": 2816, "num_hidden_layers": 4}
    frozen = LlamaForCausalLM(LlamaConfig(vocab_size=WORDS, **sizes, num_attention_heads=16))
    found = {"frozen": frozen.requires_grad_(False)}
    for name, kind in (("PEFT's OFT", OFTConfig), ("ExpOFTConfig", ExpOFTConfig)):
        config = kind(oft_block_size=BLOCK, target_modules="all-linear")
        found[name] = get_peft_model(copy.deepcopy(frozen), config)
    found["rotation_adapter"] = ours = copy.deepcopy(frozen)
    for layer in [module for module in ours.model.modules() if isinstance(module, nn.Linear)]:
        se.rotation_adapter(layer, BLOCK)
    for model in found.values():
        for parameter in model.parameters():
            if parameter.requires_grad:
                nn.init.normal_(parameter, std=deviation)
    return found


def loss_of(model: nn.Module) -> Callable[[], Tensor]:
    """The embeddings ask for a gradient, so that the frozen model has a backward pass too."""
    labels, x = torch.randint(WORDS, (1, TOKENS)), torch.randn(1, TOKENS, 1024)
    return lambda: model(inputs_embeds=x.clone().requires_grad_(), labels=labels).loss


def stepper(model: nn.Module) -> Callable[[], None]:
    loss, optimizer = loss_of(model), torch.optim.AdamW(model.parameters(), lr=1e-6, fused=True)

    def step() -> None:
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()

    return step


def saved_bytes(model: nn.Module) -> int:
    """What the forward pass keeps for the backward pass, beside the parameters."""
    kept = {}

    def note(tensor: Tensor) -> Tensor:
        kept[tensor.untyped_storage().data_ptr()] = tensor
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        loss_of(model)()
    own = {parameter.untyped_storage().data_ptr() for parameter in model.parameters()}
    return sum(kept[address].untyped_storage().nbytes() for address in kept.keys() - own)


def generator(model: nn.Module, count: int, cached: bool) -> Callable[[], None]:
    """Each run generates `count` tokens, after a prompt that is processed beforehand."""
    with torch.no_grad():
        past = model(torch.randint(WORDS, (1, TOKENS)), use_cache=True).cache

    @torch.no_grad()
    def run() -> None:
        token = torch.zeros(1, 1, dtype=torch.long)
        with se.cached(model) if cached else nullcontext():
            for _ in range(count):
                token = model(token, cache=past, use_cache=True).logits.argmax(-1)
        past.crop(-count)

    return run


def llama() -> None:
    found, count = models(0.02), 16
    steps = race({name: stepper(model) for name, model in found.items()}, 15)
    saved = {name: saved_bytes(model) for name, model in found.items()}
    runs = {name: generator(model.eval(), count, False) for name, model in found.items()}
    runs |= {f"{name}, cached": generator(found[name], count, True) for name in list(found)[2:]}
    tokens = {name: 1e3 * seconds / count for name, seconds in race(runs, 20).items()}
    costs = "Training step, ms", "Saved for backward, MB", "Generated token, ms"
    heading("Adapter", *costs, "The same under `cached`")
    for name in found:
        cached = tokens.get(f"{name}, cached", "")
        row(name, 1e3 * steps[name], saved[name] / 1e6, tokens[name], cached)


def merging() -> None:
    def singular_values(model: nn.Module) -> Tensor:
        layers = [part for part in model.model.layers[0].modules() if isinstance(part, nn.Linear)]
        return torch.stack([torch.linalg.svdvals(layer.weight.double()) for layer in layers])

    found = models(1)
    before = singular_values(found.pop("frozen"))
    heading("merged, entries of deviation 1", "change in singular values / the largest")
    for name, model in found.items():
        merged = se.merge(model) if name == "rotation_adapter" else model.merge_and_unload()
        row(name, f"{((singular_values(merged) - before).abs() / before[:, :1]).max():.1e}")


def merging_cost() -> None:
    """A wide layer, whose dense rotation would be 32 times the size of its weight."""
    base = nn.Sequential(nn.Linear(8192, 256))
    config = ExpOFTConfig(oft_block_size=BLOCK, target_modules=["0"], init_weights=False)
    model, ours = get_peft_model(copy.deepcopy(base), config), se.rotation_adapter(base[0], BLOCK)
    nn.init.normal_(ours.parametrizations.weight[0].generator, std=0.1)
    times: dict[str, list[float]] = {"se.merge": [], "merge_adapter": [], "unmerge_adapter": []}
    peaks = {}
    for turn in range(41):
        runs = partial(se.merge, copy.deepcopy(ours)), model.merge_adapter, model.unmerge_adapter
        for name, run in zip(times, runs, strict=True):
            if turn == 40:
                peaks[name] = timing.peak_bytes(run) / (4 * 8192 * 256)
            else:
                times[name].append(timeit.timeit(run, number=1))
    heading("`Linear(8192, 256)`", "ms", "Peak memory, in weights")
    for name, found in times.items():
        row(f"`{name}`", 1e3 * statistics.median(found), peaks[name])


if __name__ == "__main__":
    timing.run_parts(__doc__, llama, merging, merging_cost)
