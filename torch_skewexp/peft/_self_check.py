"""Accepts a release of PEFT by what it does with our classes.

We override methods of PEFT's. A release that stopped calling one of them would compute the Cayley
map in silence. So on a release that we have not tested, a tiny layer of each kind is adapted once,
and its outputs are compared with those of a weight that `torch.matrix_exp` has rotated.
"""

import copy
import warnings
from typing import Any

import peft
import torch
from torch import Tensor, nn

from .._backends.policy import use_backend
from . import _names
from ._format import ExpOFTConfig
from ._model import register, unregister

_BLOCK = 3


def _samples() -> dict[str, tuple[nn.Module, Tensor]]:
    """A layer of each kind with two blocks, and an input for it."""
    from transformers.pytorch_utils import Conv1D

    return {
        "Linear": (nn.Linear(6, 2), torch.randn(2, 6)),
        "Conv2d": (nn.Conv2d(3, 2, (1, 2)), torch.randn(1, 3, 2, 2)),
        "Embedding": (nn.Embedding(2, 6), torch.arange(2)),
        "Conv1D": (Conv1D(2, 6), torch.randn(2, 6)),
    }


def _rotated(kind: str, layer: nn.Module, packed: Tensor) -> nn.Module:
    """A copy of the layer, with the rotation that these generators stand for in its weight."""
    upper = packed.new_zeros(len(packed), _BLOCK, _BLOCK)
    rows, columns = torch.triu_indices(_BLOCK, _BLOCK, 1)
    upper[:, rows, columns] = packed
    R = torch.block_diag(*torch.matrix_exp(2 * (upper - upper.mT)))
    layer = copy.deepcopy(layer)
    W = layer.get_parameter("weight")
    if kind == "Conv1D":
        W.copy_(R @ W)
    else:
        W.copy_((W.flatten(1) @ (R if kind == "Embedding" else R.T)).view_as(W))
    return layer


def _adapted(layer: nn.Module, beside: Any = None) -> Any:
    """A copy of the layer with our adapter, which may come after one of another configuration."""
    options: dict[str, Any] = {"oft_block_size": _BLOCK, "target_modules": ["0"]}
    model = nn.Sequential(copy.deepcopy(layer))
    if beside is not None:
        peft.inject_adapter_in_model(beside(**options), model, "other")
    return peft.get_peft_model(model, ExpOFTConfig(**options)).eval()


def _outputs(kind: str, layer: nn.Module, x: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
    """The right output of an adapted layer, and the output that each of PEFT's routes gives."""
    model = _adapted(layer)
    (packed,) = (parameter for parameter in model.parameters() if parameter.requires_grad)
    packed.uniform_(0.3, 0.6)
    expected, found = _rotated(kind, layer, packed)(x), {"the forward pass": model(x)}
    state = peft.get_peft_model_state_dict(model)
    others = {"saving and loading": None, "adding a second adapter": ExpOFTConfig}
    if kind != "Conv1D":
        others["adding an adapter beside PEFT's own"] = _names.OFTConfig
    for route, beside in others.items():
        loaded = _adapted(layer, beside)
        peft.set_peft_model_state_dict(loaded, state)
        loaded.set_adapter("default")
        found[route] = loaded(x)
    for route, safe in (("merging", False), ("safe merging", True)):
        found[route] = copy.deepcopy(model).merge_and_unload(safe_merge=safe)(x)
    model.merge_adapter()
    model.unmerge_adapter()
    return expected, found | {"unmerging": model(x)}


def find_fault() -> str | None:
    """What this PEFT gets wrong. It leaves the caller's random numbers as they were."""
    with (
        torch.random.fork_rng(devices=[]),
        torch.device("cpu"),
        torch.inference_mode(False),
        torch.no_grad(),
        torch.autocast("cpu", enabled=False),
        use_backend("auto"),
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore")
        torch.default_generator.manual_seed(0)
        for kind, (layer, x) in _samples().items():
            x = x.double() if x.is_floating_point() else x
            try:
                expected, found = _outputs(kind, layer.double(), x)
            except Exception as error:
                return f"adapting a {kind} raises {error!r}"
            for route, output in found.items():
                if not torch.allclose(output, expected, rtol=0, atol=1e-5):
                    return f"{route} does not give a {kind} the exponential"
    return None


def register_if_it_works() -> None:
    register()
    if peft.__version__ not in _names.TESTED and (fault := find_fault()):
        unregister()
        raise ImportError(
            f"torch_skewexp.peft cannot work with PEFT {peft.__version__}, in which {fault}: "
            f"{_names.REMEDY}"
        )
