"""Functions for kernels: reading, checking and writing the layouts of `_math/layouts.py`.

Rows and columns count in the real form, and n in the matrix itself. See Note [The real form].
"""

import triton
import triton.language as tl

from ..._math import layouts

FULL, LOWER = tl.constexpr(layouts.FULL), tl.constexpr(layouts.LOWER)
PACKED, PACKED_HALF = tl.constexpr(layouts.PACKED), tl.constexpr(layouts.PACKED_HALF)
INFINITY_BITS = tl.constexpr(0x7F800000)

# A skew matrix is this multiple of S - S^H, where S is what a layout stores, completed by zeros.
MULTIPLES = {layouts.FULL: 0.5, layouts.LOWER: 1.0, layouts.PACKED: 1.0, layouts.PACKED_HALF: 2.0}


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
def _as_stored(
    S: tl.tensor, row: tl.tensor, column: tl.tensor, LAYOUT: tl.constexpr, COMPLEX: tl.constexpr
) -> tl.tensor:
    """From entries of the real form to the numbers in memory, and also back."""
    if LAYOUT == LOWER:
        S = tl.where((column >> COMPLEX) <= (row >> COMPLEX), S, 0.0)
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
    return _as_stored(tl.load(places, inside, 0.0), row, column, LAYOUT, COMPLEX)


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
    tl.store(places, _as_stored(S, row, column, LAYOUT, COMPLEX), inside)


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
