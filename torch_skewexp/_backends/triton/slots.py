"""Functions for kernels: matrices that are kept as their halves, and a team's stages on them.

A *slot* holds the high halves of a real form, and then the low ones. Its `side` is a multiple of
16, and the padding is zero. So tensor cores take it as it lies, and nothing is split twice.
"""

from typing import NamedTuple

import triton
import triton.language as tl

from . import series
from .series import halves
from .team import next_stage, next_tile

SCALE = tl.constexpr(series.scale_for(series.LIMIT))
# Work that has no product goes in square pieces of this side.
_PIECE = tl.constexpr(64)


class Tiles(NamedTuple):
    """A product's tile has M rows and N columns, and is summed in slabs of depth K."""

    M: tl.constexpr
    N: tl.constexpr
    K: tl.constexpr
    COMPLEX: tl.constexpr


@triton.jit
def _tile_total(side: int, T: tl.constexpr) -> tl.tensor:
    return tl.cdiv(side >> T.COMPLEX, T.M) * tl.cdiv(side, T.N)


@triton.jit
def _piece_total(side: int) -> tl.tensor:
    return tl.cdiv(side, _PIECE) * tl.cdiv(side, _PIECE)


@triton.jit
def _find_piece(piece: tl.tensor, side: int) -> tl.tuple:
    across, steps = tl.cdiv(side, _PIECE), tl.arange(0, _PIECE)
    return (piece // across * _PIECE + steps)[:, None], (piece % across * _PIECE + steps)[None, :]


@triton.jit
def _find_tile(tile: tl.tensor, side: int, T: tl.constexpr) -> tl.tuple:
    """Of a complex matrix, a product computes only the even rows."""
    across = tl.cdiv(side, T.N)
    row = (tile // across * T.M + tl.arange(0, T.M))[:, None]
    return row << T.COMPLEX, (tile % across * T.N + tl.arange(0, T.N))[None, :]


@triton.jit
def _load_halves(slot: tl.tensor, side: int, row: tl.tensor, column: tl.tensor) -> tl.tuple:
    places, inside = slot + (row * side + column), (row < side) & (column < side)
    return tl.load(places, inside, 0.0), tl.load(places + side * side, inside, 0.0)


@triton.jit
def read(slot: tl.tensor, side: int, row: tl.tensor, column: tl.tensor) -> tl.tensor:
    high, low = _load_halves(slot, side, row, column)
    return (high.to(tl.float32) + low.to(tl.float32)) * (1 / SCALE)


@triton.jit
def write(slot: tl.tensor, side: int, row: tl.tensor, column: tl.tensor, x: tl.tensor) -> None:
    places, inside = slot + (row * side + column), (row < side) & (column < side)
    high, low = halves(x * SCALE, tl.float16)
    tl.store(places, high, inside)
    tl.store(places + side * side, low, inside)


@triton.jit
def _sum_of_products(
    factors: tl.tuple,
    side: int,
    row: tl.tensor,
    column: tl.tensor,
    ROUGH: tl.constexpr,
    T: tl.constexpr,
) -> tl.tensor:
    """A @ B for the slots (A, B), or A @ B + C @ D for four. A rough one has only high halves."""
    total, slabs = tl.zeros((row.shape[0], column.shape[1]), tl.float32), tl.cdiv(side, T.K)
    for slab in range(slabs * (len(factors) // 2)):
        left, right, start = factors[0], factors[1], slab * T.K
        if len(factors) == 4:
            left = tl.where(slab < slabs, left, factors[2])
            right = tl.where(slab < slabs, right, factors[3])
            start = tl.where(slab < slabs, slab, slab - slabs) * T.K
        depth = start + tl.arange(0, T.K)
        left_high, left_low = _load_halves(left, side, row, depth[None, :])
        right_high, right_low = _load_halves(right, side, depth[:, None], column)
        if ROUGH:
            total = tl.dot(left_high, right_high, total)
        else:
            total += series.dot(left_high, left_low, right_high, right_low)
    return total * (1 / (SCALE * SCALE))


@triton.jit
def combine(
    team: tl.tuple,
    turn: tl.tuple,
    factors: tl.tuple,
    terms: tl.tuple,
    results: tl.tuple,
    T: tl.constexpr,
) -> tl.tuple:
    """One stage. A result is a slot, the weight of the products, and then weights of the terms.

    The team is its counter and the side of its slots. No result may be a factor or a term.
    """
    counter, side = team
    while turn[0] < _tile_total(side, T):
        row, column = _find_tile(turn[0], side, T)
        total = _sum_of_products(factors, side, row, column, False, T)
        for place in tl.static_range(len(results)):
            y = total * results[place][1]
            for term in tl.static_range(len(results[place]) - 2):
                y += read(terms[term], side, row, column) * results[place][term + 2]
            write(results[place][0], side, row, column, y)
            if T.COMPLEX:
                real, imaginary = tl.split(tl.reshape(y, (y.shape[0], y.shape[1] // 2, 2)))
                odd_rows = tl.reshape(tl.join(-imaginary, real), y.shape)
                write(results[place][0], side, row + 1, column, odd_rows)
        turn = next_tile(counter, turn)
    return next_stage(counter, turn, _tile_total(side, T))


@triton.jit
def multiply(
    team: tl.tuple,
    turn: tl.tuple,
    factors: tl.tuple,
    terms: tl.tuple,
    result: tl.tuple,
    T: tl.constexpr,
) -> tl.tuple:
    """As `combine`, for one result."""
    results = (result,)
    return combine(team, turn, factors, terms, results, T)


@triton.jit
def add_up_square(
    team: tl.tuple, turn: tl.tuple, slot: tl.tensor, total: tl.tensor, T: tl.constexpr
) -> tl.tuple:
    """Adds half the squared norm of a slot's rough square to a float64.

    The order of that sum varies, but only in bits that float32 does not have.
    """
    counter, side = team
    while turn[0] < _tile_total(side, T):
        row, column = _find_tile(turn[0], side, T)
        square = _sum_of_products((slot, slot), side, row, column, True, T)
        share = tl.sum(square * square) * (1.0 if T.COMPLEX else 0.5)
        tl.atomic_add(total, share.to(tl.float64), sem="relaxed")
        turn = next_tile(counter, turn)
    return next_stage(counter, turn, _tile_total(side, T))


@triton.jit
def by_pieces(
    team: tl.tuple, turn: tl.tuple, work: tl.constexpr, arguments: tl.tuple, T: tl.constexpr
) -> tl.tuple:
    """One stage, which calls work(side, row, column, COMPLEX, *arguments) on each piece."""
    counter, side = team
    while turn[0] < _tile_total(side, T):
        for piece in range(turn[0], _piece_total(side), _tile_total(side, T)):
            row, column = _find_piece(piece, side)
            work(side, row, column, T.COMPLEX, *arguments)
        turn = next_tile(counter, turn)
    return next_stage(counter, turn, _tile_total(side, T))
