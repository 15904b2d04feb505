"""Keeps autocast, TF32 and bfloat16 products out of the kernels that are written in PyTorch.

Note [Precision switches]
PyTorch's switches belong to the process. So the first of our calls to enter turns them off, and the
last to leave puts them back. Ctrl-C may stop any line, so a switch is recorded before it is
written, and the record is kept until all are back. The next call then finishes the job.

There are two sets of switches: the old one of `set_float32_matmul_precision`, and a tree in which a
switch that is "none" follows its parent. Reading the old one raises while the two disagree.
"""

import functools
import re
import sys
import threading
import traceback
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from types import FrameType
from typing import Any, ParamSpec, TypeVar

import torch

from . import REQUIRED
from .tracing import run_when_traced

P = ParamSpec("P")
R = TypeVar("R")

# A switch of the tree is named by a library and an operation. Intel's GPUs have one of their own.
CPU, CUDA, OLD, XPU = "mkldnn.matmul", "cuda.matmul", "old", "xpu"
_read_tree = REQUIRED.find("torch._C:_get_fp32_precision_getter")
_write_tree = REQUIRED.find("torch._C:_set_fp32_precision_setter")
_has_bfloat16_instructions = REQUIRED.find("torch.cpu:_is_avx512_bf16_supported")


def read_switch(switch: str) -> Any:
    if switch == XPU:
        return torch.backends.mkldnn.allow_tf32
    if switch != OLD:
        return _read_tree(*switch.split("."))
    with suppress(RuntimeError):
        return torch.get_float32_matmul_precision()
    return None


def write_switch(switch: str, value: Any) -> None:
    if switch == XPU:
        torch.backends.mkldnn.allow_tf32 = value
    elif switch == OLD:
        torch.set_float32_matmul_precision(value)  # This writes the tree's CPU and CUDA too.
    else:
        _write_tree(*switch.split("."), value)


def _is_reduced(device: str) -> bool:
    if device == "xpu" and read_switch(XPU):
        return True
    return read_switch(CUDA if device == "cuda" else CPU) not in ("ieee", "none")


@functools.cache
def _is_fast_in_bfloat16(device: str) -> bool:
    if device.startswith("cuda"):
        return torch.cuda.get_device_capability(device) >= (8, 0)
    return device == "cpu" and _has_bfloat16_instructions()


@run_when_traced
def allowed_precision(device: str, is_half: bool) -> str:
    """The roughest products that the user accepts and that are faster: "bf16", "tf32" or "ieee".

    PyTorch's "medium" allows bfloat16 on any device, though it sets only the CPU's switch to that.
    """
    is_tf32 = device.startswith("cuda") and read_switch(CUDA) == "tf32"
    is_medium = read_switch(CPU) == "bf16" if device == "cpu" else read_switch(OLD) == "medium"
    if (is_half or is_medium) and _is_fast_in_bfloat16(device):
        return "bf16"
    return "tf32" if is_tf32 else "ieee"


def _compiles_elsewhere() -> Any:
    """The lock of `torch.compile`, if another thread holds it."""
    lock = getattr(sys.modules.get("torch._dynamo.convert_frame"), "compile_lock", None)
    # Trying to take the lock would tell too, but Ctrl-C could then leave it taken.
    found = re.match(r"<locked .*owner=(\d+)", repr(lock))
    return lock if found and int(found[1]) != threading.get_ident() else None


class _Switches:
    """See Note [Precision switches]. The caller holds the lock."""

    def __init__(self) -> None:
        self.users: dict[str, Any] = {}  # These are the user's values of what we have written.
        # These are the values that we left. It is empty while we are writing.
        self.ours: dict[str, Any] = {}
        self.was_compiling = False

    def turn_off(self, device: str) -> None:
        self._start_writing()
        self.was_compiling = bool(_compiles_elsewhere())
        if device == "xpu" and read_switch(XPU):
            self._change(XPU, False)
        # The CPU's switch goes first, since that may make the old one readable again.
        self._record_own_value(CPU)
        write_switch(CPU, "ieee")
        if device == "cuda":  # This switch has to agree with the old one, or products raise.
            self._record_own_value(CUDA)
            self.users.setdefault(OLD, read_switch(OLD) or "highest")
            write_switch(OLD, "highest")
        self.ours = {switch: read_switch(switch) for switch in (OLD, *self.users)}

    def _change(self, switch: str, value: Any) -> None:
        self.users.setdefault(switch, read_switch(switch))
        write_switch(switch, value)

    def _record_own_value(self, switch: str) -> None:
        """Reading a switch gives what it inherits, so its parents are cleared for that moment."""
        parents = "generic.all", switch.replace("matmul", "all")
        if read_switch(switch) != read_switch(parents[1]):
            self.users.setdefault(switch, read_switch(switch))
            return
        for parent in parents:
            self._change(parent, "none")
        self.users.setdefault(switch, read_switch(switch))
        for parent in parents:
            write_switch(parent, self.users[parent])
            del self.users[parent]

    def _start_writing(self) -> None:
        """What the user has set in the meantime, from another thread, stays."""
        now = {switch: read_switch(switch) for switch in self.ours}
        changed = {switch: value for switch, value in now.items() if value != self.ours[switch]}
        if changed.pop(OLD, None):  # Writing the old switch has set all but Intel's.
            changed |= {switch: now[switch] for switch in self.users if switch != XPU}
        self.users, self.ours = self.users | changed, {}

    def put_back(self) -> None:
        self._start_writing()
        for switch in sorted(self.users, key=lambda switch: switch != OLD):
            write_switch(switch, self.users[switch])
        self.users = {}


_switches, _lock = _Switches(), threading.Lock()
_calls: list[FrameType] = []  # These are the frames of our calls that need full precision.


def _put_back_if_unused(compile_lock: Any = None) -> None:
    with compile_lock or nullcontext(), _lock:
        if _calls:  # A call that Ctrl-C has stopped is on no thread's stack.
            tops = sys._current_frames().values()
            running = {frame for top in tops for frame, _ in traceback.walk_stack(top)}
            _calls[:] = [call for call in _calls if call in running]
        if _calls:
            return
        lock = CUDA in _switches.users and not _switches.was_compiling and _compiles_elsewhere()
        if lock:  # That thread has noted our value of CUDA's switch, and will write it when done.
            threading.Thread(target=_put_back_if_unused, args=(lock,), daemon=True).start()
        else:
            _switches.put_back()


def without_autocast(device: str) -> AbstractContextManager[object]:
    is_cast = torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)
    return torch.autocast(device, enabled=False) if is_cast else nullcontext()


class full_precision_on:
    """A context in which products on this device have the precision of their operands."""

    def __init__(self, device: torch.device) -> None:
        self.kind, self.no_autocast = device.type, without_autocast(device.type)

    def __enter__(self) -> None:
        if self.kind == "cuda" and torch.cuda.is_initialized():
            # A new thread of autograd has no CUDA context, and cuBLAS warns if it is first to ask.
            torch.cuda.set_device(torch.cuda.current_device())
        with _lock:
            _calls.append(sys._getframe(1))
            if _switches.users and not _switches.ours:  # Ctrl-C has stopped a call in mid-write.
                _switches.put_back()
            if _is_reduced(self.kind):
                _switches.turn_off(self.kind)
        self.no_autocast.__enter__()

    def __exit__(self, *error: Any) -> None:
        self.no_autocast.__exit__(*error)
        with _lock, suppress(ValueError):
            _calls.remove(sys._getframe(1))
        if _switches.users:
            _put_back_if_unused()


def full_precision(kernel: Callable[P, R]) -> Callable[P, R]:
    """Runs `kernel` under `full_precision_on` the device of its first tensor."""

    @functools.wraps(kernel)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> R:
        with full_precision_on(next(arg for arg in args if isinstance(arg, torch.Tensor)).device):
            return kernel(*args, **kwargs)

    return guarded
