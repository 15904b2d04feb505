"""Calls of one function as a batch, whose results behave as if each had its own autograd graph.

Note [One graph for many reads]
Outside `cached`, each read of a weight makes a graph, and a backward pass frees only those that it
goes through. Inside, all reads of all layers of one shape share a graph. Were that an ordinary one,
the first backward pass would free it for everyone, and would send zeros to the layers that took no
part, where an optimizer expects None.

So a batch works as a reentrant checkpoint does. It keeps a copy of its inputs, and its results hang
on one node, whose backward pass computes them again and differentiates that. Only the first pass is
spared the computing, since it finds the graph of the forward pass.

The copy must last while any read can still get a backward pass, and no longer: a running total of
losses keeps their nodes for ever. So the node does not hold its batch. Each read does, and lends it
to the node when a backward pass goes through that read.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import saved_tensors_hooks

from ..._backends.policy import Policy
from ..._compat.autograd import keeps_graph
from ..._compat.tracing import is_traced
from ..._ops.operator import Gradients, needs_node

Graph = tuple[Tensor, list[Tensor]]  # These are a result, and the inputs to differentiate it in.
# This maps tensors and a policy to a tensor. It takes any leading dimensions as a batch.
Function = Callable[[Sequence[Tensor], Policy], Tensor]


def _stack(tensors: Sequence[Tensor]) -> Tensor:
    """One member alone gets no batch axis, so that its function need not take a batch."""
    return torch.stack(list(tensors)) if len(tensors) > 1 else tensors[0]


class Batch:
    """`function` of each member, with ordinary operators. All members have the same shapes."""

    def __init__(self, function: Function, members: list[Sequence[Tensor]]) -> None:
        self.function, self.members = function, members
        self.inputs = [_stack(tensors) for tensors in zip(*members, strict=True)]

    def unstack(self, stacked: Tensor) -> tuple[Tensor, ...]:
        return stacked.unbind() if len(self.members) > 1 else (stacked,)

    def results(self, policy: Policy, on_backward: Callable[[], None]) -> Sequence[Tensor]:
        return self.unstack(self.function(self.inputs, policy))


class TrainedBatch(Batch):
    """A batch that a backward pass may follow. See Note [One graph for many reads]."""

    def __init__(self, function: Function, members: list[Sequence[Tensor]]) -> None:
        with torch.no_grad():
            super().__init__(function, members)
            if len(members) == 1:
                self.inputs = [tensor.clone() for tensor in self.inputs]
        self.trained = [place for place, tensor in enumerate(members[0]) if tensor.requires_grad]
        self.loan: list[TrainedBatch] = []  # The node takes the batch from here.

    def results(self, policy: Policy, on_backward: Callable[[], None]) -> Sequence[Tensor]:
        self.policy = policy
        # These hooks hide the graph from a checkpointed region, which would run again for it.
        with saved_tensors_hooks(Tensor.detach, lambda tensor: tensor):
            self.first_graph: Graph | None = self._graph(self.inputs)
        trained = [member[place] for member in self.members for place in self.trained]
        return _Node.apply(self, on_backward, *trained)

    @torch.enable_grad()
    def _graph(self, copies: Sequence[Tensor], originals: Sequence[Tensor] = ()) -> Graph:
        inputs = [tensor.detach() for tensor in copies]
        for place in self.trained:
            inputs[place].requires_grad_()
            if originals:  # Adding this zero leads higher derivatives to the original.
                inputs[place] = inputs[place] + (originals[place] - originals[place].detach())
        return self.function(inputs, self.policy), [inputs[place] for place in self.trained]

    def gradients(self, cotangents: Gradients) -> Gradients:
        """One for each trained tensor of each member, or None where the member has no cotangent."""
        graph, self.first_graph = self.first_graph, None
        used = {index: G for index, G in enumerate(cotangents) if G is not None}
        if used and graph is not None and not torch.is_grad_enabled():
            zero = graph[0].new_zeros(()).expand(next(iter(used.values())).shape)
            G = _stack([zero if G is None else G for G in cotangents])
            stacks = [self.unstack(gradient) for gradient in _gradients(graph, G)]
            found = {index: [stack[index] for stack in stacks] for index in used}
        else:
            found = {index: self._again(index, G) for index, G in used.items()}
        each = [found.get(index, [None] * len(self.trained)) for index in range(len(cotangents))]
        return [gradient for gradients in each for gradient in gradients]

    def _again(self, index: int, G: Tensor) -> list[Tensor]:
        copies = [self.unstack(tensor)[index] for tensor in self.inputs]
        originals = self.members[index] if torch.is_grad_enabled() else ()
        return _gradients(self._graph(copies, originals), G)


def batch_of(function: Function, members: list[Sequence[Tensor]]) -> Batch:
    is_trained = needs_node(members[0]) and not is_traced(members[0])
    return (TrainedBatch if is_trained else Batch)(function, members)


def _gradients(graph: Graph, G: Tensor) -> list[Tensor]:
    """A backward pass inside the user's, which is recorded if theirs is."""
    return list(torch.autograd.grad(*graph, G, create_graph=torch.is_grad_enabled()))


def track(read: Tensor, batches: Sequence[Batch]) -> Tensor:
    """Makes a new tensor, which comes from these batches' results, keep them for its gradient."""
    held = [batch for batch in batches if isinstance(batch, TrainedBatch)]

    def lend(_: object) -> None:
        for batch in held:
            batch.loan[:] = [batch]
        if not keeps_graph():
            held.clear()

    if held and read.grad_fn is not None:
        read.grad_fn.register_prehook(lend)
    return read


class _Node(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, batch: Any, on_backward: Callable[[], None], *_: Tensor) -> Any:
        ctx.loan, ctx.on_backward = batch.loan, on_backward
        ctx.set_materialize_grads(False)
        return batch.unstack(batch.first_graph[0].detach())

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor | None) -> Gradients:
        ctx.on_backward()
        if not ctx.loan:
            raise RuntimeError(
                "Trying to backward through the graph a second time, after its saved values have "
                "been freed: pass retain_graph=True to the first backward pass"
            )
        gradients = ctx.loan.pop().gradients
        if torch.compiler.is_dynamo_compiling():  # Compiled autograd cannot trace a backward pass.
            gradients = torch.compiler.disable(gradients)
        return None, None, *gradients(cotangents)
