"""Functions for kernels: reading, checking and writing the layouts of `_math/layouts.py`.

Rows and columns count in the real form, and n in the matrix itself. See Note [The real form].

Each kind of kernel takes seconds to compile. So a choice that costs nothing at run time is an
ordinary argument, and a tensor that is not needed is replaced by any other.
"""

import functools
from typing import NamedTuple

import triton
import triton.language as tl
from torch import Tensor

from ..._math import layouts
from .launch import as_real

FULL, PACKED, PACKED_HALF = map(tl.constexpr, (layouts.FULL, layouts.PACKED, layouts.PACKED_HALF))
INFINITY_BITS = tl.constexpr(0x7F800000)

# A skew matrix is this multiple of S - S^H, where S is what a layout stores, completed by zeros.
_MULTIPLES = {layouts.FULL: 0.5, layouts.LOWER: 1.0, layouts.PACKED: 1.0, layouts.PACKED_HALF: 2.0}


class Form(NamedTuple):
    """The matrix straight * S + transposed * S^H, where S is what a kernel reads or computes."""

    straight: float
    transposed: float
    is_lower: bool = False  # What is stored has only a lower triangle.
    has_half: bool = False  # It has only the upper half of its rows.


class Has(NamedTuple):
    """Whether a kernel is to check its input, and which of its tensors it is to use."""

    check: bool
    result: bool
    base: bool
    memo: bool
    flag: bool
    bounds: bool = False


@functools.cache
def skew_form(layout: int, sign: int = 1) -> Form:
    return Form(sign * _MULTIPLES[layout], -sign * _MULTIPLES[layout], layout == layouts.LOWER)


def compiled_layout(layout: int) -> int:
    """The layout LOWER lies in memory as FULL does, and its `Form` says the rest."""
    return layouts.FULL if layout == layouts.LOWER else layout


def optional(first: Tensor, *others: Tensor | None) -> tuple[list[Tensor], list[bool]]:
    """All the tensors, with the first in the place of a None; and which of the others are there."""
    first = as_real(first)
    tensors = [first, *[first if T is None else as_real(T) for T in others]]
    return tensors, [T is not None for T in others]


@triton.jit
def within(
    S: tl.tensor, form: tl.tuple, n: int, row: tl.tensor, column: tl.tensor, COMPLEX: tl.constexpr
) -> tl.tensor:
    """S, with zeros where the form stores nothing."""
    i, j = row >> COMPLEX, column >> COMPLEX
    return tl.where(((j > i) & form.is_lower) | ((i >= n // 2) & form.has_half), 0.0, S)


@triton.jit
def _locate(
    data: tl.tensor,
    item: tl.tensor,
    n: int,
    row: tl.tensor,
    column: tl.tensor,
    LAYOUT: tl.constexpr,
    COMPLEX: tl.constexpr,
) -> tl.tuple:
    """The addresses of these entries, and a mask of those that have one."""
    i, j = row >> COMPLEX, column >> COMPLEX
    inside = (i < n) & (j < n)
    if LAYOUT == PACKED:
        count, place, inside = n * (n - 1) // 2, i * (i - 1) // 2 + j, inside & (j < i)
    elif LAYOUT == PACKED_HALF:
        count, place, inside = n * (n - 1) // 2, i * (2 * n - i - 3) // 2 + j - 1, inside & (j > i)
    else:
        count, place = n * n, i * n + j
    if COMPLEX:
        count, place = 2 * count, 2 * place + ((row ^ column) & 1)
    return data + item * count + place, inside


@triton.jit
def _as_stored(S: tl.tensor, row: tl.tensor, column: tl.tensor, COMPLEX: tl.constexpr) -> tl.tensor:
    """From entries of the real form to the numbers in memory, and also back."""
    if COMPLEX:
        S = tl.where((row & 1) > (column & 1), -S, S)
    return S


@triton.jit
def load_stored(
    data: tl.tensor,
    item: tl.tensor,
    n: int,
    row: tl.tensor,
    column: tl.tensor,
    LAYOUT: tl.constexpr,
    COMPLEX: tl.constexpr,
) -> tl.tensor:
    places, inside = _locate(data, item, n, row, column, LAYOUT, COMPLEX)
    return _as_stored(tl.load(places, inside, 0.0), row, column, COMPLEX)


@triton.jit
def store_stored(
    data: tl.tensor,
    item: tl.tensor,
    n: int,
    row: tl.tensor,
    column: tl.tensor,
    S: tl.tensor,
    LAYOUT: tl.constexpr,
    COMPLEX: tl.constexpr,
) -> None:
    places, inside = _locate(data, item, n, row, column, LAYOUT, COMPLEX)
    if COMPLEX:
        # The real form holds each number twice. This choice keeps a skew matrix exactly skew.
        inside &= (tl.where((row >> 1) >= (column >> 1), row, column) & 1) == 0
    tl.store(places, _as_stored(S, row, column, COMPLEX), inside)


@triton.jit
def largest_bits(S: tl.tensor) -> tl.tensor:
    """The bits of the largest magnitude. As an integer NaN is above inf, and so is not skipped."""
    return tl.max(S.to(tl.int32, bitcast=True) & 0x7FFFFFFF)


@triton.jit
def is_suspect(size: tl.tensor, asymmetry: tl.tensor, n: int, COMPLEX: tl.constexpr) -> tl.tensor:
    """As in `_math/skew_check.py`, from the `largest_bits` of A and of A + A^H."""
    size, asymmetry = size.to(tl.float32, bitcast=True), asymmetry.to(tl.float32, bitcast=True)
    if COMPLEX:  # A modulus may be this much larger than both of its parts.
        asymmetry *= 1.4143
    rounding = size * tl.sqrt(n * 1.0) * (20 * 2.0**-23)
    return asymmetry > tl.minimum(size * 1e-2 + 1e-4, tl.maximum(rounding, 2e-3))
