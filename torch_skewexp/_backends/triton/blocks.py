"""Rows times a block-diagonal rotation, as in `_math/blocks.py`, in one pass over the rows.

Rows in half precision go to the tensor cores as they are, and all sums are in float32. A block
Q enters as Q - I, so that a small rotation is not rounded away, and in two halves of the rows'
dtype, so that it is far more exact than they are.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from .launch import launch, tile_count, tile_side
from .series import halves

MAX_N = 64
DTYPES = (torch.float16, torch.bfloat16, torch.float32)
_ROWS = 64
# A program takes up to this many tiles of rows, while there are still enough programs for a GPU.
_MOST_TURNS, _ENOUGH_PROGRAMS = 16, 1024


@triton.jit
def _rotate_kernel(
    rows: tl.tensor,
    blocks: tl.tensor,
    rotated: tl.tensor,
    others: tl.tensor,
    sums: tl.tensor,
    count: int,
    block_count: int,
    n: int,
    span: int,
    TRANSPOSED: tl.constexpr,
    ROWS: tl.constexpr,
    SIDE: tl.constexpr,
) -> None:
    """Fills `rotated` with rows @ blocks, and `sums` with each span's share of others^T @ rows.

    With TRANSPOSED it takes the transposed blocks. Without it, it gives the transposed sums.
    """
    dtype: tl.constexpr = rows.dtype.element_ty
    parts = tl.cdiv(count, span)
    block, part = tl.program_id(0) % block_count, tl.program_id(0) // block_count % parts
    group = (tl.program_id(0) // block_count // parts).to(tl.int64)
    i, j = tl.arange(0, SIDE)[:, None], tl.arange(0, SIDE)[None, :]
    in_block = (i < n) & (j < n)
    if rotated is not None:
        within = j * n + i if TRANSPOSED else i * n + j
        Q = tl.load(blocks + (group * block_count + block) * n * n + within, in_block, 0.0)
        E = Q - tl.where(i == j, 1.0, 0.0)
        high, low = halves(E, dtype)
    total = tl.zeros((SIDE, SIDE), tl.float32)
    for start in range(part * span, tl.minimum(count, part * span + span), ROWS):
        row = (start + tl.arange(0, ROWS))[:, None]
        places = ((group * count + row) * block_count + block) * n + j
        inside = (row < count) & (j < n)
        x = tl.load(rows + places, inside, 0.0)
        if rotated is not None:
            if dtype == tl.float32:  # Such rows have no bound, so float16 could not hold them.
                change = tl.dot(x, E, input_precision="tf32x3")
            else:
                change = tl.dot(x, high, tl.dot(x, low))
            tl.store(rotated + places, (x.to(tl.float32) + change).to(dtype), inside)
        if sums is not None:
            other = tl.trans(tl.load(others + places, inside, 0.0))
            total += tl.dot(other, x, input_precision="tf32x3")
    if sums is not None:
        within = i * n + j if TRANSPOSED else j * n + i
        tl.store(sums + tl.program_id(0).to(tl.int64) * n * n + within, total, in_block)


def fits(x: Tensor, Q: Tensor) -> bool:
    return Q.dtype == torch.float32 and Q.shape[-1] <= MAX_N and x.dtype in DTYPES and x.numel() > 0


def rotate(
    x: Tensor, Q: Tensor, transposed: bool, needs_rows: bool, others: Tensor | None = None
) -> tuple[Tensor | None, Tensor | None]:
    """x times the blocks, if that is needed, and the gradient in the blocks, if there are `others`.

    These are the rows of the forward pass, and x is then their cotangent.
    """
    x, Q = x.contiguous(), Q.contiguous()
    *batch, block_count, n, _ = Q.shape
    block_total = Q.numel() // (n * n)
    count = x.numel() // (block_total * n)
    turns = tile_count(count, _ROWS) * block_total // _ENOUGH_PROGRAMS
    span = _ROWS * min(_MOST_TURNS, max(1, turns))
    parts = tile_count(count, span)
    rotated, sums = torch.empty_like(x) if needs_rows else None, None
    if others is not None:
        others, sums = others.contiguous(), Q.new_empty(*batch, parts, block_count, n, n)
    arguments = x, Q, rotated, others, sums, count, block_count, n, span, transposed
    launch(_rotate_kernel, (parts * block_total,), x, *arguments, _ROWS, tile_side(n))
    if sums is None:
        return rotated, None
    return rotated, sums.squeeze(-4) if parts == 1 else sums.sum(-4)
