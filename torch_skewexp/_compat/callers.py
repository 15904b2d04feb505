"""Functions of PyTorch that would harm a weight of ours, and offer no hook but their frame."""

import gc
import sys
import traceback
from collections.abc import Iterator
from itertools import islice
from types import FrameType

import torch
from torch import nn
from torch.nn.utils import parametrize
from torch.optim.swa_utils import AveragedModel


def frames() -> Iterator[FrameType]:
    """The calls on this thread's stack, from the innermost outwards."""
    return (frame for frame, _ in traceback.walk_stack(sys._getframe(1)))


def _caller(function: object, depth: int | None = 3) -> FrameType | None:
    """The frame of `function`, if one of the last few calls came from it."""
    if torch.compiler.is_dynamo_compiling():
        return None
    recent = islice(frames(), 2, None if depth is None else 2 + depth)
    code = getattr(function, "__code__", None)
    return next((frame for frame in recent if frame.f_code is code), None)


def average_being_made() -> AveragedModel | None:
    """The `AveragedModel` that is copying its model now, if there is one."""
    frame = _caller(AveragedModel.__init__, None)
    return None if frame is None else frame.f_locals["self"]


def wants_the_parameter() -> bool:
    """Whether `get_parameter` is reading this weight, as it does when weights are tied again."""
    return _caller(nn.Module.get_parameter) is not None


def is_making_permanent() -> bool:
    """Whether `remove_parametrizations` is about to write a weight into its original tensor."""
    frame = _caller(parametrize.remove_parametrizations)
    return frame is not None and bool(frame.f_locals.get("leave_parametrized"))


def other_holder(owner: nn.Module, name: str) -> str | None:
    """The name of another attribute of any module that is the same tensor or submodule, or None.

    Nothing leads from a tensor to its modules. So if it has more references than a tensor that only
    one module holds, all modules in memory are searched.
    """
    alone = nn.Module()
    setattr(alone, name, nn.Parameter(torch.empty(0, device="cpu")))
    if sys.getrefcount(getattr(owner, name)) <= sys.getrefcount(getattr(alone, name)):
        return None
    if _search(owner, name) is None:
        return None
    gc.collect()  # What was found may be a module that has been deleted.
    return _search(owner, name)


def _search(owner: nn.Module, name: str) -> str | None:
    held, own = getattr(owner, name), None
    for module in (owner, *(one for one in gc.get_objects() if issubclass(type(one), nn.Module))):
        for kind in ("_parameters", "_buffers", "_modules"):
            table = object.__getattribute__(module, "__dict__").get(kind)
            for key, value in list(table.items()) if isinstance(table, dict) else ():
                if value is held and module is owner and key == name:
                    own = table
                elif value is held and not (table is own and key == name):
                    return f"{type(module).__name__}.{key}"
    return None
