"""Keeps autocast, TF32 and bfloat16 products out of the kernels that are written in PyTorch.

Since 2.9 PyTorch has two sets of switches: the old one of `set_float32_matmul_precision`, and a
tree in which a switch that is "none" follows its parent. Reading the old set raises while the two
disagree.
"""

import re
import sys
import threading
import traceback
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import partial, wraps
from types import FrameType
from typing import Any, ParamSpec, TypeVar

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


def _compiles_elsewhere() -> Any:
    """The lock of `torch.compile`, if another thread holds it."""
    lock = getattr(sys.modules.get("torch._dynamo.convert_frame"), "compile_lock", None)
    # Trying to take the lock would tell too, but Ctrl-C could then leave it taken.
    found = re.match(r"<locked .*owner=(\d+)", repr(lock))
    return lock if found and int(found[1]) != threading.get_ident() else None


class FullProducts:
    """PyTorch's switches belong to the process, so the last call to leave puts them back.

    Ctrl-C may stop any line here. So whatever is to be undone is recorded before it is done, and a
    call counts as running only while its frame is on a stack.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.calls: list[FrameType] = []
        self.pending: list[Callable[[], object]] = []  # These writes are still to be made.
        # These are the user's values of the switches that we have changed.
        self.switches: dict[str, str] = {}
        self.old: str | None = None  # This is the same for the old set of switches.
        self.old_as_left: list[str | None] = []  # This holds one value, once that is known.
        self.had_xpu_tf32 = False  # Intel's GPUs have a switch that belongs to neither set.
        self.was_compiling = False

    def enter(self, device: str, call: FrameType | None = None) -> None:
        with self.lock:
            self.calls.append(call or sys._getframe(1))
            self._write_pending()
            if device == "xpu" and getattr(torch.backends.mkldnn, "allow_tf32", None):
                self.had_xpu_tf32, torch.backends.mkldnn.allow_tf32 = True, False  # type: ignore[assignment]
            library = "cuda" if device == "cuda" else "mkldnn"
            if not (SWITCHES.is_available() and HAS_SWITCHES):
                self._turn_off_old()
            elif read_switch(library, "matmul") not in _FULL:
                self.old_as_left, self.was_compiling = [], bool(_compiles_elsewhere())
                # The CPU's switch goes first, since that may make the old set readable again.
                self._turn_off("mkldnn")
                # CUDA's switch has to agree with the old set, or its products raise.
                if library == "cuda":
                    self.switches["cuda"] = self._own_value("cuda")
                    self._turn_off_old()
                    write_switch("cuda", "matmul", "ieee")
                self.old_as_left = [_old_setting()]

    def _own_value(self, library: str) -> str:
        """What the library's switch for products was set to. Reading it gives what it inherits."""
        if read_switch(library, "matmul") != read_switch(library, "all"):
            return read_switch(library, "matmul")
        for parent in ("generic", library):
            self.pending.append(partial(write_switch, parent, "all", read_switch(parent, "all")))
            write_switch(parent, "all", "none")
        own = read_switch(library, "matmul")
        self._write_pending()
        return own

    def _turn_off(self, library: str) -> None:
        if library not in self.switches or read_switch(library, "matmul") != "ieee":
            self.switches[library] = self._own_value(library)
            write_switch(library, "matmul", "ieee")

    def _turn_off_old(self) -> None:
        if (setting := _old_setting()) not in (None, "highest"):
            self.old, self.was_compiling = setting, bool(_compiles_elsewhere())
            torch.set_float32_matmul_precision("highest")

    def leave(self, call: FrameType | None = None) -> None:
        with self.lock:
            with suppress(ValueError):
                self.calls.remove(call or sys._getframe(1))
            if self.switches or self.old or self.had_xpu_tf32:
                self._restore_if_unused()

    def _restore_if_unused(self) -> None:
        if self.calls:
            tops = sys._current_frames().values()
            running = {frame for top in tops for frame, _ in traceback.walk_stack(top)}
            self.calls = [call for call in self.calls if call in running]
        if self.calls:
            return
        is_cuda_changed = "cuda" in self.switches or self.old
        if is_cuda_changed and not self.was_compiling and (lock := _compiles_elsewhere()):
            # That thread has noted our value of CUDA's switch, and will write it when it is done.
            threading.Thread(target=self._restore_after, args=(lock,), daemon=True).start()
            return
        writes = self._restoring_writes()
        self.pending, self.switches, self.old, self.had_xpu_tf32 = writes, {}, None, False
        self._write_pending()

    def _restore_after(self, compile_lock: Any) -> None:
        with compile_lock, self.lock:
            self._restore_if_unused()

    def _restoring_writes(self) -> list[Callable[[], object]]:
        """What the user has set in the meantime, from another thread, stays."""
        writes = self.pending.copy()
        if self.had_xpu_tf32:
            writes.append(partial(setattr, torch.backends.mkldnn, "allow_tf32", True))
        as_left = self.old_as_left if self.switches else ["highest"]
        if as_left and _old_setting() not in (None, *as_left):
            return writes
        if self.old:
            writes.append(partial(torch.set_float32_matmul_precision, self.old))
        for library, own in self.switches.items():
            now = read_switch(library, "matmul")
            is_ours = now == "ieee" or not as_left
            writes.append(partial(write_switch, library, "matmul", own if is_ours else now))
        return writes

    def _write_pending(self) -> None:
        while self.pending:
            self.pending[0]()
            del self.pending[0]


full_products = FullProducts()


class full_precision_on:
    """A context in which products on this device have the precision of their operands."""

    def __init__(self, device: torch.device) -> None:
        self.kind = kind = device.type
        is_cast = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
        self.no_autocast = torch.autocast(kind, enabled=False) if is_cast else nullcontext()

    def __enter__(self) -> None:
        if self.kind == "cuda" and torch.cuda.is_initialized():
            # A new thread of autograd has no CUDA context, and cuBLAS warns if it is first to ask.
            torch.cuda.set_device(torch.cuda.current_device())
        full_products.enter(self.kind, sys._getframe(1))
        self.no_autocast.__enter__()

    def __exit__(self, *error: Any) -> None:
        self.no_autocast.__exit__(*error)
        full_products.leave(sys._getframe(1))


def full_precision(kernel: Callable[P, R]) -> Callable[P, R]:
    """Runs `kernel` under `full_precision_on` the device of its first tensor."""

    @wraps(kernel)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> R:
        with full_precision_on(next(arg for arg in args if isinstance(arg, torch.Tensor)).device):
            return kernel(*args, **kwargs)

    return guarded
