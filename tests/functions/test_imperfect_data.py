"""`logm` and `unwrap` on stretched, noisy, rounded and missing samples."""

import math
import random
import warnings

import pytest
import torch
from oracles import (
    F64,
    close,
    daleckii_krein,
    nearest_rotation,
    rotation,
    uniform,
    with_angles,
    with_norm,
)
from torch.linalg import matrix_norm

import torch_skewexp as se

PI = math.pi
FLAWS = {
    "stretch": lambda Q: 1.004 * Q,
    "entry noise": lambda Q: Q + 1e-3 * torch.randn_like(Q),
    "four decimals": lambda Q: Q.round(decimals=4),
    "float16": lambda Q: Q.half().double(),
    "bfloat16": lambda Q: Q.bfloat16().double(),
}


def sizes(seed, count):
    """Both ends of the range, and others that are uniform in the logarithm."""
    draw = random.Random(seed)
    return [2, 3, 4, 200, *(round(5 * 40 ** draw.random()) for _ in range(count))]


def rounding(dtype, n, norm):
    return 30 * torch.finfo(dtype).eps * (math.sqrt(n) + norm)


def misses(A, Q):
    return matrix_norm(daleckii_krein(A) - nearest_rotation(Q.double()), 2)


def test_a_stretch_does_not_merge_angles(device):
    A, E = with_norm(uniform(8, 64), 6), with_norm(uniform(8, 64), 0.3)
    close(se.logm(1.004 * daleckii_krein(A).to(device), near=(A + E).to(device)), A, 1e-10)


@pytest.mark.parametrize("flaw", FLAWS)
@pytest.mark.filterwarnings("ignore:no logarithm")  # noise at a tie can leave none that is near
def test_the_nearby_logarithm_is_always_a_logarithm(device, dtype, flaw):
    for n in sizes(flaw, 5):
        step = 5 * torch.finfo(dtype).eps * (math.sqrt(n) + 8)
        chained = [1 + 2 * PI * (j % 2) + step * j for j in range(n)]
        families = [[2 * PI] * n, [PI, 3 * PI] * n, [1, 1 + 2 * PI, 2 * PI - 1] * n, chained]
        A = torch.stack([with_norm(uniform(n), 6), *(with_angles(a, n) for a in families)])
        Q, near = FLAWS[flaw](daleckii_krein(A)).to(dtype), A + with_norm(uniform(5, n), 0.3)
        found = se.logm(Q.to(device), near=near.to(device, dtype)).cpu()
        assert misses(found, Q).max() <= rounding(dtype, n, 3 * PI)


@pytest.mark.parametrize("flaw", FLAWS)
def test_unwrap_keeps_to_the_path_and_near_each_sample(dtype, flaw):
    for n in sizes(flaw, 3):
        t = torch.linspace(0, 4 * PI, 41, dtype=F64)[30 if n > 40 else 0 :, None, None]
        path = t * with_angles([1, 0.5, *torch.rand(n).tolist()], n)
        Q = FLAWS[flaw](daleckii_krein(path)).to(dtype)
        found = se.unwrap(Q, start=path[0].to(dtype))
        distance = matrix_norm(Q - nearest_rotation(Q.double()), 2)
        assert (misses(found, Q) <= 1e-4 + 4 * distance + rounding(dtype, n, 4 * PI)).all()
        assert matrix_norm(found - path, 2).max() < 1


@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("n", [2, 3, 8, 64])
def test_half_precision_is_only_rounded_at_the_end(device, half, n):
    path = torch.linspace(0, 8, 20, dtype=F64)[:, None, None] * with_norm(uniform(n), 1)
    Q, near = daleckii_krein(path[:7]).to(device, half), path[:7].to(device, half)
    assert torch.equal(se.logm(Q, near=near), se.logm(Q.float(), near=near.float()).to(half))
    close(se.unwrap(daleckii_krein(path).to(device, half)).double(), path, 0.1)


@pytest.mark.parametrize("n", [2, 3, 4, 7])
@pytest.mark.parametrize("missing", [math.nan, math.inf])
def test_unwrap_carries_on_across_gaps(device, dtype, n, missing):
    t = torch.tensor([2.8, 2.9, 3.0, 3.1, 3.2, 3.3, 3.4], dtype=F64)[:, None, None, None]
    path = (t * with_angles([1, 0.3], n)).repeat(1, 4, 1, 1)
    Q = daleckii_krein(path).to(device, dtype)
    for step, which in [(3, 0), (0, 1), (3, 2), (4, 2), (6, 2)]:
        Q[step, which, -1, 0], path[step, which] = missing, math.nan
    found = se.unwrap(Q.requires_grad_())
    assert torch.equal(found.isnan().cpu(), path.isnan())
    close(found.nan_to_num(), path.nan_to_num().to(dtype), 200 * torch.finfo(dtype).eps)
    gradient = torch.autograd.grad(found.nan_to_num().tril().sum(), Q)[0]
    assert gradient[~found.isnan()].isfinite().all()


@pytest.mark.parametrize("n", [3, 6])
def test_a_guide_that_is_not_finite_spoils_its_own_result_alone(device, n):
    A = with_norm(uniform(2, n), 4).to(device)
    Q, near = se.expm(A), A.clone()
    near[0] = math.nan
    for found in (se.logm(Q, near=near), se.unwrap(Q.expand(3, 2, n, n), start=near)[-1]):
        assert found[0].isnan().all()
        close(found[1], A[1], 1e-12)


@pytest.mark.parametrize(("n", "angles"), [(3, [1]), (4, [1, 1]), (5, [1, 0.3])], ids=str)
def test_noise_does_not_lose_a_path_at_a_full_turn(device, dtype, n, angles):
    t = torch.arange(2 * PI - 0.1, 2 * PI + 0.1, 0.002, dtype=F64)[:, None, None, None]
    path = t * torch.stack([with_angles(angles, n) for _ in range(40)])
    jitter = with_norm(uniform(*path.shape[:-1]), 1e-3)
    Q, start = (
        M.to(device, dtype) for M in (daleckii_krein(path) @ daleckii_krein(jitter), path[0])
    )
    found = se.unwrap(Q, start=start, noise=1e-2).cpu()
    assert matrix_norm(found - path, 2)[-1].max() < 0.15
    assert misses(found, Q.cpu()).max() <= 1e-2 + rounding(dtype, n, 2 * PI)
    with pytest.warns(UserWarning, match="raise `noise`"):
        se.unwrap(Q, start=start)


@pytest.mark.parametrize("noise", [-1e-3, math.nan, 5])
def test_bad_noise(noise):
    with pytest.raises(ValueError, match="noise is"):
        se.unwrap(torch.eye(3)[None], noise=noise)


@pytest.mark.parametrize("n", [3, 4])
@pytest.mark.parametrize("dim", [0, 1, 2, -4])
def test_unwrap_names_places_as_the_caller_sees_them(n, dim):
    Q = torch.eye(n, dtype=F64).repeat(6, 3, 4, 1, 1)
    Q[4, 1, 2, 0] *= -1
    with pytest.raises(ValueError, match=r"reflection at batch index \(4, 1, 2\)"):
        se.unwrap(Q, dim)
    Q[4, 1, 2] *= 2
    with pytest.raises(ValueError, match=r"not orthogonal at batch index \(4, 1, 2\)"):
        se.unwrap(Q, dim)
    A = with_angles([6], n, rotated=False)
    Q = daleckii_krein(A).repeat(6, 3, 4, 1, 1)
    Q[4, 1, 2] = Q[4, 1, 2].roll((1, 1), (0, 1))
    with pytest.warns(UserWarning, match=r"no logarithm at batch index \(4, 1, 2\)"):
        se.unwrap(Q, dim, start=A)


@pytest.mark.parametrize("n", [2, 3, 4, 5, 8, 21])
@pytest.mark.parametrize("stretch", [1, 1.001])
def test_a_half_turn_does_not_depend_on_its_neighbours(any_kernel, dtype, n, stretch):
    families = [[PI], [PI, 1, 0.3], [PI, PI, 2], [PI] * n]
    A = torch.stack([with_angles(angles, n) for angles in families for _ in range(4)])
    Q = stretch * daleckii_krein(A)
    drifted = torch.stack([rotation(n) for _ in range(40)]) + 1e-3 * torch.randn(40, n, n)
    crowd = torch.cat([Q, drifted]).to(any_kernel, dtype)
    for log in (se.logm, lambda Q: se.logm(Q, near=0 * Q), lambda Q: se.unwrap(Q[None])[0]):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            alone = torch.stack([log(M) for M in crowd[: len(Q)]])
            close(log(crowd)[: len(Q)], alone, torch.finfo(dtype).eps ** 0.5)


@pytest.mark.parametrize("n", [3, 4, 16])
def test_the_rounding_of_bfloat16_is_no_fault(device, n):
    a, b = daleckii_krein(0.5 * uniform(2, 1024, n) / n**0.5).float().to(device)
    with torch.autocast(device.type, torch.bfloat16):
        Q = a.mT @ b
        found = se.logm(Q), se.unwrap(Q[None])[0]
    for A in found:
        close(daleckii_krein(A), nearest_rotation(Q.cpu().double()), 8e-3)
    for wrong in (1.05 * Q, 2 * Q):
        with pytest.raises(ValueError, match="not orthogonal"):
            se.logm(wrong)
