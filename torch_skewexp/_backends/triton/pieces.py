"""Functions for kernels: a team's work on one piece of a matrix, for `slots.by_pieces`.

A *place* is where a stored matrix lies: its data, its item, n and its `Form`.
"""

import triton
import triton.language as tl

from .series import X1, X2
from .slots import read, write
from .stored import FULL, largest_bits, load_stored, store_stored, within


@triton.jit
def _load(
    place: tl.tuple, row: tl.tensor, column: tl.tensor, LAYOUT: tl.constexpr, COMPLEX: tl.constexpr
) -> tl.tuple:
    """The matrix, and S + S^H for the S that is stored."""
    data, item, n, form = place
    S = within(
        load_stored(data, item, n, row, column, LAYOUT, COMPLEX), form, n, row, column, COMPLEX
    )
    facing = load_stored(data, item, n, column, row, LAYOUT, COMPLEX)
    facing = within(facing, form, n, column, row, COMPLEX)
    return S * form.straight + facing * form.transposed, S + facing


@triton.jit
def survey(
    side: int,
    row: tl.tensor,
    column: tl.tensor,
    COMPLEX: tl.constexpr,
    place: tl.tuple,
    LAYOUT: tl.constexpr,
    sizes: tl.tensor,
) -> None:
    """Raises two integers to the `largest_bits` of the two results of `_load`."""
    M, symmetric = _load(place, row, column, LAYOUT, COMPLEX)
    tl.atomic_max(sizes, largest_bits(M).to(tl.int64), sem="relaxed")
    tl.atomic_max(sizes + 1, largest_bits(symmetric).to(tl.int64), sem="relaxed")


@triton.jit
def fetch(
    side: int,
    row: tl.tensor,
    column: tl.tensor,
    COMPLEX: tl.constexpr,
    place: tl.tuple,
    LAYOUT: tl.constexpr,
    scales: tl.tuple,
    slot: tl.tensor,
    copy: tl.tuple,
) -> None:
    """Fills a slot. `copy` says whether to store the matrix as well, and in which data and item.

    The two scales are applied in turn, since their product may be beyond float32.
    """
    M, _ = _load(place, row, column, LAYOUT, COMPLEX)
    write(slot, side, row, column, M * scales[0] * scales[1])
    if copy[0]:
        store_stored(copy[1], copy[2], place[2], row, column, M, FULL, COMPLEX)


@triton.jit
def deliver(
    side: int,
    row: tl.tensor,
    column: tl.tensor,
    COMPLEX: tl.constexpr,
    place: tl.tuple,
    LAYOUT: tl.constexpr,
    scales: tl.tuple,
    slot: tl.tensor,
    identity: tl.tensor,
    base: tl.tuple,
) -> None:
    """Stores a slot, plus `identity` I. `base` says whether to add a matrix, and gives its data."""
    data, item, n, form = place
    Y = read(slot, side, row, column) * form.straight
    if form.transposed != 0:
        Y += read(slot, side, column, row) * form.transposed
    Y = Y * scales[0] * scales[1] + tl.where(row == column, identity, 0.0)
    if base[0]:
        Y += load_stored(base[1], item, n, row, column, FULL, COMPLEX)
    store_stored(
        data, item, n, row, column, within(Y, form, n, row, column, COMPLEX), LAYOUT, COMPLEX
    )


@triton.jit
def rescale(
    side: int,
    row: tl.tensor,
    column: tl.tensor,
    _: tl.constexpr,
    old: tl.tuple,
    scales: tl.tuple,
    new: tl.tuple,
) -> None:
    """From the generator and its square to the polynomial's first three factors."""
    A = read(old[0], side, row, column) * scales[0]
    B = read(old[1], side, row, column) * scales[1]
    write(new[0], side, row, column, A)
    write(new[1], side, row, column, B)
    write(new[2], side, row, column, A * X1 + B * X2)


@triton.jit
def transpose(
    side: int,
    row: tl.tensor,
    column: tl.tensor,
    _: tl.constexpr,
    source: tl.tensor,
    target: tl.tensor,
) -> None:
    write(target, side, row, column, read(source, side, column, row))
