"""Counts what a GPU would pay for: operations that move data, and host syncs."""

from contextlib import contextmanager
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torch_skewexp._compat import tracing

READS = ("_local_scalar_dense", "nonzero", "equal", "masked_select", "_unique2", "unique_dim")
CHECKED = ("_linalg_eigh", "_linalg_svd", "_linalg_check_errors")  # they read a status
FREE = ("empty", "new_empty", "empty_like", "_unsafe_view", "_local_scalar_dense")


class Counter(TorchDispatchMode):
    def __init__(self, on_host):
        super().__init__()
        self.on_host = set(on_host)
        self.operations, self.host_syncs, self.transfers, self.largest = [], 0, 0, 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        indices = args[1] if name in ("index", "index_put_") else ()
        self.host_syncs += name in READS + CHECKED and args[0] not in self.on_host
        self.host_syncs += any(index is not None and index.dtype == torch.bool for index in indices)
        if not function.is_view and name not in FREE:
            self.operations.append(name)
        result = function(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and not function.is_view:
            self.largest = max(self.largest, result.numel())
        self.transfers += name == "_to_copy" and result.device != args[0].device
        return result


@contextmanager
def counting(on_host=()):
    """The package does not see this mode, and so runs as it does in plain eager code.

    Reading a tensor of `on_host` is free, since it would be on the host beside a GPU too.
    """
    counter, tolist = Counter(on_host), torch.Tensor.tolist

    def counted(tensor):
        counter.host_syncs += 1
        return tolist(tensor)

    hidden = mock.patch.object(tracing, "_dispatch_modes", lambda: 0)
    with hidden, mock.patch.object(torch.Tensor, "tolist", counted), counter:
        yield counter


def saved_by(call):
    """The bytes of each storage that a call saves for its backward pass, by address."""
    saved = []
    with torch.autograd.graph.saved_tensors_hooks(lambda x: saved.append(x) or x, lambda x: x):
        call()
    return {x.untyped_storage().data_ptr(): x.untyped_storage().nbytes() for x in saved}
