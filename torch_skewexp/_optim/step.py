"""A step of all the orthogonal weights: who moves each, in which stack, and by which kernel."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._backends import choose
from .._backends.native.cpu import Cpu
from .._backends.native.descend import descend
from .._backends.policy import Policy
from .._compat.modules import count_step
from .._compat.tracing import is_traced
from .._math.matrices import HALF, cast
from .._switch import NATIVE_STEP
from .move import Move, Rule, finish_all, is_on_host, keys_of, takes_host_sync
from .owners import Owners, shared_out
from .products import Products
from .rules import Group
from .stack import Layout, Part, Stack, State, parts_of, stack_bytes, stacks_of


class Stepping(NamedTuple):
    """The weights of one group that have gradients, and their states."""

    group: Group
    weights: list[Tensor]
    states: list[State]


class Plan(NamedTuple):
    """How the weights of a step are stacked, and what the owners of copies broadcast after it."""

    stacks: list[tuple[int, Stack]]  # Each comes with the place of its group.
    shares: list[tuple[int, int, list[Part]]]  # These are a group's place, an owner and its parts.
    cap: int


# This holds the last plan, under the ids of its weights, until one of them has to be examined.
Plans = dict[object, Plan]


def _plan(groups: list[Stepping], owners: Owners) -> Plan:
    plan = Plan([], [], stack_bytes([weight for stepping in groups for weight in stepping.weights]))
    for place, (group, weights, states) in enumerate(groups):
        parts = parts_of(weights, states, layout := Layout.of(group), owners, plan.cap)
        if owners.groups:
            parts, shared = _share_out(parts, layout)
            plan.shares.extend([(place, owner, its) for owner, its in shared])
        stacks = stacks_of(parts, layout, owners, plan.cap, is_on_host(group))
        plan.stacks.extend([(place, stack) for stack in stacks])
    return plan


def _kept_plan(groups: list[Stepping], owners: Owners, plans: Plans) -> Plan:
    """For many small weights, stacking them anew would take a third of the step."""
    if torch.compiler.is_dynamo_compiling():
        return _plan(groups, owners)
    key = tuple(tuple(map(id, stepping.weights)) for stepping in groups)
    if key in plans:
        return plans[key]
    plans.clear()
    plan = _plan(groups, owners)
    # A shard or a slice is a view, which would not follow a tensor that is replaced.
    if not owners.groups and all(p.weight is p.parameter for _, s in plan.stacks for p in s.parts):
        plans[key] = plan
    return plan


def step_all(
    rule: Rule, groups: list[Stepping], owners: Owners, plans: Plans, policy: Policy
) -> bool:
    """False if a weight has strayed too far on any rank. Its stack has then been left alone."""
    for stepping in groups:
        count_step([state["step"] for state in stepping.states])
    plan, is_fine = _kept_plan(groups, owners, plans), True
    moves: list[Move] = []
    for place, stack in plan.stacks:
        group, is_sharded = groups[place].group, stack.first.shards is not None
        if _step_natively(stack, rule, group, policy):
            continue
        # Every rank must exchange shards in the same order, whatever else it holds.
        if is_sharded or stack.bytes + sum([move.stack.bytes for move in moves]) > plan.cap:
            is_fine &= finish_all(moves)
        moves.append(Move(stack, rule, group, policy))
        if is_sharded:
            is_fine &= finish_all(moves)
    if moves:
        is_fine &= finish_all(moves)
    for place, owner, parts in plan.shares:
        group = groups[place].group
        tensors = [part.state[key] for part in parts for key in keys_of(rule, group, part.weight)]
        parts[0].copies.broadcast([part.weight for part in parts] + tensors, owner)  # type: ignore[union-attr]
    if owners.groups and any(
        takes_host_sync(rule, g, weights[0], policy) for g, weights, _ in groups
    ):
        return not owners.anywhere(not is_fine)
    return is_fine


def _share_out(
    parts: list[Part], layout: Layout
) -> tuple[list[Part], list[tuple[int, list[Part]]]]:
    """The parts that this rank moves, and what each owner of copies broadcasts afterwards."""
    own, shared = [part for part in parts if part.copies is None], []
    for copies in dict.fromkeys(part.copies for part in parts if part.copies is not None):
        alike = [part for part in parts if part.copies == copies]
        shapes = [layout.matrix_shape(part.shape) for part in alike]
        owners = shared_out([math.prod(shape) * min(shape[1:]) for shape in shapes], copies.size)
        for rank in sorted(set(owners)):
            its = [part for part, owner in zip(alike, owners, strict=True) if owner == rank]
            shared.append((rank, its))
            own += its if rank == copies.own else []
    return own, shared


def _step_natively(stack: Stack, rule: Rule, group: Group, policy: Policy) -> bool:
    """Takes the whole step in the CPU library, or does nothing and returns False."""
    first, parts = stack.first, stack.parts
    if not (is_on_host(group) and first.weight.is_cpu and not first.weight.is_complex()):
        return False
    is_plain = group["gain"] == 1 and not group["keep_gram"] and group["max_angle"] is None
    cpu, descent = choose(policy, first.weight), rule._descent(group)
    if not (is_plain and descent and isinstance(cpu, Cpu)) or first.shards or group["blocks_dim"]:
        return False
    shape = stack.layout.matrix_shape(first.shape)
    # The library computes only triangles where it can. Rough products beat that only if tall.
    is_rough = Products.allowed_for(first.weight, min(shape[1:]), policy).precision != "ieee"
    is_faster = not is_rough or max(shape[1:]) < 2 * min(shape[1:])
    if is_traced([first.weight]) or not NATIVE_STEP.taken(is_faster):
        return False
    values, gradients = [part.weight for part in parts], [part.gradient() for part in parts]
    is_copied = first.weight.dtype in HALF or not all(map(Tensor.is_contiguous, values + gradients))
    if is_copied:
        values = [part.value().clone(memory_format=torch.contiguous_format) for part in parts]
        gradients = [cast(gradient, values[0].dtype).contiguous() for gradient in gradients]
    moments = [part.state[key] for key in rule._moments(group) for part in parts]
    step = first.state["step"].item()
    if not descend(cpu, values + gradients + moments, len(parts), shape, step, descent):
        return False
    if is_copied:
        stack.write(values)
    return True
