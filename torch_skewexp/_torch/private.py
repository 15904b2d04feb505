"""Every private name of PyTorch that the package uses. The tests guard each one.

All are looked up on import, so that a release which lacks one gets a clear error, and at once.
"""

import pkgutil
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.nn.parallel import DistributedDataParallel
from torch.nn.utils import parametrize

F = TypeVar("F", bound=Callable[..., Any])

NAMES: list[str] = []


def _find(name: str) -> Any:
    NAMES.append(name)
    try:
        return pkgutil.resolve_name(name)
    except (AttributeError, ImportError) as error:
        if torch.__version__ < "2.6":
            remedy = "too old for torch_skewexp: upgrade it to 2.6 or later"
        else:
            remedy = "too new for this release of torch_skewexp: upgrade torch_skewexp"
        missing = name.replace(":", ".")
        raise ImportError(
            f"PyTorch {torch.__version__} has no {missing}. It is {remedy}"
        ) from error


def _attribute(name: str) -> str:
    """The last part of the name of something that is reached through a module or an instance."""
    _find(name)
    return name.replace(":", ".").rpartition(".")[2]


# The library through which PyTorch's C symbols are found. Windows does not search its dependencies.
RUNTIME = (
    str(Path(torch.__file__).parent / "lib" / "torch_cpu.dll")
    if sys.platform == "win32"
    else torch._C.__file__
)

# The methods behind loading, and a recurrent module's list of its weights.
LOAD_STATE = _attribute("torch.nn:Module._load_from_state_dict")
LIST_WEIGHTS = _attribute("torch.nn:RNNBase._init_flat_weights")
RELIST_WEIGHTS = _attribute("torch.nn:RNNBase._update_flat_weights")
WEIGHT_LIST, WEIGHT_NAMES = "_flat_weights", "_flat_weights_names"

# The precision switches of 2.9 and later, by library and operation.
HAS_SWITCHES = torch.__version__ >= "2.9"
if HAS_SWITCHES:
    read_switch: Callable[[str, str], str] = _find("torch._C:_get_fp32_precision_getter")
    write_switch: Callable[[str, str, str], None] = _find("torch._C:_set_fp32_precision_setter")

_ORDINARY = (Tensor, nn.Parameter)
_transforms_active = _find("torch._C:_are_functorch_transforms_active")
_transform_level = _find("torch._C:_functorch.maybe_current_level")
_is_batched = _find("torch._C:_functorch.is_batchedtensor")
_is_wrapped = _find("torch._C:_functorch.is_functorch_wrapped_tensor")
_function_mode_count = _find("torch._C:_len_torch_function_stack")
_function_mode_at = _find("torch._C:_get_function_stack_at")
_DeviceContext = _find("torch.utils._device:DeviceContext")
_GLOBAL_HOOKS = [
    _find(f"torch.nn.modules.module:_global_{kind}_hooks")
    for kind in ("forward", "forward_pre", "backward", "backward_pre")
]
_unwrapped = _find("torch._C:_functorch.get_unwrapped")
_dispatch_modes = _find("torch._C:_len_torch_dispatch_stack")
_jit_tracing = _find("torch._C:_is_tracing")
_has_storage = _find("torch._C:_has_storage")
_is_zero_tensor = _find("torch:Tensor._is_zerotensor")
_forward_mode_is_on = _find("torch._C:_is_fwd_grad_enabled")
_forward_mode = _find("torch.autograd.forward_ad:_set_fwd_grad_enabled")
_below_autograd = _find("torch._C:_AutoDispatchBelowAutograd")
_exclusion = _find("torch._C:_SetExcludeDispatchKeyGuard")
_CONJUGATE = _find("torch._C:DispatchKey.Conjugate")
_NEGATIVE = _find("torch._C:DispatchKey.Negative")
_SingleLevelFunction = _find("torch.autograd.function:_SingleLevelFunction")
_compiled_autograd_key = _find("torch.autograd:Function._compiled_autograd_key")
_single_level = _find("torch._functorch.utils:enable_single_level_autograd_function")
_backward_pass = _find("torch._C:_current_graph_task_id")
_top_hooks = None
if torch.__version__ >= "2.8":
    _top_hooks = _find("torch._C:_autograd._top_saved_tensors_default_hooks")
_active_ddp = _find("torch.nn.parallel:DistributedDataParallel._get_active_ddp_module")
_sync_buffers = _find("torch.nn.parallel:DistributedDataParallel._sync_buffers")
_DDP_MOVES_VERSIONS = "_unsafe_preserve_version_counter" not in _sync_buffers.__code__.co_names

# These are overridden, or change as the program runs, so they are read where they are used.
_find("torch.nn:Module._apply")
_find("torch:Tensor._version")
_find("torch:Tensor._backward_hooks")
_find("torch:Tensor._post_accumulate_grad_hooks")
_find("torch.autograd.forward_ad:_current_level")
_find("torch.nn.utils.parametrize:_cache")
_find("torch.nn.utils.parametrize:_cache_enabled")


def unobserved(tensors: Sequence[Tensor]) -> bool:
    """Whether these hold data, and no transform, mode or tracer needs to see what uses them."""
    if _transforms_active() or forward_ad._current_level >= 0:
        return False
    if _dispatch_modes() or _jit_tracing():
        return False
    for tensor in tensors:
        if type(tensor) not in _ORDINARY or tensor.is_meta or not _has_storage(tensor):
            return False
        # A zero tensor, such as the gradient of sgn, has a null pointer for its storage.
        if _is_zero_tensor(tensor):
            return False
    return True


def watched(tensors: Sequence[Tensor]) -> bool:
    """The opposite of `unobserved`, in a form that the compiler can trace."""
    return torch.compiler.is_dynamo_compiling() or not unobserved(tensors)


def surely(condition: bool) -> bool:
    """Whether a condition on sizes holds, and is not symbolic: it adds no guard to a graph."""
    return condition is True


def carries_derivative(tensor: Tensor) -> bool:
    """Whether either mode of autograd follows this tensor. A batch of `vmap` hides that."""
    if not torch.compiler.is_dynamo_compiling():
        while _is_batched(tensor):
            tensor = _unwrapped(tensor)
        if forward_ad.unpack_dual(tensor).tangent is not None:
            return True
    return tensor.requires_grad and torch.is_grad_enabled()


def unwrapped(tensor: Tensor) -> Tensor:
    """The tensor beneath all the transforms of `torch.func`."""
    while _is_wrapped(tensor):
        tensor = _unwrapped(tensor)
    return tensor


def has_function_mode() -> bool:
    """Whether a `TorchFunctionMode` is on, other than a default device or the compiler's own."""
    count = _function_mode_count()
    if count == 0 or torch.compiler.is_compiling():
        return False
    return any(type(_function_mode_at(place)) is not _DeviceContext for place in range(count))


def has_gradient_hooks(tensor: Tensor) -> bool:
    return bool(tensor._backward_hooks or tensor._post_accumulate_grad_hooks)


def without_compiled_autograd() -> AbstractContextManager[object]:
    """For a backward pass inside another. PyTorch 2.6 cannot compile one inside a compiled one."""
    compiled = sys.modules.get("torch._dynamo.compiled_autograd")
    if not getattr(compiled, "compiled_autograd_enabled", False):
        return nullcontext()
    return getattr(compiled, "_disable", nullcontext)()


def node(name: str, **methods: Callable[..., Any]) -> Callable[..., Any]:
    """The `apply` of an autograd.Function that has these methods, and leaves torch.func alone."""
    methods["_compiled_autograd_key"] = _compiled_autograd_key
    body = {key: staticmethod(method) for key, method in methods.items()}
    return type(name, (_SingleLevelFunction,), body).apply  # type: ignore[attr-defined]


def autograd_kernel(apply: Callable[..., Any]) -> Callable[..., Any]:
    """Lets the dispatcher call a node once for each level of torch.func, as it does a built-in's.

    The node's forward gets one more argument: a context in which to call the operator again. That
    call skips this level, and gives the outer ones back the modes which the node has turned off.
    """

    def kernel(*args: Any) -> Any:
        modes = torch.is_grad_enabled(), _forward_mode_is_on()
        with _single_level():
            return apply(*args, _next_level(*modes))

    return kernel


@contextmanager
def _next_level(backward: bool, forward: bool) -> Iterator[None]:
    with torch.set_grad_enabled(backward), _forward_mode(forward), _below_autograd():
        yield


def lazy_conjugation() -> Any:
    """A context in which `.mH` means what it says. Beneath a dispatch mode it only transposes."""
    return _exclusion(_CONJUGATE, False)


def lazy_negation() -> Any:
    """The same for the imaginary part of a conjugate, which is negated lazily."""
    return _exclusion(_NEGATIVE, False)


@contextmanager
def primals(saved: Sequence[Tensor]) -> Iterator[list[Tensor]]:
    """The saved tensors of a `jvp`, in a context where an outer forward mode still sees it.

    PyTorch turns forward mode off inside `jvp`, which makes jacfwd(jacfwd(f)) zero. The level is
    explicit because the default one recurses under torch.compile.
    """
    with _forward_mode(True):
        yield [forward_ad.unpack_dual(tensor, level=0).primal for tensor in saved]


def run_when_traced(function: F) -> F:
    """As `torch.compiler.assume_constant_result`, which would import the whole compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def version(tensor: Tensor) -> int | None:
    """A count of the writes to a tensor. One that was made under `inference_mode` keeps none."""
    return None if tensor.is_inference() else tensor._version


def writes_by_ddp() -> int:
    """How far DistributedDataParallel has just moved the version of each buffer."""
    ddp: DistributedDataParallel | None = _active_ddp() if _DDP_MOVES_VERSIONS else None
    return int(ddp is not None and ddp.will_sync_module_buffers())


def parametrize_cache() -> dict[Any, Any] | None:
    """The cache of `parametrize.cached()`, while any thread is inside that context."""
    return parametrize._cache if parametrize._cache_enabled else None


def _saving_context() -> tuple[object, int]:
    """What tells apart code that activation checkpointing records, code that it reruns, and other.

    That is the hook on saved tensors, and the backward pass that is running.
    """
    if _top_hooks is not None:
        hooks = _top_hooks(True)
        return hooks and hooks[0], _backward_pass()
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks("only a probe"):
            return False, _backward_pass()
    except RuntimeError:
        return True, _backward_pass()


def has_saved_tensor_hooks() -> bool:
    return bool(_saving_context()[0])


def context() -> object:
    """Compares unequal across the border of a checkpointed region, a transform or a tracer."""
    watchers = _transform_level(), forward_ad._current_level, _dispatch_modes(), _jit_tracing()
    return _saving_context(), watchers


def own_tensors(module: nn.Module) -> tuple[dict[str, Any], dict[str, Any]]:
    """The tables of a module's own parameters and buffers."""
    return module._parameters, module._buffers


def tensors_named(module: nn.Module, names: Sequence[str]) -> list[Tensor]:
    """As `getattr`, which for parameters and buffers is slow."""
    if torch.compiler.is_dynamo_compiling():
        return [getattr(module, name) for name in names]
    own: dict[str, Any] = module._parameters or module._buffers
    return [own[name] if name in own else getattr(module, name) for name in names]


def is_hooked(module: nn.Module) -> bool:
    """Whether calling this module runs any hooks, or a `forward` that was patched in."""
    forward = module._forward_hooks or module._forward_pre_hooks or "forward" in module.__dict__
    backward = module._backward_hooks or module._backward_pre_hooks
    return bool(forward or backward or any(_GLOBAL_HOOKS))


def has_hooks_inside(module: nn.Module) -> bool:
    """As `is_hooked`, for the module or any of its descendants."""
    if is_hooked(module):
        return True
    return bool(module._modules) and any(map(is_hooked, descendants(module)))


def grandchild(module: nn.Module, child: str, name: str) -> Any:
    """The submodule `child.name`, or None. Every attribute of a parametrized layer asks for one."""
    found = module.__dict__.get("_modules", {}).get(child)
    return None if found is None else found._modules.get(name)


def children(module: nn.Module) -> dict[str, Any]:
    """The submodules by name, read with no call of `__getattr__`. None exist before `__init__`."""
    return module.__dict__.get("_modules", {})


def descendants(
    module: nn.Module, found: dict[nn.Module, None] | None = None
) -> dict[nn.Module, None]:
    """As `module.modules()`, which spends most of its time on names."""
    found = {} if found is None else found
    found[module] = None
    for child in module._modules.values():
        if child is not None and child not in found:
            descendants(child, found)
    return found


def runs_step_hooks(optimizer: object) -> bool:
    """Whether `Optimizer.__init__` has run for this optimizer, and wrapped its class's `step`."""
    step = getattr(type(optimizer), "step", None)
    return getattr(step, "hooked", False) and "_optimizer_step_post_hooks" in vars(optimizer)


class Convertible(nn.Module):
    """A module that has a say in what `.to()`, `to_empty` and the like make of its tensors."""

    def converted(self, tensor: Tensor, convert: Callable[[Tensor], Tensor]) -> Tensor:
        raise NotImplementedError

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        return super()._apply(lambda tensor: self.converted(tensor, fn), recurse)
