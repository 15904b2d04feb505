"""What a weight must be, and making it so.

Note [The frame and the root]
A weight is W R. Its *frame* W has orthonormal columns, and is what a step moves. R stays: it is the
group's `gain`, or under `keep_gram` the *root* of the weight's Gram matrix. Then the state holds
both, so that R is never inverted. R fills the first rows of a tensor of the weight's shape, which
is sharded and saved as the moments are.

The weight is the truth. If someone else has written it, a small defect is projected away and a
large one is refused. Under `keep_gram` it is taken up as it is.
"""

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._backends.policy import Policy
from .._compat.sharding import is_sharded
from .._functions.checks import FULL
from .._math.matrices import HALF, cast, defect_of, norm_of
from .._ops.polar import MAX_DEFECT, is_far, polar_factor
from .products import Products
from .rules import Group, largest_entries
from .stack import GRAM_KEYS, SHAPED_KEYS, Layout, Matrices, State

PLAIN_GROUP = 'put it in a group with "orthogonal": False'


def check_kind(weight: Tensor, layout: Layout, name: str) -> None:
    if weight.dtype not in (*FULL, *HALF) or weight.layout != torch.strided:
        raise TypeError(
            f"{name} has dtype {weight.dtype} and layout {weight.layout}, and cannot be kept "
            f"orthogonal: make it a dense floating-point or complex tensor, or {PLAIN_GROUP}"
        )
    if weight.dim() < 2:
        raise ValueError(
            f"{name} has shape {tuple(weight.shape)}, and only matrices can be orthogonal: "
            f"{PLAIN_GROUP}, as torch_skewexp.param_groups does"
        )
    if weight.is_meta:
        raise ValueError(f"{name} is on the meta device: give it values first")
    if (size := layout.whole_matrix(weight.shape)[layout.blocks_dim]) % layout.blocks:
        word = "columns" if layout.blocks_dim else "rows"
        raise ValueError(
            f"blocks is {layout.blocks}, which does not divide the {size} {word} of {name}"
        )


def check_apart(named: Sequence[tuple[Tensor, str]]) -> None:
    """Two views of one memory would each get a step, and only the last would count."""
    spans = []
    for parameter, name in named:
        if not is_sharded(parameter) and parameter.layout == torch.strided and parameter.numel():
            edges = zip(parameter.shape, parameter.stride(), strict=True)
            extent = 1 + sum((size - 1) * stride for size, stride in edges)
            # Views with gaps may interleave, so of those only the first entry is compared.
            length = parameter.itemsize * (extent if extent == parameter.numel() else 1)
            spans.append((str(parameter.device), parameter.data_ptr(), length, name))
    spans.sort()
    for (device, start, length, name), (other_device, after, _, other) in pairwise(spans):
        if device == other_device and after < start + length:
            raise ValueError(
                f"{name} and {other} share memory: list tied weights once, and tie them by using "
                "the same Parameter"
            )


def fitted_state(
    weight: Tensor, state: State, keys: Sequence[str], group: Group, name: str
) -> State:
    """A new state with these keys, in the weight's precision and on its device."""
    for key in state.keys() & SHAPED_KEYS:
        if state[key].shape != weight.shape:
            raise ValueError(
                f"{name} has shape {tuple(weight.shape)}, and its {key} has "
                f"{tuple(state[key].shape)}: list the parameters in the order that they had when "
                "the state was saved"
            )
    dtype = torch.float32 if weight.dtype in HALF else weight.dtype
    device = weight.device if group["capturable"] else "cpu"
    fitted = {"step": torch.as_tensor(state.get("step", 0), dtype=torch.float32, device=device)}
    for key in keys:
        value = state.get(key)
        if value is not None and value.dtype == dtype and value.device == weight.device:
            fitted[key] = value.contiguous()
            continue
        fitted[key] = torch.zeros_like(weight, dtype=dtype, memory_format=torch.contiguous_format)
        if value is not None or key == "master":
            fitted[key].copy_(weight if value is None else value)
    return fitted


def frame_and_root(matrices: Matrices, group: Group) -> tuple[Tensor, Tensor | None]:
    """See Note [The frame and the root]. There is no root where R is the gain."""
    if group["keep_gram"]:
        return matrices["frame"], matrices["root"][:, : matrices["root"].shape[-1]]
    return matrices["weight"] if group["gain"] == 1 else matrices["weight"] / group["gain"], None


def strays(matrices: Matrices, group: Group, exact: Products, far: bool = False) -> Tensor:
    """Whether someone else has written a weight, judged by its products with one vector.

    With `far`, it passes a defect that corrections will wear down. A matrix that a gradient has
    spoiled is NaN, and always passes.
    """
    (W, root), times = frame_and_root(matrices, group), exact.times
    eps, k = torch.finfo(W.dtype).eps, W.shape[-1]
    signs = torch.arange(1, k + 1, device=W.device, dtype=torch.float32).square().sin().sign()
    v = cast(signs, W.dtype).view(1, k, 1).expand(len(W), k, 1)
    if root is None:
        miss = times(W.mH, times(W, v)) - v
        if far:  # The 2-norm of the defect is then above 1/2.
            return (norm_of(miss) > math.sqrt(k) / 2).any()
        return (miss.abs() > math.sqrt(eps) / 4).any()  # One correction serves up to here.
    image = times(matrices["weight"], v)
    limits = 100 * eps * largest_entries(root) * math.sqrt(k)
    return ((image - times(W, times(root, v))).abs() > limits[:, None, None]).any()


class Examination:
    """Marks of the matrices that may step as they are, and of those that must be refused."""

    def __init__(self, matrices: Matrices, group: Group, is_trained: bool, policy: Policy) -> None:
        self.matrices, self.group, self.exact = matrices, group, Products("ieee", policy)
        self.X, (W, root) = matrices["weight"], frame_and_root(matrices, group)
        eps = torch.finfo(W.dtype).eps
        self.defect = defect_of(W, self.exact.times)
        self.worst = self.defect.abs().amax((-2, -1))
        self.is_sound = self.worst <= 20 * eps * math.sqrt(W.shape[-2])
        if root is not None:
            misses = (self.X - self.exact.times(W, root)).abs().amax((-2, -1))
            self.is_sound &= misses <= 20 * eps * math.sqrt(W.shape[-1]) * largest_entries(self.X)
            self.is_refused = ~self.X.isfinite().all((-2, -1))
        else:
            # A weight that has been trained may have been averaged. A new one is likely a mistake.
            is_near = self.worst <= (0.5 if is_trained else MAX_DEFECT)
            self.is_refused = ~is_near
            if (doubtful := is_near & ~self.is_sound).any():
                self.is_refused[doubtful] = is_far(self.defect[doubtful], self.exact.times)

    def repaired(self) -> Matrices:
        """New values for those keys that have to change. Sound matrices keep their last bits."""
        policy, X = self.exact.policy, self.X
        keeps = (self.is_sound | self.is_refused)[:, None, None]
        if not self.group["keep_gram"]:
            W = frame_and_root(self.matrices, self.group)[0]
            nearest = polar_factor(W.where(~keeps, torch.eye(*W.shape[-2:]).to(W)), policy)
            return {"weight": X.where(keeps, nearest * self.group["gain"])}
        W = polar_factor(X, policy)
        root = pad(self.exact.times(W.mH, X), (0, 0, 0, X.shape[-2] - X.shape[-1]))
        return {
            key: self.matrices[key].where(keeps, M)
            for key, M in zip(GRAM_KEYS, (W, root), strict=True)
        }

    def complaint(self, place: int, weight: Tensor, name: str) -> str:
        """Why the matrix at this place is refused, and what to do about it."""
        group, worst = self.group, self.worst[place].item()
        subject = f"{name}, of shape {tuple(weight.shape)},"
        if not self.X[place].isfinite().all():
            return f"{subject} holds NaN or inf: load sound values first"
        where = " in its last two dimensions" if weight.dim() > 2 and not group["flatten"] else ""
        found = f"{subject} is not orthogonal{where}: max |W'W - I| is {worst:.2g}."
        square = 1 + self.defect[place].diagonal().real.mean().item()
        spread = (
            (self.defect[place] - (square - 1) * torch.eye(len(self.defect[place])).to(self.defect))
            .abs()
            .max()
        )
        if square > 0 and spread <= MAX_DEFECT * square:
            gain, count = group["gain"] * math.sqrt(square), round(square)
            is_stacked = count > 1 and abs(square - count) <= MAX_DEFECT * count
            return (
                f"{found} It is {gain:.4g} times an orthogonal matrix: give its group "
                f'"gain": {gain:.4g}'
                + f', or "blocks": {count} if it is a stack of so many' * is_stacked
                + f", or {PLAIN_GROUP}"
            )
        return (
            f"{found} To train from scratch, call torch_skewexp.orthogonalize_ on the groups. To "
            'keep pretrained values, give its group "keep_gram": True. If it is an average of '
            "orthogonal weights, project it with torch_skewexp.polar. If it need not be "
            f"orthogonal, as an adapter's generator, {PLAIN_GROUP}. A convolution's kernel needs "
            '"flatten": True, and packed gates or Q, K and V need "blocks"'
        )


def is_generator(X: Tensor, G: Tensor) -> Tensor:
    """Marks the trainable tensors of orthogonal layers, ours or PyTorch's, which start as -I.

    Their diagonal stays at -1, and their gradient is a lower triangle.
    """
    diagonal = X.diagonal(dim1=-2, dim2=-1).real
    return (diagonal == -1).all(-1) & ~G.triu(1).any((-2, -1)) & G.any((-2, -1))
