"""The cases of report.py: a call of each public function, with its backward pass if it has one.

A case is named by its kind and two sizes. They are the batch and n for a function, and the inputs
and outputs for a layer or a weight. An adapter's second size is that of its blocks. A Llama's are
its width and its number of tokens.
"""

import copy
import math
import re
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import report_models
import timing
import torch
import training
from torch import Tensor, nn
from torch.nn.utils import parametrizations

import torch_skewexp as se
from torch_skewexp._switch import override

NORM = 1
Run = Callable[[], Tensor]
# A maker takes the options of `.to`, and returns a run on copies of the same inputs.
Maker = Callable[..., Run]


class Case(NamedTuple):
    make: Maker
    n: int
    peers: Mapping[str, Maker] = {}
    # A case that is not compared with double precision has its own error, as a share of its limit.
    error: Callable[..., float] | None = None


def _flat(*tensors: Tensor) -> Tensor:
    return torch.cat([tensor.detach().flatten() for tensor in tensors])


def _function(function: Callable[..., Tensor], *inputs: Tensor) -> Maker:
    """The gradient in the first input, or the value if it has none."""

    def make(**to: Any) -> Run:
        first, *rest = (X.to(**to) for X in inputs)
        leaf, cotangents = first.detach().requires_grad_(), []

        def run() -> Tensor:
            Y = function(leaf, *rest)
            if not Y.requires_grad:
                return Y
            if not cotangents:
                noise = torch.randn(Y.shape, generator=torch.Generator().manual_seed(0))
                cotangents.append(noise.to(Y))
            return torch.autograd.grad(Y, leaf, cotangents)[0]

        return run

    return make


def _generators(batch: int, n: int, dtype: torch.dtype) -> Tensor:
    """Skew matrices of norm about NORM. Exact norms of large inputs would take too long."""
    if n <= 256:
        some = timing.random_skew(min(batch, 64), n, NORM, dtype=dtype).view(-1, n, n)
        return some[torch.arange(batch) % len(some)].squeeze(0)
    A = timing.random_skew(batch, n, dtype=dtype)
    return A * (NORM / (2 * math.sqrt(n) * A.std()))  # This is the edge of Wigner's semicircle.


def _through_cpu(function: Callable[..., Tensor], *inputs: Tensor) -> Maker:
    """The same call on copies on the CPU, with its result brought back."""
    return _function(
        lambda *given: function(*(X.cpu() for X in given)).to(given[0].device), *inputs
    )


def _forcing(make: Maker, **shortcuts: bool) -> Maker:
    """Our own other method, as a peer. These rows show where each threshold belongs."""
    return lambda **to: override(shortcuts)(make(**to))


def _cayley(A: Tensor) -> Tensor:
    return timing.cayley(A.shape[-1], dtype=A.dtype, device=A.device)(A)


def _time_points(A: Tensor) -> Tensor:
    t = torch.linspace(0, 1, 16, dtype=A.real.dtype, device=A.device)
    return t.view(-1, *[1] * (A.dim() - 2))


def _all_maps(geometry: Any, Q: Tensor) -> Tensor:
    """The five maps of `stiefel` or `grassmann`, between I and the first quarter of Q's columns."""
    Y = Q[..., : Q.shape[-1] // 4]
    W = torch.eye(*Y.shape[-2:], dtype=Y.dtype, device=Y.device).expand_as(Y)
    ends = [geometry.exp(W, 2 * geometry.log(W, Y)), geometry.interpolate(W, Y, 0.3)]
    return geometry.mean(torch.stack(ends)) * geometry.distance(W, Y)[..., None, None]


# Each gives a function and its inputs, from a skew matrix of norm NORM, a random matrix, and the
# first one's exponential.
FUNCTIONS: dict[str, Callable[[Tensor, Tensor, Tensor], tuple]] = {
    "skew": lambda A, X, Q: (se.skew, X),
    "expm_at_many_t": lambda A, X, Q: (lambda A: se.expm(A, t=_time_points(A)), A),
    "expm_at_one_t": lambda A, X, Q: (partial(se.expm, t=torch.tensor(0.5)), A),
    "expm_multiply": lambda A, X, Q: (se.expm_multiply, A, X[..., :4]),
    "dexp": lambda A, X, Q: (se.dexp, A, X),
    "dexp_adjoint": lambda A, X, Q: (se.dexp_adjoint, A, X),
}
WITH_HOST_SYNC: dict[str, Callable[[Tensor, Tensor, Tensor], tuple]] = {
    "dexp_inv": lambda A, X, Q: (lambda X, A: se.dexp_inv(A, X), X, A),
    "schur": lambda A, X, Q: (lambda X, A: se.schur(A).dexp(X), X, A),
    "conjugate_distance": lambda A, X, Q: (lambda A: se.conjugate_distance(A.detach()), A),
    "logm": lambda A, X, Q: (se.logm, Q),
    "logm_near": lambda A, X, Q: (lambda Q, A: se.logm(Q, near=0.9 * A), Q, A),
    "polar": lambda A, X, Q: (se.polar, Q + X / (4 * math.sqrt(X.shape[-1]))),
    "stiefel": lambda A, X, Q: (partial(_all_maps, se.stiefel), Q),
    "grassmann": lambda A, X, Q: (partial(_all_maps, se.grassmann), Q),
    "unwrap": lambda A, X, Q: (se.unwrap, se.expm(A, t=_time_points(A))),
}


def _module(
    module: nn.Module,
    x: Tensor,
    before: Callable[[nn.Module], object] = lambda _: None,
    context: Callable[[nn.Module], Any] = nullcontext,
) -> Maker:
    """The output, and the gradients of the trained parameters."""

    def make(**to: Any) -> Run:
        before(model := copy.deepcopy(module).to(**to))
        inputs, trained = x.to(**to), [p for p in model.parameters() if p.requires_grad]

        def run() -> Tensor:
            with context(model):
                y = model(inputs)
            y = y[0] if isinstance(y, tuple) else y
            gradients = torch.autograd.grad(y, trained, y.detach().flip(-1))
            return _flat(y, *gradients)

        return run

    return make


def _away_from_zero(module: nn.Module, n: int) -> nn.Module:
    for parameter in module.parameters():
        if parameter.requires_grad:
            parameter.data += 0.1 * torch.randn_like(parameter) / math.sqrt(n)
    return module


def _step_and_rebase(model: nn.Module) -> None:
    """The margin is so wide that any generator but zero is rebased."""
    optimizer = torch.optim.SGD(model.parameters())
    se.auto_rebase(model, optimizer, margin=3.1)
    optimizer.step()


def _by_peft(layer: nn.Module, block_size: int) -> nn.Module:
    from peft import get_peft_model

    from torch_skewexp.peft import ExpOFTConfig

    config = ExpOFTConfig(oft_block_size=block_size, target_modules=["0"])
    return get_peft_model(nn.Sequential(layer), config)


def _layer(kind: str, n: int, k: int, dtype: torch.dtype) -> Case:
    def linear(outputs: int = k) -> nn.Linear:
        return nn.Linear(n, outputs, bias=False, dtype=dtype)

    x, options = torch.randn(32 if kind == "matrix_free" else 256, n, dtype=dtype), {}
    if kind in ("adapter", "peft"):
        adapted = (se.rotation_adapter if kind == "adapter" else _by_peft)(linear(n), k)
        return Case(_module(_away_from_zero(adapted, k), x), n)
    if kind == "orthogonal_conv":
        conv = nn.Conv2d(n, k, 3, 2, 1, bias=False, padding_mode="circular", dtype=dtype)
        image = torch.randn(4, n, 8, 8, dtype=dtype)
        return Case(_module(_away_from_zero(se.orthogonal_conv(conv), k), image), 9 * k)
    if kind == "LSTM":
        lstm = se.orthogonal(nn.LSTM(n, k, dtype=dtype), "weight_hh_l0")
        return Case(_module(_away_from_zero(lstm, k), x.view(8, 32, n)), k)
    layers = [se.orthogonal(linear()) for _ in range(8 if kind == "cached" else 1)]
    if kind == "cached":
        options = {"context": se.cached}
    elif kind in ("merge", "rebase", "auto_rebase"):
        options = {"before": {"merge": se.merge, "rebase": se.rebase}.get(kind, _step_and_rebase)}
    ours = _module(_away_from_zero(nn.Sequential(*layers), n), x, **options)
    maps = {} if options else {"PyTorch's default": None, "Cayley": "cayley"}
    peers = {
        name: _module(parametrizations.orthogonal(linear(), "weight", how), x)
        for name, how in maps.items()
    }
    return Case(ours, n, peers)


def _optimizer(kind: str, n: int, k: int, dtype: torch.dtype) -> Case:
    """Every step starts from the same weights and gradients, and so leads to the same place."""
    starts = torch.linalg.qr(torch.randn(4, n, k, dtype=dtype)).Q.contiguous()
    gradients = torch.randn_like(starts) / math.sqrt(n)

    def make(method: Callable[..., torch.optim.Optimizer], **to: Any) -> Run:
        values = starts.to(**to)
        weights = [nn.Parameter(value.clone()) for value in values]
        for weight, gradient in zip(weights, gradients.to(**to), strict=True):
            weight.grad = gradient
        optimizer = method(weights, lr=0.05)

        def run() -> Tensor:
            for weight, value in zip(weights, values, strict=True):
                weight.data.copy_(value)
            optimizer.step()
            return _flat(*weights)

        return run

    def ours(weights: list[Tensor], lr: float) -> torch.optim.Optimizer:
        layers = [nn.Linear(k, n, bias=False) for _ in weights]
        for layer, weight in zip(layers, weights, strict=True):
            layer.weight = weight
        groups = se.orthogonalize_(se.param_groups(nn.Sequential(*layers)))
        options = {"eps": 1} if kind == "OrthogonalAdam" else {}
        return getattr(se, kind)(groups, lr, **options)

    names = ["AdamW"] if dtype.is_complex else ["AdamW", "Muon"]
    peers = {name: partial(make, getattr(torch.optim, name)) for name in names}
    return Case(partial(make, ours), n, peers)


def _training(n: int, k: int) -> Case:
    """Whole steps of Adam on eight of our layers."""
    methods = [training.CAYLEY, training.DEFAULT, training.OPTIMIZER]
    methods += [training.GEOOPT[0]] * bool(find_spec("geoopt"))
    peers = {method: partial(report_models.training_step, method, n, k) for method in methods}
    ours = partial(report_models.training_step, training.LAYER, n, k)
    return Case(ours, n, peers, partial(report_models.defect_after_training, n, k))


def _llama(width: int, tokens: int) -> Case:
    step = partial(report_models.llama_step, width, tokens)
    peers = {name: partial(step, name) for name in ("LoRA", "PEFT's OFT")}
    return Case(partial(step, "ours"), width, peers, partial(report_models.merging_error, width))


def _peers(kind: str, make: Maker, A: Tensor, X: Tensor) -> dict[str, Maker]:
    if kind == "expm":
        peers = {"matrix_exp": _function(torch.matrix_exp, A), "Cayley": _function(_cayley, A)}
        return peers | {"no tensor cores": _forcing(make, tensor_cores=False)}
    if kind == "expm_at_many_t":
        by_hand = _function(lambda A: se.expm(_time_points(A)[..., None, None] * A), A)
        return {"by hand": by_hand, "factoring": _forcing(make, factor_once=True)}
    if kind == "expm_multiply":
        by_hand = _function(lambda A, X: se.expm(A) @ X, A, X[..., :4])
        return {"by hand": by_hand, "the series": _forcing(make, action=True, action_series=True)}
    return {}


def _parse(name: str) -> tuple[str, int, int]:
    kind, first, second = re.fullmatch(r"(\D*)(\d+)x(\d+)", name).groups()
    return kind or "expm", int(first), int(second)


def max_norm_of(name: str) -> float | None:
    """The bound under which a case needs no host sync, or None if a graph cannot capture it."""
    kind = _parse(name)[0]
    if kind in (*WITH_HOST_SYNC, "OrthogonalAdam", "training", "Llama"):
        return None
    return 1.1 * NORM if kind in ("expm", *FUNCTIONS) else 2


def build(name: str, dtype: torch.dtype) -> Case:
    torch.manual_seed(0)
    kind, *sizes = _parse(name)
    if kind.startswith("Orthogonal"):
        return _optimizer(kind, *sizes, dtype)
    if kind in ("training", "Llama"):
        return (_training if kind == "training" else _llama)(*sizes)
    if kind not in ("expm", *FUNCTIONS, *WITH_HOST_SYNC):
        return _layer(kind, *sizes, dtype)
    X = torch.randn_like(A := _generators(*sizes, dtype))
    if kind in WITH_HOST_SYNC:
        call = WITH_HOST_SYNC[kind](A, X, se.expm(A))
        return Case(_function(*call), sizes[1], {"through the CPU": _through_cpu(*call)})
    make = _function(se.expm, A) if kind == "expm" else _function(*FUNCTIONS[kind](A, X, A))
    return Case(make, sizes[1], _peers(kind, make, A, X))


def names(dtype: str, is_gpu: bool) -> list[str]:
    """All the cases, the most telling first. No kernel was tuned to n = 24, 65, 96, 200 or 1000."""
    found = ["256x8", "256x32", "16x65", "1x256", "Linear4096x4", "OrthogonalAdam512x512"]
    if dtype != "float32":
        return [*found, "1x1000", "logm64x64", "expm_at_many_t2x96"]
    if is_gpu:
        found += ["65536x16", "16384x32", "4096x64", "1024x128", "128x256", "8x1024", "1x4096"]
        found += ["Llama2048x16384"] * bool(find_spec("peft"))
        found += ["training1024x1024", "expm_multiply1x4096", "logm262144x3", "logm1x1024"]
    found += ["65536x3", "4096x24", "256x96", "16x200", "1x1000"]
    found += ["training16x16", "training64x64", "training256x256", "Linear1024x64"]
    found += [kind + "256x8" for kind in FUNCTIONS | WITH_HOST_SYNC]
    for kind in ("logm", "schur", "expm_at_many_t", "expm_multiply"):
        found += [kind + size for size in ("64x64", "1x512")]
    found += ["OrthogonalSGD16x16", "OrthogonalSGD1024x8", "OrthogonalAdam1024x8"]
    found += ["OrthogonalMuon768x768", "OrthogonalMuon1024x200"]
    found += ["Linear96x96", "Linear48x32", "matrix_free1024x1024", "cached16x16", "LSTM16x64"]
    found += ["orthogonal_conv8x16", "adapter1024x32", "merge64x64", "rebase256x8"]
    return found + ["auto_rebase64x64"] + ["peft256x32", "Llama256x256"] * bool(find_spec("peft"))
