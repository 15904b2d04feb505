"""Counts what a GPU would pay for: operations that move data, and waits."""

from contextlib import contextmanager
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torch_skewexp._torch import private

READS = ("_local_scalar_dense", "nonzero", "equal", "masked_select", "_unique2", "unique_dim")
CHECKED = ("_linalg_eigh", "_linalg_svd", "_linalg_check_errors")  # they read a status
FREE = ("empty", "new_empty", "empty_like", "_unsafe_view", "_local_scalar_dense")


class Counter(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.operations, self.waits, self.largest = [], 0, 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        indices = args[1] if name in ("index", "index_put_") else ()
        self.waits += name in READS + CHECKED
        self.waits += any(index is not None and index.dtype == torch.bool for index in indices)
        if not function.is_view and name not in FREE:
            self.operations.append(name)
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and not function.is_view:
            self.largest = max(self.largest, result.numel())
        return result


@contextmanager
def counting():
    """The package does not see this mode, and so runs as it does in plain eager code."""
    counter, tolist = Counter(), torch.Tensor.tolist

    def counted(tensor):
        counter.waits += 1
        return tolist(tensor)

    hidden = mock.patch.object(private, "_dispatch_modes", lambda: 0)
    with hidden, mock.patch.object(torch.Tensor, "tolist", counted), counter:
        yield counter
