"""What nn.RNN, nn.LSTM and nn.GRU do differently while one of their weights is ours.

PyTorch keeps a recurrent module's weights in a list between calls. Computed weights would there be
shared by threads, and would hold on to their graph. So here the list is made whenever it is read.
"""

import itertools
from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..._compat.host_sync import capturing
from ..._compat.modules import LIST_WEIGHTS, RELIST_WEIGHTS, WEIGHT_LIST, WEIGHT_NAMES
from ..._compat.tracing import is_traced
from .._shortcuts.forward import once_per_call
from .._shortcuts.reading import is_computed_once


def _weight_list(rnn: Any) -> list[Tensor | None]:
    return [getattr(rnn, name, None) for name in getattr(rnn, WEIGHT_NAMES)]


def _do_nothing(*_: object) -> None:
    pass


def _pack_for_cudnn(_: object, rnn: Any) -> None:
    """cuDNN's packed weights last only as long as the computed ones are kept.

    Packing moves the module's other parameters. A CUDA graph records their addresses, so from the
    first capture on they must stay where they are, in the calls between its replays too.
    """
    # All the parameters are on one device, so it is enough to ask about the first.
    if any(map(capturing, itertools.islice(rnn.parameters(), 1))):
        rnn._is_in_cuda_graph = True
    if getattr(rnn, "_is_in_cuda_graph", False):
        return
    # Under a transform the weights have no memory of their own that could be packed.
    is_kept = any(map(is_computed_once, rnn.parametrizations.values()))
    if is_kept and not is_traced(list(rnn.parameters())):
        rnn.flatten_parameters()


def _restore(method: Callable[..., None], rnn: Any, state: dict[str, Any]) -> None:
    """A copy is made with no names in its list, so that making it computes no weight."""
    method(rnn, state | {WEIGHT_NAMES: []})
    setattr(rnn, WEIGHT_NAMES, state[WEIGHT_NAMES])


MEMBERS = {
    "flatten_parameters": once_per_call,
    "__setstate__": _restore,
    WEIGHT_LIST: property(_weight_list, _do_nothing),
    LIST_WEIGHTS: _do_nothing,
    RELIST_WEIGHTS: _pack_for_cudnn,
}
