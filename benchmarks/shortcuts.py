"""What each shortcut gains: the time of a whole step without it, over the time with it.

Each case is one that its shortcut is meant for. Some shortcuts save host syncs on a GPU, and for
those this counts the reads of a tensor's value instead, under the backend that a GPU would use.
"""

import argparse
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial, reduce

import torch
from timing import heading, race, random_rotations, random_skew, round_trip, row
from torch import Tensor, nn
from torch.profiler import ProfilerActivity, profile

import torch_skewexp as se
from torch_skewexp._switch import SHORTCUTS, override

Run = Callable[[], object]


def step(model: nn.Module, x: Tensor, *, cached: bool = False, rebase: bool = False) -> Run:
    """A step of SGD. Its rate is zero, so that every run sees the same generators."""
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    for parameter in trained:
        parameter.data.normal_(0, 0.3 / max(parameter.shape) ** 0.5)
    optimizer = torch.optim.SGD(trained, lr=0)
    if rebase:
        se.auto_rebase(model, optimizer)

    def run() -> None:
        optimizer.zero_grad()
        with se.cached(model) if cached else nullcontext():
            y = model(x)
        (y[0] if isinstance(y, tuple) else y).square().sum().backward()
        optimizer.step()

    return run


def stack(depth: int, n: int, batch_size: int = 32, **options: bool) -> Run:
    model = nn.Sequential(*(se.orthogonal(nn.Linear(n, n)) for _ in range(depth)))
    return step(model, torch.randn(batch_size, n), **options)


def adapters(depth: int, n: int, batch_size: int = 32, **options: bool) -> Run:
    layers = (se.rotation_adapter(nn.Linear(n, n, bias=False), 16) for _ in range(depth))
    return step(nn.Sequential(*layers), torch.randn(batch_size, n), **options)


def embedding() -> Run:
    return step(se.rotation_adapter(nn.Embedding(8000, 256)), torch.arange(128))


def attention() -> Run:
    class SelfAttention(nn.Module):
        def __init__(self) -> None:
            super().__init__()
            self.inner = se.orthogonal(nn.MultiheadAttention(64, 4), "in_proj_weight")

        def forward(self, x: Tensor) -> Tensor:
            return self.inner(x, x, x)[0]

    return step(SelfAttention(), torch.randn(8, 4, 64))


def at_times(n: int, count: int) -> Run:
    t = torch.linspace(0, 3, count)
    return round_trip(lambda A: se.expm(A, t=t), random_skew(1, n), torch.randn(count, n, n))


def action(n: int, columns: int, norm: float = 1) -> Run:
    X = torch.randn(n, columns)
    return round_trip(lambda A: se.expm_multiply(A, X), random_skew(1, n, norm), X)


def logarithm(*, gradient: bool = False, near: bool = False) -> Run:
    Q = random_rotations(512, 8, torch.float32)
    guide = 1.01 * se.logm(Q) if near else None
    return round_trip(se.logm, Q, Q) if gradient else lambda: se.logm(Q, near=guide)


def path() -> Run:
    Q = se.expm(random_skew(1, 3, 1), t=torch.linspace(0, 50, 2000))
    return lambda: se.unwrap(Q)


def polar(*shape: int) -> Run:
    return round_trip(se.polar, *torch.randn(2, *shape))


def frames() -> Run:
    W, V = torch.randn(2, 64, 30, 7, dtype=torch.float64)
    W = se.polar(W)
    return round_trip(partial(se.stiefel.log, W), se.stiefel.exp(W, V / 7), V)


def thin_layer() -> Run:
    return step(se.orthogonal(nn.Linear(512, 16)), torch.randn(32, 512))


def optimizer_step(count: int, n: int, dtype: torch.dtype = torch.float32) -> Run:
    weights = [nn.Parameter(random_rotations(1, n, dtype)) for _ in range(count)]
    optimizer, x = se.OrthogonalAdam(weights), torch.randn(32, n, dtype=dtype)

    def run() -> None:
        optimizer.zero_grad()
        reduce(torch.matmul, weights, x).real.sin().sum().backward()
        optimizer.step()

    return run


def complex_step() -> Run:
    return optimizer_step(1, 128, torch.complex64)


def several_sizes() -> Run:
    layers = [se.orthogonal(nn.Linear(n, n + 8)) for n in range(80, 128, 8)]
    return step(nn.Sequential(*layers), torch.randn(32, 80), cached=True)


def round_trip_of_expm() -> Run:
    return round_trip(se.expm, random_skew(1, 8), random_skew(1, 8))


def loop_over_a_cell() -> Run:
    class Loop(nn.Module):
        def __init__(self) -> None:
            super().__init__()
            self.cell = se.orthogonal(nn.RNNCell(8, 64), "weight_hh")

        def forward(self, sequence: Tensor) -> Tensor:
            return reduce(lambda state, x: self.cell(x, state), sequence, None)

    return step(Loop(), torch.randn(50, 32, 8), cached=True)


# For each shortcut, this has when it applies, and the name and the maker of the case that is timed.
CASES: dict[str, tuple[str, str, Callable[[], Run] | None]] = {
    "skip_dispatcher": ("nothing traces the call", "expm, 1 of size 8", round_trip_of_expm),
    "tensor_cores": ("single precision on a recent NVIDIA GPU", "see `make report`", None),
    "fused_weight": ("a square layer, in eager code", "48 of size 16", partial(stack, 48, 16)),
    "fused_thin_weight": ("a rectangular one, at a norm below 4", "Linear(512, 16)", thin_layer),
    "fused_time_points": ("`t=`, in eager code", "2000 at n = 16", partial(at_times, 16, 2000)),
    "fused_action": ("`expm_multiply`, in eager code", "norm 400", partial(action, 512, 1, 400)),
    "fused_rotation": ("an adapter, in eager code", "16 of size 64", partial(adapters, 16, 64)),
    "factor_once": ("time points share a generator", "100 at n = 64", partial(at_times, 64, 100)),
    "action": ("few columns", "n = 512, 8 columns", partial(action, 512, 8)),
    "action_series": ("and a small norm", "n = 512, 8 columns", partial(action, 512, 8)),
    "gram_form": ("a thin layer on a GPU", "Linear(512, 16)", thin_layer),
    "native_step": ("real weights on the CPU", "16 of size 64", partial(optimizer_step, 16, 64)),
    "short_step": ("other steps, below an angle of 11", "complex, n = 128", complex_step),
    "native_log": ("`logm` on the CPU", "512 of size 8", logarithm),
    "native_log_gradient": ("its gradient", "512 of size 8", partial(logarithm, gradient=True)),
    "native_log_near": ("its `near`", "512 of size 8", partial(logarithm, near=True)),
    "native_walk": ("`unwrap` on the CPU", "2000 samples of size 3", path),
    "native_stiefel": ("the canonical `stiefel.log`, real", "64 pairs of 30 x 7", frames),
    "native_polar": ("small real matrices", "1024 of size 8", partial(polar, 1024, 8, 8)),
    "polar_by_gram": ("others of a modest condition", "4096 x 64", partial(polar, 4096, 64)),
    "once_per_forward": ("recurrence and attention", "MultiheadAttention(64, 4)", attention),
    "matrix_free": ("a large square `Linear`, few rows", "1 of size 1024", partial(stack, 1, 1024)),
    "rotate_input": ("an adapter on a plain `Linear`", "size 1024", partial(adapters, 1, 1024)),
    "rotate_output": ("one on a plain `Embedding`", "Embedding(8000, 256)", embedding),
    "cached": ("inside `cached`", "50 steps of RNNCell(8, 64)", loop_over_a_cell),
    "one_host_sync": ("the same, on a GPU", "6 layers of different sizes", several_sizes),
    "rebase_bound": ("`auto_rebase`", "4 of size 128", partial(stack, 4, 128, rebase=True)),
}
COUNTED = ("gram_form", "one_host_sync")


def without(name: str, run: Run) -> Run:
    def plain() -> None:
        with override({name: False}):
            run()

    return plain


def with_shortcut(name: str, run: Run) -> Run:
    def fast() -> None:
        with override() as runs:
            run()
        if not runs[name]:
            raise SystemExit(f"the case for {name} does not reach it")

    return fast


def host_syncs(run: Run) -> int:
    """Counts the reads of a number or a list, and the factorizations, which read a status."""
    lists, tolist = [], Tensor.tolist
    Tensor.tolist = lambda tensor: lists.append(tensor) or tolist(tensor)
    try:
        with se.use_backend("matmul"), profile(activities=[ProfilerActivity.CPU]) as events:
            run()
    finally:
        del Tensor.tolist
    reads = ("aten::_local_scalar_dense", "aten::nonzero", "aten::_linalg_eigh")
    return len(lists) + sum(event.name in reads for event in events.events())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SHORTCUTS, default=SHORTCUTS)
    parser.add_argument("--seconds", type=float, default=1, help="least time spent on each row")
    arguments = parser.parse_args()
    torch.manual_seed(0)
    heading("Shortcut", "When it applies", "Measured on", "ms", "Gain")
    for name in arguments.only:
        when, case, make = CASES[name]
        if make is None:
            row(f"`{name}`", when, case, "", "")
            continue
        run = make()
        ways = {"fast": with_shortcut(name, run), "plain": without(name, run)}
        if name not in COUNTED:
            times = race(ways, arguments.seconds)
            row(f"`{name}`", when, case, 1e3 * times["fast"], times["plain"] / times["fast"])
        else:
            run()  # The first step also validates the base points.
            plain, fast = host_syncs(ways["plain"]), host_syncs(ways["fast"])
            row(f"`{name}`", when, case, "", f"host syncs: {fast} for {plain}")


if __name__ == "__main__":
    main()
