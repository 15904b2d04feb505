"""Calls of one function as a batch, whose results behave as if each had its own autograd graph.

Note [One graph for many reads]
Outside `cached`, each read of a weight makes a graph, and a backward pass frees only those that it
goes through. Inside, all reads of all layers of one shape share a graph. Were that an ordinary one,
the first backward pass would free it for everyone, and would send zeros to the layers that took no
part, where an optimizer expects None.

So the batch is computed from a copy of its inputs, in a private graph, and the results hang on one
node that saves nothing with autograd. The first backward pass goes through the private graph, and
frees it. A later pass, or one that is itself differentiated, computes each of its layers again from
the copy, since a parameter may have been written in between.

So the copy must last while any read can still get a backward pass, and no longer: a running total
of losses keeps their nodes for ever. The node therefore does not hold its batch. Each read does,
and hands it over when a backward pass goes through that read.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor

from ..._backends.choice import using
from ..._compat.autograd import keeps_graph, without_compiled_autograd
from ..._compat.tracing import is_traced, saved_tensor_hook, unwrapped

Gradients = Sequence[Tensor | None]


def _needs_backward(tensors: Sequence[Tensor]) -> bool:
    """Whether ordinary autograd, as opposed to `torch.func`, follows any of these tensors."""
    return torch.is_grad_enabled() and any(unwrapped(T).requires_grad for T in tensors)


def can_share(tensors: Sequence[Tensor]) -> bool:
    """False if the node is needed, and a transform or a dispatch mode could not see into it."""
    if not is_traced(tensors):
        return True
    return torch.compiler.is_compiling() or not _needs_backward(tensors)


def _no_hooks_on_saved_tensors() -> AbstractContextManager[object]:
    """Activation checkpointing would run its whole region again for each private graph."""
    if not saved_tensor_hook():
        return nullcontext()
    return torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda tensor: tensor)


def _gradients(result: Tensor, inputs: list[Tensor], cotangent: Tensor) -> Gradients:
    """A backward pass inside the user's, which is recorded if theirs is."""
    with without_compiled_autograd():
        return torch.autograd.grad(
            result, inputs, cotangent, create_graph=torch.is_grad_enabled(), allow_unused=True
        )


class Batch:
    """`function(*member)` for each member. All members agree in shapes and in `requires_grad`."""

    def __init__(self, function: Callable[..., Tensor], members: list[tuple[Tensor, ...]]) -> None:
        self.function, self.members = function, members
        self.trained = [place for place, T in enumerate(members[0]) if T.requires_grad]
        self.has_node = not is_traced(members[0]) and _needs_backward(members[0])
        self.inputs: Sequence[Tensor] = members[0]
        if self.has_node or len(members) > 1:
            with torch.no_grad() if self.has_node else nullcontext():
                self.inputs = [torch.stack(tensors) for tensors in zip(*members, strict=True)]
        self.stacked = self.inputs is not members[0]
        self.private_result: Tensor | None = None
        self.handed_over: list[Batch] = []  # The node takes the batch from here.

    def results(self, backend: str, on_backward: Callable[[], None]) -> Sequence[Tensor]:
        self.backend = backend
        if not self.has_node:
            result = self._compute()
            return result.unbind() if self.stacked else [result]
        for place in self.trained:
            self.inputs[place].requires_grad_()
        with _no_hooks_on_saved_tensors():
            self.private_result = self._compute()
        trained = [member[place] for member in self.members for place in self.trained]
        return _Node.apply(self, on_backward, *trained)

    def _compute(self) -> Tensor:
        with using(self.backend):
            if self.stacked and len(self.members) == 1:  # The function need not take a batch then.
                return self.function(*(T[0] for T in self.inputs))[None]
            return self.function(*self.inputs)

    def gradients(self, cotangents: Gradients) -> Gradients:
        """One for each trained tensor of each member, or None where the member has no cotangent."""
        result, self.private_result = self.private_result, None
        nothing = [None] * len(self.trained)
        if result is None or torch.is_grad_enabled():
            each = [nothing if G is None else self._again(i, G) for i, G in enumerate(cotangents)]
        else:
            zero = result.new_zeros(()).expand(result.shape[1:])
            stacks = _gradients(
                result,
                [self.inputs[place] for place in self.trained],
                torch.stack([zero if G is None else G for G in cotangents]),
            )
            columns = [[None] * len(cotangents) if S is None else S.unbind() for S in stacks]
            rows = zip(cotangents, *columns, strict=True)
            each = [nothing if G is None else gradients for G, *gradients in rows]
        return [gradient for gradients in each for gradient in gradients]

    def _again(self, index: int, cotangent: Tensor) -> Gradients:
        differentiated = torch.is_grad_enabled()
        inputs = [T[index].detach() for T in self.inputs]
        with torch.enable_grad(), using(self.backend):
            for place in self.trained:
                inputs[place].requires_grad_()
                if differentiated:  # Adding this zero leads higher derivatives to the original.
                    original = self.members[index][place]
                    inputs[place] = inputs[place] + (original - original.detach())
            result = self.function(*inputs)
        return _gradients(result, [inputs[place] for place in self.trained], cotangent)


def track(read: Tensor, batches: Sequence[Batch]) -> Tensor:
    """Makes a new tensor, which comes from these batches' results, keep them for its gradient."""
    held = [batch for batch in batches if batch.has_node]

    def hand_over(_: object) -> None:
        for batch in held:
            batch.handed_over[:] = [batch]
        if not keeps_graph():
            held.clear()

    if held and read.grad_fn is not None:
        read.grad_fn.register_prehook(hand_over)
    return read


class _Node(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, batch: Any, on_backward: Callable[[], None], *_: Tensor) -> Any:
        ctx.handed_over, ctx.on_backward = batch.handed_over, on_backward
        ctx.set_materialize_grads(False)
        return batch.private_result.detach().unbind()

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> Gradients:
        ctx.on_backward()
        if not ctx.handed_over:
            raise RuntimeError(
                "Trying to backward through the graph a second time, after its saved values have "
                "been freed: pass retain_graph=True to the first backward pass"
            )
        gradients = ctx.handed_over.pop().gradients
        if torch.compiler.is_dynamo_compiling():  # Compiled autograd cannot trace a backward pass.
            gradients = torch.compiler.disable(gradients)
        return None, None, *gradients(cotangents)
