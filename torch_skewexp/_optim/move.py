"""The step of one stack, for any rule, dtype and device."""

import math
from typing import Protocol

import torch
from torch import Tensor

from .._backends.native.descend import Descent
from .._backends.policy import Policy
from .._compat.host_sync import assert_on_device, read
from .._math.matrices import HALF
from .geodesic import Step, angle_over_norm, projected_gradient
from .products import Products
from .rules import Group, Moments, largest_entries
from .stack import GRAM_KEYS, Stack
from .weights import Examination, frame_and_root, strays

# Where a step cannot read its rate, this is the `max_angle` of a rule that needs none otherwise.
UNSEEN_MAX_ANGLE = 0.75


class Rule(Protocol):
    """What an optimizer adds to the step that all share."""

    # This bounds the 2-norm of every direction, if anything does.
    _largest_norm: float | None

    def _moments(self, group: Group) -> tuple[str, ...]:
        """The keys of the tensors that the rule keeps in a weight's state."""

    def _direction(
        self, G: Tensor, moments: Moments, step: float | Tensor, group: Group, products: Products
    ) -> Tensor:
        """See `rules.py`."""

    def _descent(self, group: Group) -> Descent | None:
        """The same rule for the CPU library, if that has it."""


def is_on_host(group: Group) -> bool:
    """Whether the counts of steps are numbers that a step can read."""
    return not (group["capturable"] or torch.compiler.is_dynamo_compiling())


def keys_of(rule: Rule, group: Group, weight: Tensor) -> tuple[str, ...]:
    """The keys of the tensors in a weight's state that have its shape."""
    keys = rule._moments(group) + GRAM_KEYS if group["keep_gram"] else rule._moments(group)
    return (*keys, "master") if weight.dtype in HALF else keys


def knows_its_angles(rule: Rule, group: Group) -> bool:
    return rule._largest_norm is not None or group["max_angle"] is not None


def takes_host_sync(rule: Rule, group: Group, like: Tensor, policy: Policy) -> bool:
    """On the CPU one is free, and tells how short the step is, and whether a weight has strayed."""
    if torch.compiler.is_dynamo_compiling():
        return False
    return not policy.by_products(like) or not (
        knows_its_angles(rule, group) or policy.max_norm is not None
    )


class Move:
    """A stack's step in two halves, so that many can share the host sync between them."""

    def __init__(self, stack: Stack, rule: Rule, group: Group, policy: Policy) -> None:
        self.stack, self.rule, self.group = stack, rule, group
        self.keys = (*rule._moments(group), *(GRAM_KEYS if group["keep_gram"] else ()))
        self.matrices = stack.gather(("weight", "gradient", *self.keys))
        X = self.matrices["weight"]
        self.products = Products.allowed_for(stack.first.weight, X.shape[-1], policy)
        self.syncs = takes_host_sync(rule, group, X, policy)
        rate = group["lr"]
        is_seen = not isinstance(rate, Tensor) or (rate.is_cpu and is_on_host(group))
        self.rate: float | Tensor = (
            float(rate)
            if is_seen
            else rate.to(X.device, X.real.dtype, non_blocking=not X.is_cpu).reshape(())
        )
        self.questions: list[Tensor] = []  # `finish` needs the values of these.
        if len(X):
            self._begin()

    def _count(self) -> float | Tensor:
        """The number of this step, for all the matrices or for each."""
        if is_on_host(self.group):
            return self.stack.first.state["step"].item()
        X, counts = (
            self.matrices["weight"],
            torch.stack([part.state["step"] for part in self.stack.own]),
        )
        each = counts.to(X.device, X.real.dtype)[:, None].expand(-1, len(X) // len(counts))
        return each.reshape(-1, 1, 1)

    def _begin(self) -> None:
        group, products, G = self.group, self.products, self.matrices.pop("gradient")
        W, root = frame_and_root(self.matrices, group)
        G = G if root is None else products.times(G, root.mH).to(G.dtype)
        G = projected_gradient(W, G, products)
        if (factor := -group["gain"] if group["maximize"] else group["gain"]) != 1:
            G = G.mul_(factor)
        moments = {key: self.matrices[key] for key in self.rule._moments(group)}
        direction = self.rule._direction(G, moments, self._count(), group, products)
        self.step, self.bound = self._step_along(W, direction)
        if self.syncs:
            self.questions = [strays(self.matrices, group, products.exact()).to(W.real.dtype)]
            self.questions += [self._largest_angle()] if self.rule._largest_norm is None else []
        elif isinstance(self.rate, Tensor) or self.rate != 0:
            has_strayed = strays(self.matrices, group, products.exact(), far=True)
            assert_on_device(
                ~(has_strayed & (self.rate != 0)),
                "an orthogonal weight was overwritten where a step with no host sync could not "
                "see it: write it in place under torch.no_grad(), not through .data, and take the "
                "next step outside compiled code and CUDA graphs",
            )

    def _largest_angle(self, among: Tensor | None = None) -> Tensor:
        angles = self.step.angle_bounds(tight=False).nan_to_num(math.inf, math.inf)
        return (angles if among is None else angles.where(among, 0)).amax()

    def _step_along(self, W: Tensor, direction: Tensor) -> tuple[Step, float]:
        """The step, and what is known of its largest angle without a host sync."""
        rate, cap, products = self.rate, self.group["max_angle"], self.products
        if self.rule._largest_norm is not None:
            angle = self.rule._largest_norm * angle_over_norm(W)
            if isinstance(rate, Tensor):
                cap = cap or UNSEEN_MAX_ANGLE
                return Step(W, direction.mul_(-rate.clamp(max=cap / angle)), products), cap
            rate = rate if cap is None else min(rate, cap / angle)
            return Step(W, direction.mul_(-rate), products), rate * angle
        if cap is not None:
            sizes = largest_entries(direction)
            step = Step(W, direction.div_(sizes[:, None, None]), products)
            angles = step.angle_bounds(True)
            step.scale(-torch.minimum(rate * sizes, cap / angles))
            return step, cap
        step, max_norm = Step(W, direction.mul_(-rate), products), products.policy.max_norm
        if self.syncs or max_norm is None:
            return step, math.inf
        bound = 1.04 * max_norm * angle_over_norm(W) * W.shape[-1] ** (1 / 8)
        angles = step.angle_bounds(True)
        step.scale(torch.ones_like(angles).where(angles <= bound, math.nan))
        return step, bound

    def finish(self, answers: list[float]) -> bool:
        """Writes the results. If a weight has to be refused, it moves none and gives False."""
        has_strayed, *angles = answers or [False]
        moves = len(self.stack.own) > 0 and (isinstance(self.rate, Tensor) or self.rate != 0)
        is_refused = moves and bool(has_strayed) and not self._repair()
        if moves and not is_refused:
            if angles and angles[0] == math.inf:
                # A step that is not finite gives NaN by any method, and must not slow the others.
                angles = read([self._largest_angle(self.step.D.isfinite().all((-2, -1)))])
            self._end(min([self.bound, *angles]))
        self.stack.scatter({key: self.matrices[key] for key in ("weight", *self.keys)})
        return not is_refused

    def _repair(self) -> bool:
        found = Examination(self.matrices, self.group, True, self.products.policy)
        if (found.is_refused & found.X.isfinite().all((-2, -1))).any():
            return False
        self.matrices |= found.repaired()
        self.step.W = frame_and_root(self.matrices, self.group)[0]
        return True

    def _end(self, bound: float) -> None:
        W, gain = self.step.end(bound), self.group["gain"]
        del self.step
        if self.group["keep_gram"]:
            root = self.matrices["root"][:, : W.shape[-1]]
            self.matrices["frame"], self.matrices["weight"] = (
                W,
                self.products.exact().times(W, root),
            )
        else:
            self.matrices["weight"] = W if gain == 1 else W.mul_(gain)


def finish_all(moves: list[Move]) -> bool:
    """Finishes the moves behind one host sync, and empties the list. False if any was refused."""
    questions = [question for move in moves for question in move.questions]
    answers, is_fine = read(questions) if questions else [], True
    while moves:
        count = len(moves[0].questions)
        is_fine &= moves.pop(0).finish(answers[:count])
        answers = answers[count:]
    return is_fine
