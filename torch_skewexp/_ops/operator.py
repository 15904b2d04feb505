"""Makes a kernel and its derivative rules behave like a built-in operator.

Note [Operators]
Each operator is registered with `torch.library`, and carries its own derivative rules in its
Autograd kernel, as a built-in does. The dispatcher runs that kernel once for each level of
`torch.func`, so whatever keeps only the operator, such as `torch.export`, keeps every derivative.
`torch.library.register_autograd` would not do, since it has no forward mode.

Exported programs store an operator's name and schema, so neither may ever change.
"""

import re
from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._backends.policy import Policy, setting
from .._compat.autograd import autograd_kernel, lazy_views, node, primals
from .._compat.tracing import is_traced
from .._math.batches import different_devices
from .._switch import SKIP_DISPATCHER

Gradients = Sequence[Tensor | None]

_LIBRARY = torch.library.Library("torch_skewexp", "DEF")
_UNSAFE = (torch.Tag.cudagraph_unsafe,)


class HostSync(Enum):
    """Whether a kernel may need a host sync. Inductor must then keep it out of CUDA graphs."""

    NEVER = auto()
    WITHOUT_MAX_NORM = auto()  # The last argument is the policy, which may have a `max_norm`.
    MAYBE = auto()


class Rule:
    """The definition of an operator. All methods are static.

    The arguments are tensors that share a batch shape, and then options. The result is one tensor,
    or a tuple of which only the first is differentiable and seen by the caller.

        kernel(*tensors, *options)                 the result, from contiguous tensors
        vjp(cotangent, needed, *saved, *options)   a gradient or None for each tensor
        jvp(tangents, *saved, *options)            the result's tangent; any tangent may be None

    `saves` names what the two rules are given as `saved`: arguments by their names in the schema,
    and results as "result0" and so on. By default that is all the tensor arguments. A result has
    the shape of the argument `shaped_like`, or else of the first. For any other shape, `fake` takes
    the kernel's arguments and returns empty tensors.
    """

    host_sync: ClassVar[HostSync] = HostSync.MAYBE
    # True if the first tensor acts on each column of the second. A batch of `vmap` that only the
    # second has then joins its columns, and the first is not copied for each item.
    acts_on_columns: ClassVar[bool] = False
    takes_any_strides: ClassVar[bool] = False
    saves: ClassVar[tuple[str, ...] | None] = None
    shaped_like: ClassVar[str | None] = None
    kernel: ClassVar[Callable[..., Any]]
    fake: ClassVar[Callable[..., Any] | None] = None
    vjp: ClassVar[Callable[..., Gradients]]
    jvp: ClassVar[Callable[..., Tensor]]


def total(*terms: Tensor | None) -> Tensor:
    """The sum of those terms that are not None. There must be at least one."""
    first, *rest = (term for term in terms if term is not None)
    return sum(rest, first)


def is_plain_backward(*tensors: Tensor) -> bool:
    """Whether this backward pass is neither differentiated, batched nor traced."""
    return not (torch.is_grad_enabled() or is_traced(tensors))


def needs_node(tensors: Sequence[Tensor]) -> bool:
    if torch.is_grad_enabled():
        for tensor in tensors:
            if tensor.requires_grad:
                return True
    return False


def dense(tensors: Sequence[Tensor]) -> list[Tensor]:
    """The tensors with their values in memory, row by row, as a C library reads them."""
    return [tensor.contiguous().resolve_neg().resolve_conj() for tensor in tensors]


class _Operator:
    """One registered operator. Its methods are what the dispatcher and autograd call."""

    def __init__(self, schema: str, rule: type[Rule], tags: tuple[torch.Tag, ...]) -> None:
        name, _, signature = schema.partition("(")
        arguments, _, results = signature.partition("->")
        self.rule, self.tensor_count = rule, arguments.count("Tensor ")
        self.option_count = arguments.count(",") + 1 - self.tensor_count
        self.result_count, self.has_policy = results.count("Tensor"), "str backend" in arguments
        names = re.findall(r"Tensor (\w+)", arguments)
        places = [*names, *(f"result{place}" for place in range(self.result_count))]
        self.saved_places = list(map(places.index, names if rule.saves is None else rule.saves))
        self.like_place = names.index(rule.shaped_like or names[0])
        self.eager_node = node(rule.__name__, forward=self.eager_forward, backward=self.backward)

        full_name = f"torch_skewexp::{name}"
        _LIBRARY.define(schema, tags=tags)
        _LIBRARY.impl(name, self.kernel, "CompositeExplicitAutograd")
        torch.library.register_fake(full_name, self.fake, lib=_LIBRARY)
        torch.library.register_vmap(full_name, self.vmap, lib=_LIBRARY)
        methods = {"forward": self.forward, "backward": self.traced_backward, "jvp": self.jvp}
        _LIBRARY.impl(name, autograd_kernel(node(rule.__name__, **methods)), "Autograd")
        self.registered = getattr(torch.ops.torch_skewexp, name).default

    def as_tuple(self, output: Any) -> tuple[Tensor, ...]:
        return (output,) if self.result_count == 1 else output

    def parsed(self, args: Sequence[Any]) -> Sequence[Any]:
        """The dispatcher's arguments, as a rule takes them. See Note [Policies]."""
        return (*args[:-1], Policy.parse(args[-1])) if self.has_policy else args

    def to_save(self, args: Sequence[Any], results: Sequence[Tensor]) -> list[Tensor]:
        tensors = *args[: self.tensor_count], *results
        return [tensors[place] for place in self.saved_places]

    def eager_kernel(self, args: Sequence[Any]) -> tuple[Tensor, ...]:
        tensors, options = args[: self.tensor_count], args[self.tensor_count :]
        ready = tensors if self.rule.takes_any_strides else dense(tensors)
        return self.as_tuple(self.rule.kernel(*ready, *options))

    def eager_forward(self, ctx: Any, *args: Any) -> Tensor:
        results, ctx.options = self.eager_kernel(args), args[self.tensor_count :]
        ctx.save_for_backward(*self.to_save(args, results))
        return results[0]

    def kernel(self, *args: Any) -> Any:
        if setting.chosen.text != "auto":  # Compiled code holds its choice, and never reads it.
            setting.pass_on()
        with lazy_views():
            ready = *dense(args[: self.tensor_count]), *self.parsed(args)[self.tensor_count :]
            results = dense(self.as_tuple(self.rule.kernel(*ready)))
        return results[0] if self.result_count == 1 else tuple(results)

    def fake(self, *args: Any) -> Any:
        # This also serves real tensors if one is on the meta device, and its result is not filled.
        for tensor in args[1 : self.tensor_count]:
            if tensor.device != args[0].device:
                raise different_devices(args[0], tensor)
        if self.rule.fake is not None:
            return self.rule.fake(*self.parsed(args))
        return args[self.like_place].new_empty(args[self.like_place].shape)

    def forward(self, ctx: Any, *args: Any) -> Any:
        *inputs, next_level = args
        with next_level:
            output = self.registered(*inputs)
        ctx.save_for_forward(*self.setup_context(ctx, inputs, output))
        return output

    def setup_context(self, ctx: Any, inputs: Sequence[Any], output: Any) -> Sequence[Tensor]:
        tensors, ctx.options = inputs[: self.tensor_count], self.parsed(inputs)[self.tensor_count :]
        results = self.as_tuple(output)
        saved = self.to_save(tensors, results)
        ctx.dtypes = [tensor.dtype for tensor in tensors]
        ctx.mark_non_differentiable(*results[1:])
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*saved)
        return saved

    def backward(self, ctx: Any, cotangent: Tensor | None, *_: Any) -> Gradients:
        if cotangent is None:
            return (None,) * (self.tensor_count + self.option_count)
        gradients = self.rule.vjp(cotangent, ctx.needs_input_grad, *ctx.saved_tensors, *ctx.options)
        return *gradients, *(None,) * self.option_count

    def traced_backward(self, ctx: Any, *cotangents: Tensor | None) -> Gradients:
        """`forward` has one more argument than the operator."""
        return *self.backward(ctx, *cotangents), None

    def jvp(self, ctx: Any, *tangents: Tensor | None) -> Any:
        with primals(ctx.saved_tensors) as saved:
            # PyTorch lets a tangent have another dtype than its primal. The kernels do not.
            pairs = zip(tangents, ctx.dtypes, strict=False)
            given = [None if tangent is None else tangent.to(dtype) for tangent, dtype in pairs]
            result = self.rule.jvp(given, *saved, *ctx.options)
        return result if self.result_count == 1 else (result, *(None,) * (self.result_count - 1))

    def vmap(self, info: Any, in_dims: Sequence[int | None], *args: Any) -> Any:
        if self.rule.acts_on_columns and all(dim is None for dim in (in_dims[0], *in_dims[2:])):
            X = args[1].movedim(in_dims[1], -1)
            Y = self.registered(args[0], X.flatten(-2), *args[2:])
            return Y.view(*Y.shape[:-1], *X.shape[-2:]), Y.dim()
        tensors = [
            tensor.expand(info.batch_size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)
            for tensor, dim in zip(args[: self.tensor_count], in_dims, strict=False)
        ]
        output = self.registered(*tensors, *args[self.tensor_count :])
        return output, 0 if self.result_count == 1 else (0,) * self.result_count


def _caller(operator: _Operator) -> Callable[..., Tensor]:
    """The dispatcher is slow beside one small matrix, so eager code goes around it."""
    count, registered = operator.tensor_count, operator.registered
    is_single, has_policy = operator.result_count == 1, operator.has_policy

    def call(*args: Any) -> Tensor:
        tensors = args[:count]
        if not is_traced(tensors) and SKIP_DISPATCHER.taken():
            if needs_node(tensors):
                return operator.eager_node(*args)
            return operator.eager_kernel(args)[0]
        output = registered(*args[:-1], args[-1].text) if has_policy else registered(*args)
        return output if is_single else output[0]

    return call


def operator(schema: str, rule: type[Rule]) -> Callable[..., Tensor]:
    """Registers the operator in the namespace torch_skewexp, and returns a function that calls it.

    Tags belong to an operator, and not to a call. So a rule that needs no host sync under
    `max_norm` also gets an operator whose name ends in "_bounded", which has no tag.
    """
    plain = _caller(_Operator(schema, rule, () if rule.host_sync is HostSync.NEVER else _UNSAFE))
    if rule.host_sync is not HostSync.WITHOUT_MAX_NORM:
        return plain
    bounded = _caller(_Operator(schema.replace("(", "_bounded(", 1), rule, ()))

    def call(*args: Any) -> Tensor:
        return plain(*args) if args[-1].max_norm is None else bounded(*args)

    return call
