"""Derives the coefficients in torch_skewexp/_math/polynomial.py, and prints them.

The target is the Chebyshev series of exp on i[-2.2, 2.2], cut at degree 18, less its constant term.
With L0 to L4 linear in (x, x^2, x^3, x^6), it is evaluated in five products as

    y = L0 L1 + L2,    exp(x) - 1 = (shift + L3 + y) y + L4.

y is any polynomial of degree 9 with y(0) = 0. L4 settles the degrees 1, 2, 3 and 6, which leaves
fourteen quadratic equations in y, shift and L3. Of their real solutions, the one whose terms are
smallest at the edge of the interval loses least to rounding.
"""

import mpmath
import numpy as np
from numpy.polynomial import chebyshev
from scipy.optimize import least_squares

RADIUS = "2.2"
STORED = [1, 2, 3, 6]
MATCHED = [k for k in range(1, 19) if k not in STORED]


def target() -> np.ndarray:
    """exp(i r t) = J_0(r) + 2 sum_k i^k J_k(r) T_k(t), in powers of x = i r t."""
    radius = mpmath.mpf(RADIUS)
    series = [2 * mpmath.j**k * mpmath.besselj(k, radius) for k in range(19)]
    powers = chebyshev.cheb2poly(np.array(series, dtype=object))
    fit = [(c / (mpmath.j * radius) ** k).real for k, c in enumerate(powers)]
    return np.array([0, 1, *fit[2:]], dtype=object)  # the fit's slope at 0 is 1 to rounding


def factors(unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of y and of shift + L3."""
    y, rest = np.zeros(10, unknowns.dtype), np.zeros(10, unknowns.dtype)
    y[1:], rest[[0, *STORED]] = unknowns[:9], unknowns[9:]
    return y, rest


def product(unknowns: np.ndarray) -> np.ndarray:
    y, rest = factors(unknowns)
    return np.convolve(rest + y, y)


def table(unknowns: np.ndarray, goal: np.ndarray) -> tuple[list, float]:
    """L0 to L4, and the shift. L1 is x^6 + b x + c x^2, which must supply y's degrees 4 and 5."""
    y, rest = factors(unknowns)
    c = y[5] / y[9]
    b = (y[4] - c * y[8]) / y[9]
    low = np.convolve([0, *y[7:]], [0, b, c, 0, 0, 0, 1])
    rows = [[*y[7:], 0], [b, c, 0, 1], (y - low)[STORED], rest[STORED]]
    return [*rows, (goal - product(unknowns))[STORED]], rest[0]


def growth(unknowns: np.ndarray, goal: np.ndarray) -> float:
    """The size of the terms that are added up at the edge of the interval."""
    rows, shift = table(unknowns, goal)
    L = np.abs(np.array(rows)) @ float(RADIUS) ** np.array(STORED)
    y = L[0] * L[1] + L[2]
    return (abs(shift) + L[3] + y) * y + L[4]


def derive() -> tuple[list[list[float]], float]:
    with mpmath.workprec(256):
        goal = target()
        rough = goal.astype(float)
        unit = np.sqrt(rough[[2 * k for k in [*range(1, 10), 1, *STORED]]])
        random = np.random.default_rng(0)
        solutions = []
        for _ in range(100):
            fit = least_squares(
                lambda u: product(u * unit)[MATCHED] / rough[MATCHED] - 1,
                3 * random.standard_normal(14),
                method="lm",
                max_nfev=3000,
            )
            if fit.cost < 1e-20:
                solutions.append(fit.x * unit)
        best = min(solutions, key=lambda u: growth(u, rough))
        best[:9], best[9:] = np.sign(best[8]) * best[:9], np.sign(best[8]) * best[9:]
        exact = mpmath.findroot(
            lambda *u: list(product(np.array(u, dtype=object))[MATCHED] / goal[MATCHED] - 1),
            list(best),
        )
        rows, shift = table(np.array(list(exact), dtype=object), goal)
        return [[float(c) for c in row] for row in rows], float(shift)


if __name__ == "__main__":
    combinations, shift = derive()
    print("COMBINATIONS = (", *(f"    {tuple(row)}," for row in combinations), ")", sep="\n")
    print("SHIFT =", shift)
