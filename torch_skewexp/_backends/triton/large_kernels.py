"""The two kernels of `large.py`, in which a team serves each matrix. See Note [Teams].

A *bound* on A is the eighth root of half the squared Frobenius norm of the real form of A^4. It is
at least the largest angle.

A slot holds its matrix divided by the *unit*, so that a tiny generator is not rounded away. So each
product is multiplied by the unit. The derivative's slots are in the direction's own scale instead,
and the same rule holds for them. A generator that is not skew has larger entries, for which its
unit leaves a `headroom`.

Triton 3.6 loses a constant in a tuple within a tuple, unless that has been assigned to a name.
"""

import triton
import triton.language as tl

from .pieces import deliver, fetch, rescale, survey, transpose
from .series import REPAIR_PERIOD, X1, X2, X3, X4, X5, X6, X7, Y2, exponent_of, power_of_two
from .slots import add_up_square, by_pieces, combine, multiply
from .stored import FULL, INFINITY_BITS, Form, is_suspect
from .team import first_turn

# Up to this many squarings, the result is orthogonal to within a third of the contract.
_FEW_SQUARINGS = tl.constexpr(4)
# Each matrix has eight integers of notes, which start at zero. The first is the team's counter.
NOTES = tl.constexpr(8)
_SIZE, _ASYMMETRY, _TRACE, _SQUARINGS, _UNIT, _IS_BAD = map(tl.constexpr, range(1, 7))
# The exponential keeps this many slots for the derivative, and each has some more for itself.
KEPT, SPARE, SPARE_FOR_DERIVATIVE = tl.constexpr(6), tl.constexpr(3), tl.constexpr(5)


@triton.jit
def _note(place: tl.tensor) -> tl.tensor:
    return tl.load(place, volatile=True).to(tl.int32)


@triton.jit
def _slots(buffer: tl.tensor, item: tl.tensor, side: int, COUNT: tl.constexpr) -> tl.tuple:
    """An item's slots, of which only the first COUNT exist."""
    size = 2 * tl.cast(side, tl.int64) * side
    at = buffer + item * COUNT * size
    return at, at + size, at + 2 * size, at + 3 * size, at + 4 * size, at + 5 * size


@triton.jit
def _rounded_down(side: int) -> tl.tensor:
    """To a power of two."""
    return power_of_two(exponent_of(tl.cast(side, tl.float32).to(tl.int32, bitcast=True)))


@triton.jit
def _square(
    team: tl.tuple,
    turn: tl.tuple,
    E: tl.tensor,
    spare: tl.tuple,
    unit: tl.tensor,
    repairs: tl.tensor,
    T: tl.constexpr,
) -> tl.tuple:
    """(I + E)^2 - I, and perhaps Newton and Schulz's step on it.

    E may be the last of three spare slots. They come back in an order in which the result is last.
    """
    result, other, defect = spare
    turn = multiply(team, turn, (E, E), (E,), (result, unit, 2.0), T)
    if repairs:
        turn = by_pieces(team, turn, transpose, (result, other), T)
        turn = multiply(team, turn, (other, result), (result, other), (defect, 1.0, 1.0, 1.0), T)
        terms = result, defect
        turn = multiply(team, turn, terms, terms, (other, -0.5, 1.0, -0.5), T)
        result, other = other, result
    return turn, (other, defect, result)


@triton.jit
def _needs_repair(squarings: tl.tensor, remaining: tl.tensor, headroom: float) -> tl.tensor:
    return (headroom == 1) & (squarings > _FEW_SQUARINGS) & (remaining % REPAIR_PERIOD == 0)


@triton.jit(do_not_specialize=["members"])
def exp_kernel(
    stored: tl.tensor,
    result: tl.tensor,
    base: tl.tensor,
    memo: tl.tensor,
    flag: tl.tensor,
    bounds: tl.tensor,
    all_notes: tl.tensor,
    kept: tl.tensor,
    scratch: tl.tensor,
    form: tl.tuple,
    has: tl.tuple,
    members: int,
    n: int,
    side: int,
    radius: float,
    reach: float,
    headroom: float,
    LAYOUT: tl.constexpr,
    T: tl.constexpr,
) -> None:
    item, batch = (tl.program_id(0) // members).to(tl.int64), tl.num_programs(0) // members
    notes, source = all_notes + item * NOTES, (stored, item, n, form)
    team, plain, ones = (notes, side), Form(1.0, 0.0, False, False), (1.0, 1.0)
    A, B, inner, left, right, E = _slots(kept, item, side, KEPT)
    spare = _slots(scratch, item, side, SPARE)[:3]

    # The entries are brought below 2 first, and those of the square below 8.
    turn = by_pieces(team, first_turn(notes), survey, (source, LAYOUT, notes + _SIZE), T)
    size, share = _note(notes + _SIZE), 1 / _rounded_down(side)
    first = tl.maximum((size >> 23) - 127, -126)
    scales, copy = (power_of_two(1 - first), 0.5), (has.memo, memo, item)
    turn = by_pieces(team, turn, fetch, (source, LAYOUT, scales, spare[0], copy), T)
    turn = multiply(team, turn, (spare[0], spare[0]), (), (spare[1], share), T)
    trace = (notes + _TRACE).to(tl.pointer_type(tl.float64))
    turn = add_up_square(team, turn, spare[1], trace, T)

    # Every program of the team comes to the same verdict.
    bound = tl.sqrt(tl.sqrt(tl.sqrt(tl.load(trace, volatile=True).to(tl.float32))) / share)
    second = tl.ceil(tl.log2(tl.maximum(bound / radius, 1.0))).to(tl.int32)
    bound *= power_of_two(first)
    is_far = (size >= INFINITY_BITS) | ~(bound <= reach)
    suspect = has.check & is_suspect(size, _note(notes + _ASYMMETRY), n, T.COMPLEX)
    is_bad = is_far | (suspect & ~has.flag)
    squarings = tl.where(is_bad, 0, tl.maximum(first + second, 0))
    unit = power_of_two(tl.where(is_bad, 0, tl.minimum(first + second, 0))) * headroom
    tl.store(flag, 1, suspect & has.flag)
    tl.store(bounds + item, tl.where(is_far, float("inf"), bound), has.bounds)
    tl.store(notes + _SQUARINGS, squarings)
    tl.store(notes + _UNIT, unit.to(tl.int32, bitcast=True))
    tl.store(notes + _IS_BAD, is_bad)

    # The identity in the right factor has become a term of its own.
    shrink = power_of_two(-second) / headroom
    scales = shrink, shrink * shrink / share * unit
    turn = by_pieces(team, turn, rescale, (spare, scales, (A, B, inner)), T)
    results = (left, unit, X3), (right, unit * X7, X6, X5)
    turn = combine(team, turn, (B, inner), (B, A), results, T)
    turn = multiply(team, turn, (left, right), (A, B, left), (E, unit, 1.0, Y2, X4), T)
    if has.result:
        remaining = squarings
        while remaining > 0:
            remaining -= 1
            repairs = _needs_repair(squarings, remaining, headroom)
            turn, spare = _square(team, turn, E, spare, unit, repairs, T)
            E = spare[2]
        if has.base:
            frame, copy = (base, item, n, plain), (has.memo, memo, item + batch)
            turn = by_pieces(team, turn, fetch, (frame, FULL, ones, spare[0], copy), T)
            turn = multiply(team, turn, (spare[0], E), (), (spare[1], 1.0), T)
            E = spare[1]
        scales, identity = (unit, tl.where(is_bad, float("nan"), 1.0)), tl.where(has.base, 0.0, 1.0)
        target, added = (result, item, n, plain), (has.base, base)
        by_pieces(team, turn, deliver, (target, FULL, scales, E, identity, added), T)


@triton.jit(do_not_specialize=["members"])
def derivative_kernel(
    direction: tl.tensor,
    result: tl.tensor,
    base: tl.tensor,
    old_notes: tl.tensor,
    kept: tl.tensor,
    all_notes: tl.tensor,
    scratch: tl.tensor,
    form: tl.tuple,
    result_form: tl.tuple,
    has_base: tl.tensor,
    members: int,
    n: int,
    side: int,
    headroom: float,
    LAYOUT: tl.constexpr,
    T: tl.constexpr,
) -> None:
    """The direction is halved at each squaring, and not at the start, where it might underflow."""
    item = (tl.program_id(0) // members).to(tl.int64)
    notes, verdict = all_notes + item * NOTES, old_notes + item * NOTES
    team, source, target = (notes, side), (direction, item, n, form), (result, item, n, result_form)
    no_copy, no_base = (False, result, item), (False, base)
    A, B, inner, left, right, E = _slots(kept, item, side, KEPT)
    dA, dB, dinner, dleft, dright = _slots(scratch, item, side, SPARE_FOR_DERIVATIVE)[:5]
    squarings, unit = (
        _note(verdict + _SQUARINGS),
        _note(verdict + _UNIT).to(tl.float32, bitcast=True),
    )

    # This brings the direction's norm below 8, or further if there is a headroom.
    turn = by_pieces(team, first_turn(notes), survey, (source, FULL, notes + _SIZE), T)
    exponent, length = exponent_of(_note(notes + _SIZE)), _rounded_down(side) * headroom
    scales, slot = (power_of_two(-exponent), 1 / length), tl.where(has_base, dB, dA)
    turn = by_pieces(team, turn, fetch, (source, FULL, scales, slot, no_copy), T)
    if has_base:
        frame, ones = (base, item, n, Form(1.0, 0.0, False, False)), (1.0, 1.0)
        turn = by_pieces(team, turn, fetch, (frame, FULL, ones, dleft, no_copy), T)
        turn = multiply(team, turn, (dB, dleft), (), (dA, 1.0), T)

    squares = (dB, unit), (dinner, unit * X2, X1)
    turn = combine(team, turn, (A, dA, dA, A), (dA,), squares, T)
    results = (dleft, unit, X3), (dright, unit * X7, X6, X5)
    turn = combine(team, turn, (dB, inner, B, dinner), (dB, dA), results, T)
    dE, other, factors = dinner, dA, (dleft, right, left, dright)
    turn = multiply(team, turn, factors, (dA, dB, dleft), (dE, unit, 1.0, Y2, X4), T)
    remaining, spare = squarings, (dB, dleft, dright)
    while remaining > 0:
        remaining -= 1
        turn = multiply(team, turn, (dE, E, E, dE), (dE,), (other, unit * 0.5, 1.0), T)
        dE, other = other, dE
        if remaining > 0:
            repairs = _needs_repair(squarings, remaining, headroom)
            turn, spare = _square(team, turn, E, spare, unit, repairs, T)
            E = spare[2]
    scales = tl.where(_note(verdict + _IS_BAD) != 0, float("nan"), length), power_of_two(exponent)
    by_pieces(team, turn, deliver, (target, LAYOUT, scales, dE, 0.0, no_base), T)
