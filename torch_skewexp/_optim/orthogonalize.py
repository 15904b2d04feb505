"""From any weights to the orthogonal ones that their groups ask for."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from .._backends.policy import setting
from .._compat.sharding import is_sharded, local
from .._ops.polar import polar_factor
from .base import MATRIX_OPTIONS, check_matrix_options
from .owners import Owners
from .rules import Group
from .stack import Layout, parts_of, stack_bytes, stacks_of
from .watch import name_of
from .weights import check_kind


def _as_groups(given: list[Any]) -> list[Group]:
    """Whole groups, whose names are apart from their parameters, as an optimizer has them."""
    groups = []
    for group in given if given and isinstance(given[0], dict) else [{"params": given}]:
        members = group["params"]
        if not isinstance(members, (Tensor, list)):
            members = group["params"] = list(members)  # The optimizer must find a generator's too.
        members = [members] if isinstance(members, Tensor) else members
        whole = (
            MATRIX_OPTIONS
            | group
            | {"params": [m[1] if isinstance(m, tuple) else m for m in members]}
        )
        if members and all(isinstance(member, tuple) for member in members):
            whole["param_names"] = [name for name, _ in members]
        if strangers := [one for one in whole["params"] if not isinstance(one, Tensor)]:
            raise TypeError(
                f"expected parameters or groups of them, not {type(strangers[0]).__name__}"
            )
        check_matrix_options(whole)
        groups.append(whole)
    return groups


@torch.no_grad()
def orthogonalize_(params: ParamsT) -> list[Any]:
    """Replaces each weight by the nearest one that its group allows, to train from scratch.

    It takes any dtype and sharding. For sharded weights, call it on every rank. It reads only the
    keys of groups, so put `blocks` and `gain` there, and not in the optimizer's arguments. Groups
    with `"orthogonal": False` or `keep_gram` are skipped.

    Args:
        params: what an optimizer takes: the weights, or groups of them.

    Returns:
        The same, as a list.

    Raises:
        TypeError: for what is not a dense floating-point parameter.
        ValueError: for a weight that is not a matrix or not finite, or a bad option. No weight has
            then been changed.

    Examples:
        >>> W = nn.Parameter(torch.randn(5, 3))
        >>> _ = se.orthogonalize_([{"params": [W], "gain": 2}])
        >>> torch.allclose(W.T @ W, 4 * torch.eye(3), atol=1e-5)
        True
    """
    if isinstance(params, (Tensor, nn.Module)) and not isinstance(params, nn.ParameterList):
        raise TypeError(
            f"expected parameters or groups of them, not one {type(params).__name__}: pass a "
            "list, or torch_skewexp.param_groups(model)"
        )
    given, owners = list(params), Owners()
    groups = dict(enumerate(_as_groups(given)))
    groups = {number: g for number, g in groups.items() if g["orthogonal"] and not g["keep_gram"]}
    spoiled = {}
    for number, group in groups.items():
        for place, weight in enumerate(group["params"]):
            check_kind(weight, Layout.of(group), name := name_of(group, number, place))
            owners.of(weight)  # This finds the ranks that have to agree.
            if not (local(weight) if is_sharded(weight) else weight).isfinite().all():
                spoiled[name] = True
    if spoiled := owners.union(spoiled):
        raise ValueError(f"{min(spoiled)} holds NaN or inf: give it finite values first")
    for group in groups.values():
        layout, cap = Layout.of(group), stack_bytes(group["params"])
        parts = parts_of(group["params"], [{}] * len(group["params"]), layout, owners, cap)
        for stack in stacks_of(parts, layout, owners, cap):
            X = stack.gather(["weight"])["weight"]
            stack.scatter({"weight": polar_factor(X, setting.policy) * group["gain"]})
        torch.autograd.graph.increment_version(group["params"])
    return given
