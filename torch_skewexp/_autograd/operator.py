"""Makes a kernel and its derivative rules behave like a built-in operator."""

import inspect
from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._math.batches import different_devices
from .._switch import SKIP_DISPATCHER
from .._torch import private

Gradients = Sequence[Tensor | None]

_LIBRARY = torch.library.Library("torch_skewexp", "DEF")
_UNSAFE = (torch.Tag.cudagraph_unsafe,) if hasattr(torch.Tag, "cudagraph_unsafe") else ()
_SCHEMA_TYPES = {Tensor: "Tensor", bool: "bool", int: "int", float: "float", str: "str"}


class Waits(Enum):
    """Whether a kernel may wait for its device. Inductor must then keep it out of CUDA graphs."""

    NEVER = auto()
    UNLESS_PROMISED = auto()  # its last option is the backend, which may carry a `max_norm`
    MAYBE = auto()


class Rule:
    """The definition of an operator. All methods are static.

    Arguments are tensors that share a batch shape, and then options. The result is one tensor, or a
    tuple of which only the first is differentiable and seen by the caller.

        kernel(*tensors, *options)                    the result, from contiguous tensors
        fake(*tensors, *options)                      empty tensors of the result's shapes
        keep(tensors, results)                        what the two rules are given as `saved`
        vjp(cotangent, needed, *saved, *options)      a gradient or None for each tensor
        jvp(tangents, *saved, *options)               the result's tangent; any tangent may be None
        alone(*tensors, *options)                     optional: the first result, more cheaply
        eager(*tensors, *options)                     optional: `kernel`, free of `fake`'s shapes

    With `on_columns`, the first tensor acts on each column of the second. A batch of `vmap` that
    only the second has then joins its columns, and the first is not copied for each item.
    """

    results: ClassVar[int] = 1
    waits: ClassVar[Waits] = Waits.MAYBE
    on_columns: ClassVar[bool] = False
    strided: ClassVar[bool] = False  # whether the kernel takes any strides, and needs no copies
    kernel: ClassVar[Callable[..., Any]]
    fake: ClassVar[Callable[..., Any]]
    vjp: ClassVar[Callable[..., Gradients]]
    jvp: ClassVar[Callable[..., Tensor]]

    @staticmethod
    def keep(tensors: Sequence[Tensor], results: Sequence[Tensor]) -> Sequence[Tensor]:
        return tensors


def total(*terms: Tensor | None) -> Tensor:
    first, *rest = (term for term in terms if term is not None)
    return sum(rest, first)


def kernels_may_pull(*tensors: Tensor) -> bool:
    """Whether a backward pass is neither differentiated, batched nor traced."""
    return not (torch.is_grad_enabled() or private.watched(tensors))


def dense(tensors: Sequence[Tensor]) -> list[Tensor]:
    """With their values in memory, row by row, as a C library reads them."""
    return [tensor.contiguous().resolve_neg().resolve_conj() for tensor in tensors]


def _require_one_device(tensors: Sequence[Tensor]) -> None:
    for tensor in tensors[1:]:
        if tensor.device != tensors[0].device:
            raise different_devices(tensors[0], tensor)


def operator(name: str, rule: type[Rule]) -> Callable[..., Tensor]:
    """Registers torch_skewexp::name, and returns the function that calls it.

    Tags belong to an operator, not to a call. So a rule that waits unless a norm is promised also
    gets the operator name_bounded, which has no tag.
    """
    plain = _register(name, rule, () if rule.waits is Waits.NEVER else _UNSAFE)
    if rule.waits is not Waits.UNLESS_PROMISED:
        return plain
    bounded = _register(f"{name}_bounded", rule, ())

    def call(*args: Any) -> Tensor:
        return bounded(*args) if ":" in args[-1] else plain(*args)

    return call


def _register(name: str, rule: type[Rule], tags: tuple[torch.Tag, ...]) -> Callable[..., Tensor]:
    """Returns the function that calls the new operator.

    The dispatcher is slow beside one small matrix. So while nothing traces or transforms the call,
    that function runs the kernel itself, or a bare autograd node over it.
    """
    parameters = inspect.signature(rule.kernel).parameters.values()
    count = sum(parameter.annotation is Tensor for parameter in parameters)
    # Options get None for a gradient. The bare node has one fewer, and autograd ignores the extra
    # None.
    unused = (None,) * (len(parameters) + 1 - count)
    single, kernel, keep = rule.results == 1, rule.kernel, rule.keep
    alone = getattr(rule, "alone", kernel if single else lambda *args: kernel(*args)[0])
    eager, ready = getattr(rule, "eager", kernel), list if rule.strided else dense

    def backward(ctx: Any, cotangent: Tensor | None, *_: Any) -> Gradients:
        if cotangent is None:
            return (None,) * count + unused
        return (
            *rule.vjp(cotangent, ctx.needs_input_grad, *ctx.saved_tensors, *ctx.options),
            *unused,
        )

    def bare_forward(ctx: Any, *args: Any) -> Tensor:
        tensors, ctx.options = args[:count], args[count:]
        results = eager(*ready(tensors), *ctx.options)
        results = (results,) if single else results
        ctx.save_for_backward(*keep(tensors, results))
        return results[0]

    def fake(*args: Any) -> Any:
        # This also serves real tensors if one is on the meta device, and its result is not filled.
        _require_one_device(args[:count])
        return rule.fake(*args)

    def registered_kernel(*args: Any) -> Any:
        with private.lazy_conjugation(), private.lazy_negation():
            results = kernel(*dense(args[:count]), *args[count:])
            results = dense((results,) if single else results)
        return results[0] if single else tuple(results)

    def forward(ctx: Any, *args: Any) -> Any:
        tensors, ctx.options, next_level = args[:count], args[count:-1], args[-1]
        with next_level:
            output = registered(*tensors, *ctx.options)
        results = (output,) if single else output
        saved = keep(tensors, results)
        ctx.dtypes = [tensor.dtype for tensor in tensors]
        ctx.mark_non_differentiable(*results[1:])
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*saved)
        ctx.save_for_forward(*saved)
        return output

    def jvp(ctx: Any, *tangents: Tensor | None) -> Any:
        with private.primals(ctx.saved_tensors) as saved:
            # PyTorch lets a tangent have another dtype than its primal. The kernels do not.
            given = [
                t if t is None else t.to(d) for t, d in zip(tangents, ctx.dtypes, strict=False)
            ]
            tangent = rule.jvp(given, *saved, *ctx.options)
        return tangent if single else (tangent, *(None,) * (rule.results - 1))

    def vmap(info: Any, in_dims: Sequence[int | None], *args: Any) -> Any:
        if rule.on_columns and all(dim is None for dim in (in_dims[0], *in_dims[2:])):
            X = args[1].movedim(in_dims[1], -1)
            Y = registered(args[0], X.flatten(-2), *args[2:])
            return Y.view(*Y.shape[:-1], *X.shape[-2:]), Y.dim()
        tensors = [
            tensor.expand(info.batch_size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)
            for tensor, dim in zip(args[:count], in_dims, strict=False)
        ]
        return registered(*tensors, *args[count:]), 0 if single else (0,) * rule.results

    bare = private.node(rule.__name__, forward=bare_forward, backward=backward)
    full = private.node(rule.__name__, forward=forward, backward=backward, jvp=jvp)

    arguments = ", ".join(f"{_SCHEMA_TYPES[p.annotation]} {p.name}" for p in parameters)
    _LIBRARY.define(f"{name}({arguments}) -> ({', '.join(['Tensor'] * rule.results)})", tags=tags)
    _LIBRARY.impl(name, registered_kernel, "CompositeExplicitAutograd")
    _LIBRARY.impl(name, private.autograd_kernel(full), "Autograd")
    torch.library.register_fake(f"torch_skewexp::{name}", fake, lib=_LIBRARY)
    torch.library.register_vmap(f"torch_skewexp::{name}", vmap, lib=_LIBRARY)
    registered = getattr(torch.ops.torch_skewexp, name).default

    def call(*args: Any) -> Tensor:
        tensors = args[:count]
        if not private.watched(tensors) and SKIP_DISPATCHER.taken():
            if torch.is_grad_enabled():
                for tensor in tensors:
                    if tensor.requires_grad:
                        return bare(*args)
            return alone(*ready(tensors), *args[count:])
        results = registered(*args)
        return results if single else results[0]

    return call
