"""Which modules and tensors the layers accept. Each refusal names its cause and a remedy."""

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from .._compat.callers import other_holder
from .._compat.modules import children, own_tensors
from .._compat.offloading import is_offloaded
from .._compat.sharding import is_sharded
from .._functions.checks import FULL
from .._math.matrices import HALF

_QUANTIZERS = ("bitsandbytes.", "hqq.", "optimum.quanto.", "torchao.", "torch.ao.nn.quantized.")
# The tensors that assigning and rebasing write.
_WRITTEN = (
    "original",
    "original0",
    "original1",
    "generator",
    "base",
    "reflectors",
    "taus",
    "signs",
)


def stalls(dtype: torch.dtype) -> str:
    return f"a generator in {dtype} rounds small steps away, so its training stalls"


def check_finite(weight: Tensor) -> None:
    if not weight.is_meta and not weight.isfinite().all():
        raise ValueError("the weight holds NaN or inf: give it finite values first")


def check_not_tied(module: nn.Module, name: str) -> None:
    """The tensor becomes the generator, so that an optimizer which holds it goes on working."""
    if other := other_holder(module, name):
        raise ValueError(
            f"{type(module).__name__}.{name} is tied to {other}, which would be overwritten: untie "
            f"it first, with layer.{name} = nn.Parameter(layer.{name}.detach().clone())"
        )


def check_module(module: object) -> None:
    if not isinstance(module, nn.Module):
        raise TypeError(f"expected an nn.Module, not {type(module).__name__}")


def check_not_quantized(module: nn.Module, name: str) -> None:
    """Goes by type too, since bitsandbytes holds floats until the layer moves to a device."""
    weight = dict(module.named_parameters(recurse=False)).get(name)
    kinds = *type(module).__mro__, *type(weight).__mro__
    one_byte = weight is not None and weight.itemsize == 1 and weight.dtype != torch.bool
    if one_byte or any(f"{kind.__module__}.".startswith(_QUANTIZERS) for kind in kinds):
        raise TypeError(
            f"{type(module).__name__}.{name} is quantized, so it cannot be rotated: use PEFT with "
            "torch_skewexp.peft.ExpOFTConfig, which rotates the layer's inputs"
        )


def plain_weight(module: nn.Module, name: str) -> Tensor:
    """The tensor to be parametrized, or an error that says why it cannot be."""
    check_module(module)
    check_not_quantized(module, name)
    label = f"{type(module).__name__}.{name}"
    if parametrize.is_parametrized(module, name):
        raise ValueError(
            f"{label} is already parametrized: call torch_skewexp.merge first, or "
            "remove_parametrizations if the parametrization is not ours"
        )
    tensors = dict(module.named_parameters(recurse=False, remove_duplicate=False))
    tensors |= dict(module.named_buffers(recurse=False))  # type: ignore[arg-type]
    if name not in tensors:
        known = f"choose one of {', '.join(tensors)}" if tensors else "pass the layer that holds it"
        raise ValueError(f"{type(module).__name__} has no parameter or buffer {name!r}: {known}")
    weight = tensors[name]
    if is_offloaded(module):
        raise ValueError(f"{label} is offloaded: parametrize the model first, and offload it then")
    if nn.parameter.is_lazy(weight):
        raise ValueError(f"{label} has no shape yet: run one forward pass first")
    if is_sharded(weight):
        raise ValueError(f"{label} is already sharded: parametrize it before fully_shard")
    if weight.dtype not in (*FULL, *HALF):
        raise TypeError(f"{label} has dtype {weight.dtype}: convert it to a floating-point one")
    if weight.dim() < 2 or weight.numel() == 0:
        raise ValueError(
            f"{label} has shape {tuple(weight.shape)}: choose a matrix, or a batch of matrices"
        )
    return weight


def check_writable(parametrized: nn.Module, action: str) -> None:
    """Refuses a weight that is computed from a tensor which would not keep what we write to it."""
    for module in (parametrized, *children(parametrized)["0"].modules()):
        if is_offloaded(module):
            raise ValueError(
                f"an offloaded weight cannot be {action}: do that first, and offload the model then"
            )
        registered = {name for table in own_tensors(module) for name in table}
        for name in _WRITTEN:
            if name not in registered and hasattr(module, name):
                raise ValueError(
                    f"this weight cannot be {action}, since its {name!r} is itself computed: "
                    "make that permanent first, with prune.remove or remove_parametrizations"
                )


def check_assignment(value: Tensor, like: Tensor, dtype: torch.dtype) -> None:
    if not isinstance(value, Tensor) or value.dtype not in (dtype, like.dtype):
        found = value.dtype if isinstance(value, Tensor) else type(value).__name__
        raise TypeError(f"the new weight must be a tensor of dtype {dtype}, not {found}")
    if value.shape != like.shape or value.device != like.device:
        raise ValueError(
            f"the new weight must have shape {tuple(like.shape)} on {like.device}, not "
            f"{tuple(value.shape)} on {value.device}"
        )


CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)
TRANSPOSED = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)


def is_conv1d(kind: type) -> bool:
    """Whether this is the Conv1D of transformers: a Linear that stores its weight transposed."""
    return any(
        k.__name__ == "Conv1D" and k.__module__.startswith("transformers.") for k in kind.__mro__
    )


def gates_of(module: nn.Module, name: str) -> int | None:
    """How many gates are stacked in this weight of an LSTM or a GRU."""
    if not name.startswith(("weight_ih", "weight_hh")):
        return None
    gates = {(nn.LSTM, nn.LSTMCell): 4, (nn.GRU, nn.GRUCell): 3}
    return next((count for kinds, count in gates.items() if isinstance(module, kinds)), None)
