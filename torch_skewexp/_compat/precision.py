"""Keeps autocast, TF32 and bfloat16 products out of the kernels that are written in PyTorch.

Since 2.9 PyTorch has two sets of switches: the old one of `set_float32_matmul_precision`, and a
tree in which a switch that is "none" follows its parent. Reading the old set raises while the two
disagree.
"""

import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import ParamSpec, TypeVar

import torch

from .names import Feature

P = ParamSpec("P")
R = TypeVar("R")

_FULL = ("ieee", "none")

SWITCHES = Feature("So TF32 that is switched on by `fp32_precision` makes our results less exact.")
if torch.__version__ >= "2.9":
    # Both functions take the name of a library and of an operation.
    read_switch: Callable[[str, str], str] = SWITCHES.find("torch._C:_get_fp32_precision_getter")
    write_switch: Callable[[str, str, str], None] = SWITCHES.find(
        "torch._C:_set_fp32_precision_setter"
    )
HAS_SWITCHES = torch.__version__ >= "2.9" and not SWITCHES.missing


def _old_setting() -> str | None:
    with suppress(RuntimeError):
        return torch.get_float32_matmul_precision()
    return None


def _own_value(library: str) -> str:
    """What the library's switch for products was set to. Reading it gives what it inherits."""
    if read_switch(library, "matmul") != read_switch(library, "all"):
        return read_switch(library, "matmul")
    lifted = []
    for parent in ("generic", library):
        lifted.append((parent, read_switch(parent, "all")))
        write_switch(parent, "all", "none")
    own = read_switch(library, "matmul")
    for parent, value in lifted:
        write_switch(parent, "all", value)
    return own


class FullProducts:
    """PyTorch's switches belong to the process, so the last thread to leave puts them back."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        # These are the user's values of the switches that we have changed.
        self.switches: dict[str, str] = {}
        self.old: str | None = None  # This is the same for the old set of switches.
        self.old_as_left: str | None = None
        self.had_xpu_tf32 = False  # Intel's GPUs have a switch that belongs to neither set.

    def enter(self, device: str) -> None:
        with self.lock:
            self.users += 1
            if device == "xpu" and getattr(torch.backends.mkldnn, "allow_tf32", None):
                self.had_xpu_tf32, torch.backends.mkldnn.allow_tf32 = True, False  # type: ignore[assignment]
            library = "cuda" if device == "cuda" else "mkldnn"
            if not (SWITCHES.is_available() and HAS_SWITCHES):
                self._turn_off_old()
            elif read_switch(library, "matmul") not in _FULL:
                # The CPU's switch goes first, since that may make the old set readable again.
                self._turn_off("mkldnn")
                # CUDA's switch has to agree with the old set, or its products raise.
                if library == "cuda":
                    own = _own_value("cuda")
                    self._turn_off_old()
                    self._turn_off("cuda", own)
                self.old_as_left = _old_setting()

    def _turn_off(self, library: str, own: str | None = None) -> None:
        if own or library not in self.switches or read_switch(library, "matmul") != "ieee":
            self.switches[library] = own or _own_value(library)
            write_switch(library, "matmul", "ieee")

    def _turn_off_old(self) -> None:
        if (setting := _old_setting()) not in (None, "highest"):
            self.old, self.old_as_left = setting, "highest"
            torch.set_float32_matmul_precision("highest")

    def leave(self) -> None:
        with self.lock:
            self.users -= 1
            if self.users == 0 and self.had_xpu_tf32:
                self.had_xpu_tf32, torch.backends.mkldnn.allow_tf32 = False, True  # type: ignore[assignment]
            if self.users == 0 and (self.switches or self.old):
                self._restore()
                self.switches, self.old = {}, None

    def _restore(self) -> None:
        """What the user has set in the meantime, from another thread, stays."""
        if _old_setting() != self.old_as_left:
            return
        now = {library: read_switch(library, "matmul") for library in self.switches}
        if self.old:
            torch.set_float32_matmul_precision(self.old)
        for library, own in self.switches.items():
            write_switch(library, "matmul", own if now[library] == "ieee" else now[library])


full_products = FullProducts()


@contextmanager
def full_precision_on(device: torch.device) -> Iterator[None]:
    """A context in which products on this device have the precision of their operands."""
    kind = device.type
    autocast = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    if kind == "cuda" and torch.cuda.is_initialized():
        # A new thread of autograd has no CUDA context, and cuBLAS warns if it is the first to ask.
        torch.cuda.set_device(torch.cuda.current_device())
    full_products.enter(kind)
    try:
        with torch.autocast(kind, enabled=False) if autocast else nullcontext():
            yield
    finally:
        full_products.leave()


def full_precision(kernel: Callable[P, R]) -> Callable[P, R]:
    """Runs `kernel` under `full_precision_on` the device of its first tensor."""

    @functools.wraps(kernel)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> R:
        with full_precision_on(next(arg for arg in args if isinstance(arg, torch.Tensor)).device):
            return kernel(*args, **kwargs)

    return guarded
