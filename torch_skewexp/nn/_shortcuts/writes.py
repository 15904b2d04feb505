"""Tells every open `cached` context about writes that no version counter records.

A fused optimizer moves no version counter, and a tensor made under `inference_mode` has none.
"""

import functools
from typing import Any

import torch
from torch.optim.optimizer import (
    register_optimizer_step_post_hook,
    register_optimizer_step_pre_hook,
)

# The caches of all threads, since one thread may write a model that another is reading.
open_caches: list[Any] = []


def announce_write(*_: object) -> None:
    """Makes each open cache drop its weights. It takes any arguments, to serve as a hook."""
    if not torch.compiler.is_dynamo_compiling():
        for cache in open_caches.copy():
            cache.forget()


def _before_step(optimizer: torch.optim.Optimizer, *_: object) -> None:
    """The optimizer's own hooks may read a weight on both sides of an update, before we hear."""
    if not torch.compiler.is_dynamo_compiling():
        for cache in open_caches.copy():
            cache.paused = any(group.get("fused") for group in optimizer.param_groups)


def _after_step(*_: object) -> None:
    if not torch.compiler.is_dynamo_compiling():
        for cache in open_caches.copy():
            cache.forget()
            cache.paused = False


@functools.cache
def follow_optimizers() -> None:
    """The hooks stay for good, since removing one would race with a step in another thread."""
    register_optimizer_step_pre_hook(_before_step)
    register_optimizer_step_post_hook(_after_step)
