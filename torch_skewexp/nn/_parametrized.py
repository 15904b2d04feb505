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

from .._torch import private
from ._checkpoint import screened_load
from ._forward import members_for
from ._holder import Holder, Holders, holder_of
from ._reading import forget, read

Method = Callable[..., Any]


class _Shared(type):
    """Ignores PyTorch's adding and removing of properties, which is meant for one module only."""

    def __setattr__(cls, name: str, value: Any) -> None:
        if not (isinstance(value, property) and value.fget.__module__ == parametrize.__name__):
            super().__setattr__(name, value)

    def __delattr__(cls, name: str) -> None:
        if name in vars(cls):
            super().__delattr__(name)


def _get(method: Method, module: nn.Module, name: str) -> Any:
    holder = holder_of(module, name)
    return method(module, name) if holder is None else read(module, holder)


def _set(method: Method, module: nn.Module, name: str, value: Any) -> None:
    holder = holder_of(module, name)
    if holder is None:
        recurrent = isinstance(module, nn.RNNBase)
        if recurrent and name in vars(module).get(private.WEIGHT_NAMES, ()):
            # RNNBase's own __setattr__ would compute every weight, to update its list.
            method = nn.Module.__setattr__
        method(module, name, value)
        if recurrent and name == "__class__":
            getattr(module, private.LIST_WEIGHTS)()
    elif not isinstance(value, nn.Parameter):
        holder.right_inverse(value)
        forget(holder)
    elif value is not getattr(holder, "original", None):  # as when a model ties its weights again
        raise TypeError(
            f"{name} is parametrized, so it cannot be replaced by a Parameter or tied to one: "
            "assign a plain tensor to set its value, or merge the layer first"
        )


def _register_buffer(method: Method, module: Any, name: str, *args: Any, **kwargs: Any) -> None:
    """`remove_parametrizations` makes a buffer of a weight that has parts and no graph."""
    holder = getattr(module.parametrizations, "leaving", {}).pop(name, None)
    if holder is None or not isinstance(weight := holder.as_plain(args[0]), nn.Parameter):
        return method(module, name, *args, **kwargs)
    return module.register_parameter(name, weight)


def _blank(plain: type[nn.Module]) -> nn.Module:
    return object.__new__(_class_for(plain))


def _reduce(method: Method, module: nn.Module, protocol: int) -> Any:
    """For pickle and deepcopy. The class has no name to be imported by, so it is made again."""
    if not _is_ours(type(module)):  # a subclass, such as FSDP's
        return method(module, protocol)
    return _blank, (type(module).__base__,), module.__getstate__()


def _refuse_script(module: nn.Module) -> NoReturn:
    raise RuntimeError("TorchScript cannot compile a parametrized layer: call merge(model) first")


_MEMBERS: dict[str, Any] = {
    "__getattr__": _get,
    "__setattr__": _set,
    "__reduce_ex__": _reduce,
    "register_buffer": _register_buffer,
    private.LOAD_STATE: screened_load,
}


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
        for name, member in (_MEMBERS | members_for(plain)).items()
    }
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
    holders = dict(module.parametrizations) if parametrize.is_parametrized(module) else {}  # type: ignore[arg-type]
    holders[name] = Holder.out_of(made).train(module.training)
    delattr(module, name)
    module.__class__ = kind
    module.parametrizations = Holders(holders)
    vars(module).pop(private.WEIGHT_LIST, None)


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
