"""The polar factor, beside SciPy's."""

import math

import pytest
import scipy.linalg
import torch
from derivative_checks import assert_same_transforms, thorough_gradcheck
from optimizer_programs import orthonormal
from oracles import C128, F64, close, defect
from scipy.spatial.transform import Rotation
from step_oracle import contract
from torch.linalg import matrix_norm

import torch_skewexp as se
from torch_skewexp._switch import override

SHAPES = [(1, 1), (2, 2), (3, 3), (4, 4), (9, 9), (33, 33), (70, 70), (5, 1), (3, 8), (90, 20)]
all_dtypes = pytest.mark.parametrize("dtype", [torch.float32, F64, torch.complex64, C128], ids=str)


def with_values(shape, values, dtype):
    k, wide = min(shape), C128 if dtype.is_complex else F64
    U, V = (orthonormal(size, k, dtype=wide).detach() for size in shape)
    return (U * torch.as_tensor(values, dtype=F64) @ V.mH).to(dtype)


@all_dtypes
@pytest.mark.parametrize("condition", [1, 1.1, 3, 1e3, 3e4])
def test_it_is_scipys_to_the_rounding_that_the_condition_allows(device, dtype, condition):
    for shape in SHAPES:
        X = with_values(shape, torch.logspace(0, -math.log10(condition), min(shape)), dtype)
        W, expected = se.polar(X.to(device)), scipy.linalg.polar(X.to(C128).numpy())[0]
        assert W.dtype == dtype and defect(W) <= contract(X)
        assert matrix_norm(W.cpu().to(C128) - torch.tensor(expected), 2) <= condition * contract(X)


@all_dtypes
def test_at_any_rank_and_scale_it_is_a_nearest_matrix_with_a_finite_gradient(device, dtype):
    for shape in SHAPES:
        k = min(shape)
        spectra = [[0] * k, [1] + [0] * (k - 1), [1] * (k - 1) + [0], torch.logspace(0, -20, k)]
        X = torch.stack([with_values(shape, values, dtype) for values in spectra])
        X = torch.cat([X, torch.ones_like(X[:1]), torch.eye(*shape)[None].flip(-1)]).to(device)
        for scale in (1e-25, 1, 1e30):
            W = se.polar(leaf := (scale * X).requires_grad_())
            assert defect(W) <= contract(X)
            overlaps = (W.detach().conj() * X).real.sum((-2, -1))
            best = matrix_norm(X.to(C128), "nuc")
            assert ((overlaps - best).abs() <= contract(X) * best).all()
            assert torch.autograd.grad(W, leaf, torch.randn_like(W))[0].isfinite().all()


@pytest.mark.parametrize("shape", [(2, 2), (3, 3), (8, 8), (31, 31), (64, 64), (5, 1), (50, 7)])
def test_each_kernel_on_sparse_graded_and_subnormal_matrices(any_kernel, dtype, shape):
    (n, k), info = shape, torch.finfo(dtype)
    sparse = torch.randint(-1, 2, (12, n, k)) * (torch.rand(12, n, k) < 1.5 / n)
    graded = torch.randn(2, n, k, dtype=F64) * torch.logspace(0, -30, k, dtype=F64)
    eye, dense = torch.eye(n, k, dtype=F64), torch.randn(4, n, k, dtype=F64).tanh()
    X = torch.cat([sparse, graded, graded.flip(-1), torch.stack([eye, -eye, eye.flip(0)]), dense])
    for scale in (1, info.tiny / 64, info.max / 8):
        given = (scale * X).to(dtype)
        exact = given.double() / scale
        values = torch.linalg.svdvals(exact)
        for proper in {False, n == k}:
            with override({"native_polar": True}):
                W = se.polar(given.requires_grad_(), proper=proper).detach()
            best = values.sum(-1) - (2 * values[:, -1] * (exact.det() < 0) if proper else 0)
            assert defect(W) <= contract(W) and (not proper or (W.det() > 0).all())
            assert (((W * exact).sum((-2, -1)) - best).abs() <= contract(W) * values.sum(-1)).all()


@pytest.mark.parametrize("shape", [(1000, 3), (8000, 4), (20000, 1), (500000, 2)], ids=str)
def test_the_roundings_of_equal_entries_do_not_add_up(device, shape):
    X = (
        torch.linspace(1, 2, 32 if shape[0] < 1e5 else 4)[:, None, None]
        .expand(-1, *shape)
        .to(device)
    )
    assert defect(se.polar(X)) <= contract(X)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64], ids=str)
@pytest.mark.parametrize("rows", [16384, 2_000_000])
def test_nor_do_they_in_a_matrix_that_is_nearly_orthogonal(device, dtype, rows):
    X = torch.linspace(1.001, 1.05, 8)[:, None, None].repeat(1, rows, 1) / math.sqrt(rows)
    W = se.polar(X.to(device, dtype))
    assert W.dtype == dtype and defect(W) <= contract(X)


def test_proper_gives_kabschs_rotation_even_for_flat_points(device):
    points = torch.randn(200, 12, 3, dtype=F64) * torch.tensor([1, 1, 1e-3])
    targets = points @ se.expm(se.skew(torch.randn(200, 3, 3, dtype=F64))).mT
    targets += 0.01 * torch.randn_like(points)
    covariances = (targets.mT @ points).to(device)
    fits = [
        Rotation.align_vectors(a, b)[0].as_matrix() for a, b in zip(targets, points, strict=True)
    ]
    close(se.polar(covariances, proper=True), torch.stack([*map(torch.tensor, fits)]), 1e-12)
    with pytest.raises(ValueError, match="proper=True"):
        se.logm(se.polar(covariances))


@pytest.mark.parametrize("n", [1, 2, 5, 40])
def test_proper_gives_up_the_least_singular_value(device, dtype, n):
    X = torch.cat(
        [torch.randn(20, n, n), torch.eye(n)[None] * torch.arange(-1, 2 * n - 2, 2).sign()]
    )
    W, values = se.polar(X.to(device, dtype), proper=True).cpu(), torch.linalg.svdvals(X.double())
    close(W.det(), torch.ones(21, dtype=dtype), n * contract(W))
    best = values.sum(-1) - 2 * values[:, -1] * (X.double().det() < 0)
    close((W * X).sum((-2, -1)).double(), best, n * contract(W) * values.max())


@pytest.mark.parametrize("dtype", [F64, C128], ids=str)
@pytest.mark.parametrize("shape", [(1, 1), (3, 3), (6, 6), (7, 3), (2, 5)])
def test_derivatives_are_right_at_an_orthogonal_matrix_too(device, dtype, shape):
    X = torch.stack([torch.randn(shape, dtype=dtype), orthonormal(*shape, dtype=dtype).detach()])
    thorough_gradcheck(se.polar, X.to(device))
    thorough_gradcheck(se.polar, X[1].to(device))


def test_the_derivatives_of_a_proper_factor(device):
    X = torch.randn(6, 4, 4, dtype=F64)
    assert (X.det() < 0).any()
    thorough_gradcheck(lambda X: se.polar(X, proper=True), X.to(device))


def by_iteration(X):
    for _ in range(9):
        X = 1.5 * X - 0.5 * X @ X.mT @ X
    return X


@pytest.mark.parametrize("values", [[1, 1, 1], [1.2, 0.7, 0.7]])
def test_every_transform_and_the_third_derivative(device, values):
    X = with_values((4, 3), values, F64).to(device)
    assert_same_transforms(se.polar, by_iteration, X)
    V, third = torch.randn_like(X), []
    for f in (se.polar, by_iteration):
        t = X.new_zeros((), requires_grad=True)
        value = f(X + t * V).sin().sum()
        for _ in range(3):
            (value,) = torch.autograd.grad(value, t, create_graph=True)
        third.append(value)
    close(*third, 1e-10)


@pytest.mark.parametrize("bad", [math.nan, math.inf])
@pytest.mark.parametrize("shape", [(3, 3), (40, 40), (9, 2)])
def test_nan_stays_in_its_matrix(device, dtype, shape, bad):
    X = torch.randn(3, *shape, dtype=dtype, device=device)
    expected = se.polar(X)
    X[1, 0, 0] = bad
    W = se.polar(X.requires_grad_())
    (gradient,) = torch.autograd.grad(W, X, torch.ones_like(W))
    close(W[::2], expected[::2], 100 * contract(X))
    assert W[1].isnan().all() and gradient[1].isnan().all() and gradient[::2].isfinite().all()


@pytest.mark.parametrize("shape", [(0, 3, 3), (2, 0, 0), (4, 0), (0, 4)])
def test_empty_input(device, shape):
    X = torch.empty(shape, device=device, requires_grad=True)
    assert torch.autograd.grad(se.polar(X).sum(), X)[0].shape == shape


def test_half_precision_autocast_and_compiling(default_device):
    X = torch.randn(2, 6, 4)
    close(se.polar(X.bfloat16()), se.polar(X.bfloat16().float()).bfloat16(), 0)
    compiled = torch.compile(se.polar, fullgraph=True, backend="aot_eager")
    with torch.autocast(default_device.type, torch.bfloat16):
        results = [f(X.requires_grad_()) for f in (se.polar, compiled)]
    assert defect(results[0]) <= contract(X)
    close(*(torch.autograd.grad(W.sin().sum(), X) for W in results), 1e-5)


def test_the_result_never_shares_memory_with_the_input():
    se.polar(X := torch.eye(3)).zero_()
    assert torch.equal(X, torch.eye(3))


def test_bad_input_is_named():
    for X in (torch.ones(3, 2), torch.ones(2, 2, dtype=C128)):
        with pytest.raises(ValueError, match="real square"):
            se.polar(X, proper=True)
    with pytest.raises(ValueError, match="shape"):
        se.polar(torch.ones(3))
    with pytest.raises(TypeError, match="int64"):
        se.polar(torch.ones(2, 2, dtype=torch.int64))
