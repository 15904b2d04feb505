"""Notices the weights that an optimizer has not examined as they are now, and readies them."""

from collections.abc import Hashable, Iterator
from itertools import repeat
from operator import itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._backends.policy import Policy
from .._compat.host_sync import before_host_sync
from .._compat.modules import weight_mark
from .move import keys_of
from .owners import Owners
from .rules import Group
from .stack import GRAM_KEYS, Layout, Stack, State, parts_of, stack_bytes, stacks_of
from .step import Plans, Stepping
from .weights import (
    PLAIN_GROUP,
    Examination,
    check_apart,
    check_kind,
    fitted_state,
    is_generator,
)

_OPTIONS = itemgetter(*Layout._fields, "gain", "keep_gram", "capturable")
_NO_STATE: State = {}


def name_of(group: Group, number: int, place: int) -> str:
    names = group.get("param_names")
    return f"parameter {names[place]!r}" if names else f"parameter {place} of group {number}"


def _marks(optimizer: Any, stepping: Stepping) -> list[Hashable]:
    """Each changes with its weight, its state, or an option that says what these must be."""
    group, weights, states = stepping
    options = optimizer._moments(group), *_OPTIONS(group)
    each = map(weight_mark, weights), map(id, states), map(len, states)
    return list(zip(*each, repeat(options), strict=False))


class _New(NamedTuple):
    """A weight to examine, its place among the groups, and the state that it will get."""

    weight: Tensor
    place: tuple[int, int]
    name: str
    state: State


class Watch:
    def __init__(self) -> None:
        self.marks: dict[int, Hashable] = {}  # A weight's key is its id.
        # A rate of zero neither refuses nor repairs a weight, so these sit out the present step.
        # Distributed checkpoints take such a step before they load the model.
        self.idle: set[Tensor] = set()
        self.plans: Plans = {}

    def record(self, optimizer: Any, groups: list[Stepping]) -> None:
        """Notes the weights as a step has left them."""
        for stepping in groups:
            # PyTorch does not count what a kernel has written, or what was written to a shard.
            torch.autograd.graph.increment_version(stepping.weights)
            self.marks.update(
                zip(map(id, stepping.weights), _marks(optimizer, stepping), strict=True)
            )

    def prepare(self, optimizer: Any, owners: Owners, policy: Policy) -> None:
        """Raises before anything has changed, or leaves all the weights and states fit to step."""
        self.idle, unknown = set(), list(self._unknown(optimizer))
        if not unknown:
            return
        self.plans.clear()
        before_host_sync(unknown[0][1][0].weight)
        groups = list(enumerate(optimizer.param_groups))
        named = [
            (p, name_of(g, number, place))
            for number, g in groups
            for place, p in enumerate(g["params"])
        ]
        check_apart([pair for pair in named if pair[0].grad is not None])
        with torch.no_grad():
            findings: dict[tuple[int, int], str] = {}
            for group, weights in unknown:
                findings |= _unsound(group, weights, owners, policy)
            findings = owners.union(findings)
            for (number, _), complaint in sorted(findings.items()):
                if complaint and optimizer.param_groups[number]["lr"] != 0:
                    raise ValueError(complaint)
            for group, weights in unknown:
                self._start(optimizer, group, weights, findings, owners, policy)

    def _unknown(self, optimizer: Any) -> Iterator[tuple[Group, list[_New]]]:
        for number, group in enumerate(optimizer.param_groups):
            if not group["orthogonal"]:
                continue
            weights = [weight for weight in group["params"] if weight.grad is not None]
            states = [optimizer.state.get(weight, _NO_STATE) for weight in weights]
            marks = _marks(optimizer, Stepping(group, weights, states))
            is_sparse = any([weight.grad.is_sparse for weight in weights])
            if is_sparse or marks != list(map(self.marks.get, map(id, weights))):
                yield group, self._new(optimizer, number, dict(zip(weights, marks, strict=True)))

    def _new(self, optimizer: Any, number: int, marks: dict[Tensor, Hashable]) -> list[_New]:
        group, new = optimizer.param_groups[number], []
        for place, weight in enumerate(group["params"]):
            if weight.grad is not None and weight.grad.is_sparse:
                raise RuntimeError(
                    f"{name_of(group, number, place)} has a sparse gradient, but a step moves "
                    "every entry of an orthogonal weight: use sparse=False"
                )
            if weight in marks and marks[weight] != self.marks.get(id(weight)):
                check_kind(weight, Layout.of(group), name := name_of(group, number, place))
                state, keys = optimizer.state.get(weight, {}), keys_of(optimizer, group, weight)
                new.append(
                    _New(
                        weight,
                        (number, place),
                        name,
                        fitted_state(weight, state, keys, group, name),
                    )
                )
        return new

    def _start(
        self,
        optimizer: Any,
        group: Group,
        weights: list[_New],
        findings: dict[tuple[int, int], str],
        owners: Owners,
        policy: Policy,
    ) -> None:
        for new in weights:
            state = optimizer.state[new.weight]
            for key in ("master", *GRAM_KEYS):
                state.pop(key, None)
            state.update(new.state)
        unsound = [new for new in weights if new.place in findings]
        if group["lr"] == 0:
            self.idle.update(new.weight for new in unsound)
            return
        for stack, found in _examinations(group, unsound, owners, policy):
            stack.scatter(found.repaired())


def _examinations(
    group: Group, weights: list[_New], owners: Owners, policy: Policy
) -> Iterator[tuple[Stack, Examination]]:
    layout, tensors = Layout.of(group), [new.weight for new in weights]
    parts = parts_of(
        tensors, [new.state for new in weights], layout, owners, cap := stack_bytes(tensors)
    )
    for stack in stacks_of(parts, layout, owners, cap, by_step=True):
        matrices = stack.gather(("weight", "gradient", *(GRAM_KEYS if group["keep_gram"] else ())))
        yield stack, Examination(matrices, group, stack.first.state["step"].item() > 0, policy)


def _unsound(
    group: Group, weights: list[_New], owners: Owners, policy: Policy
) -> dict[tuple[int, int], str]:
    """For each weight that cannot step as it is, why it is refused, or "" if it can be repaired."""
    findings: dict[tuple[int, int], str] = {}
    by_weight = {new.weight: new for new in weights}
    for stack, found in _examinations(group, weights, owners, policy):
        generators = is_generator(found.X, found.matrices["gradient"])
        marks = zip(
            found.is_sound.tolist(), found.is_refused.tolist(), generators.tolist(), strict=True
        )
        for place, (is_sound, is_refused, is_of_a_layer) in enumerate(marks):
            new = by_weight[stack.own[place * len(stack.own) // len(found.X)].parameter]
            if findings.get(new.place):
                continue
            if is_of_a_layer:
                findings[new.place] = (
                    f"{new.name} is the generator of an orthogonal layer, and not its weight: "
                    f"{PLAIN_GROUP}, as torch_skewexp.param_groups does"
                )
            elif not is_sound:
                findings[new.place] = (
                    found.complaint(place, new.weight, new.name) if is_refused else ""
                )
    return findings
