"""Keeps autocast, TF32 and bfloat16 products out of the kernels that are written in PyTorch."""

import functools
import threading
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, ParamSpec, TypeVar

import torch

P = ParamSpec("P")
R = TypeVar("R")


class _FullProducts:
    """PyTorch's switches belong to the process, so the last thread to leave puts them back."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        self.changed: list[tuple[Any, str, Any]] = []
        cuda, mkldnn = torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)
        self.switches: list[Any] = [s for s in (cuda, mkldnn) if hasattr(s, "fp32_precision")]

    def reduced(self) -> list[tuple[Any, str, Any]]:
        """(setter, full value, present value) for each switch that is on."""
        if not self.switches:  # before PyTorch 2.9
            present = torch.get_float32_matmul_precision()
            setter = torch.set_float32_matmul_precision
            return [] if present == "highest" else [(setter, "highest", present)]
        return [
            (functools.partial(setattr, switch, "fp32_precision"), "ieee", switch.fp32_precision)
            for switch in self.switches
            if switch.fp32_precision not in ("ieee", "none")
        ]

    def __enter__(self) -> None:
        with self.lock:
            self.users += 1
            for setter, full, present in self.reduced():
                self.changed.append((setter, full, present))
                setter(full)

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.users -= 1
            while self.users == 0 and self.changed:
                setter, _, previous = self.changed.pop(0)
                setter(previous)


_full_products = _FullProducts()


def full_precision(kernel: Callable[P, R]) -> Callable[P, R]:
    """Runs `kernel` with products in the precision of their operands."""

    @functools.wraps(kernel)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> R:
        device = next(arg for arg in args if isinstance(arg, torch.Tensor)).device.type
        with _full_products, ExitStack() as stack:
            if torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
            return kernel(*args, **kwargs)

    return guarded
