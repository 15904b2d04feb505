"""The class of a module while one of its tensors is ours.

PyTorch makes a class for each parametrized module, with a property that closes over that module. A
deep copy shares the class, and with it the other's cached weights and their removal. Here a class
knows no instance. One serves all modules of a type, and looks each tensor up in the instance.
"""

import functools
from collections.abc import Callable
from typing import Any, NoReturn

from torch import Tensor, nn
from torch.nn.utils import parametrize

from ..._compat.callers import wants_the_parameter
from ..._compat.modules import (
    LIST_WEIGHTS,
    LOAD_STATE,
    SAVE_STATE,
    WEIGHT_LIST,
    WEIGHT_NAMES,
    children,
    grandchild,
)
from .._rotation import RotationAdapter
from .._shortcuts.forward import forward_shortcut
from .._shortcuts.reading import forget, read_weight, reading_as
from .._validation import CONVOLUTIONS
from . import recurrent
from .checkpoint import recorded_save, screened_load
from .parametrized_tensor import ParametrizedTensor, ParametrizedTensors, parametrized_tensors

Method = Callable[..., Any]

# These attributes are the sizes of a weight along these axes.
_SIZES = {"num_embeddings": 0, "embedding_dim": 1, "out_features": 0, "in_features": 1}


class _Shared(type):
    """Ignores PyTorch's adding and removing of properties, which is meant for one module only."""

    def __setattr__(cls, name: str, value: Any) -> None:
        if not (isinstance(value, property) and value.fget.__module__ == parametrize.__name__):
            super().__setattr__(name, value)

    def __delattr__(cls, name: str) -> None:
        if name in vars(cls):
            super().__delattr__(name)


def _getter(plain: type[nn.Module]) -> Method:
    """`__getattr__`, which every read of a weight or a bias goes through."""

    def get(module: nn.Module, name: str) -> Any:
        parametrized = grandchild(module, "parametrizations", name)
        if parametrized is None:
            return plain.__getattr__(module, name)
        if isinstance(children(parametrized)["0"], RotationAdapter) and wants_the_parameter():
            return parametrized.original
        return read_weight(module, parametrized)

    return get


def _check_size(module: nn.Module, name: str, size: int) -> None:
    """transformers writes a new table through `.data`, which is lost, and then sets its size."""
    parametrized = parametrized_tensors(module).get("weight")
    if parametrized is not None and parametrized.originals()[0].shape[_SIZES[name]] != size:
        raise TypeError(
            f"the weight is parametrized, so {name} cannot change: call torch_skewexp.merge first, "
            "or resize the layer before wrapping it"
        )


def _reset(method: Method, module: nn.Module, *args: Any, **kwargs: Any) -> None:
    """The module initializes tensors that stand in for its weights, and those are then assigned."""
    lists = parametrized_tensors(module).values()
    blanks = {parametrized: parametrized.blank_weight() for parametrized in lists}
    with reading_as(blanks):
        method(module, *args, **kwargs)
    for parametrized, initial in blanks.items():
        if not initial.is_meta:
            parametrized.reset(initial)


def _set(method: Method, module: nn.Module, name: str, value: Any) -> None:
    parametrized = grandchild(module, "parametrizations", name)
    if parametrized is None:
        if name in _SIZES and vars(module).get(name, value) != value:
            _check_size(module, name, value)
        is_recurrent = isinstance(module, nn.RNNBase)
        if is_recurrent and name in vars(module).get(WEIGHT_NAMES, ()):
            # RNNBase's own __setattr__ would compute every weight, to update its list.
            method = nn.Module.__setattr__
        method(module, name, value)
        if is_recurrent and name == "__class__":
            getattr(module, LIST_WEIGHTS)()
    elif not isinstance(value, nn.Parameter):
        parametrized.right_inverse(value)
        forget(parametrized)
    elif value is not getattr(parametrized, "original", None):  # A model may tie its weights again.
        raise TypeError(
            f"{name} is parametrized, so it cannot be replaced by a Parameter or tied to one: "
            "assign a plain tensor to set its value, or merge the layer first"
        )


def _register_buffer(method: Method, module: Any, name: str, *args: Any, **kwargs: Any) -> None:
    """`remove_parametrizations` makes a buffer of a weight that has parts and no graph."""
    parametrized = getattr(module.parametrizations, "leaving", {}).pop(name, None)
    if parametrized is None or not isinstance(
        weight := parametrized.as_plain(args[0]), nn.Parameter
    ):
        return method(module, name, *args, **kwargs)
    return module.register_parameter(name, weight)


def _blank(plain: type[nn.Module]) -> nn.Module:
    return object.__new__(_class_for(plain))


def _reduce(method: Method, module: nn.Module, protocol: int) -> Any:
    """Serves pickle and deepcopy. The class has no name to be imported by, so it is made again."""
    if not _is_ours(type(module)):  # This is a subclass, such as FSDP's.
        return method(module, protocol)
    return _blank, (type(module).__base__,), module.__getstate__()


def _refuse_script(module: nn.Module) -> NoReturn:
    raise RuntimeError("TorchScript cannot compile a parametrized layer: call merge(model) first")


_MEMBERS: dict[str, Any] = {
    "__setattr__": _set,
    "__reduce_ex__": _reduce,
    "register_buffer": _register_buffer,
    LOAD_STATE: screened_load,
    SAVE_STATE: recorded_save,
}


def _convolve(forward: Method, conv: Any, *args: Any, **kwargs: Any) -> Tensor:
    """An orthogonal kernel with a stride checks that the stride divides the image."""
    parametrized: Any = parametrized_tensors(conv).get("weight")
    if parametrized is not None and hasattr(parametrized[0], "check_image"):
        parametrized[0].check_image(args[0] if args else next(iter(kwargs.values())))
    return forward(conv, *args, **kwargs)


def _members(plain: type[nn.Module]) -> dict[str, Any]:
    """Properties, and wrappers that are called as wrapper(the plain method, module, ...)."""
    members = _MEMBERS | (recurrent.MEMBERS if issubclass(plain, nn.RNNBase) else {})
    members |= {
        name: _reset for name in ("reset_parameters", "_reset_parameters") if hasattr(plain, name)
    }
    if issubclass(plain, CONVOLUTIONS):
        members["forward"] = _convolve
    elif shortcut := forward_shortcut(plain):
        members["forward"] = shortcut
    return members


def _routed(plain: type, name: str, wrapper: Method) -> Method:
    """The method `name`, as wrapper(the plain class's method, module, ...)."""

    def method(self: nn.Module, *args: Any, **kwargs: Any) -> Any:
        # The method is looked up on each call, since tracers may patch it.
        return wrapper(getattr(plain, name), self, *args, **kwargs)

    return functools.wraps(getattr(plain, name))(method) if name == "forward" else method


def _is_ours(kind: type) -> bool:
    return isinstance(kind, _Shared) and not any(isinstance(b, _Shared) for b in kind.__bases__)


def _class_for(plain: type[nn.Module]) -> type[nn.Module]:
    for known in plain.__subclasses__():
        if _is_ours(known):
            return known
    body: dict[str, Any] = {
        name: member if isinstance(member, property) else _routed(plain, name, member)
        for name, member in _members(plain).items()
    }
    body["__getattr__"] = _getter(plain)
    # PyTorch's tracers recognize a parametrized module by this attribute, and treat it as a leaf.
    body |= {"__module__": parametrize.__name__, "__prepare_scriptable__": _refuse_script}
    meta = _Shared if type(plain) is type else type("_Shared", (_Shared, type(plain)), {})
    return meta(f"Parametrized{plain.__name__}", (plain,), body)


def attach(module: nn.Module, name: str, made: nn.Module) -> None:
    """Replaces the tensor `name` by what a parametrization, or a ready list of them, computes."""
    kind = type(module)
    if not isinstance(kind, _Shared):
        kind = _class_for(parametrize.type_before_parametrizations(module))
    if not isinstance(made, parametrize.ParametrizationList):
        made = parametrize.ParametrizationList([made], getattr(module, name), unsafe=True)
    lists = dict(module.parametrizations) if parametrize.is_parametrized(module) else {}  # type: ignore[arg-type]
    lists[name] = ParametrizedTensor.out_of(made).train(module.training)
    delattr(module, name)
    module.__class__ = kind
    module.parametrizations = ParametrizedTensors(lists)
    vars(module).pop(WEIGHT_LIST, None)


def detach(module: Any, name: str, weight: Tensor) -> None:
    """Puts a plain tensor in the place of the parametrized one."""
    del module.parametrizations[name]
    module.parametrizations.leaving.clear()
    register = (
        module.register_parameter if isinstance(weight, nn.Parameter) else module.register_buffer
    )
    register(name, weight)
    if not module.parametrizations and _is_ours(type(module)):
        del module.parametrizations
        module.__class__ = type(module).__base__
