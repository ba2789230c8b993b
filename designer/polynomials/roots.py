"""Where the roots of an exact polynomial lie, proved in ball arithmetic."""

from __future__ import annotations

import cmath
import math
from functools import lru_cache
from typing import Any

from flint import acb, acb_poly, arb, arb_poly, ctx, fmpq_poly

from .poly import Poly
from .rationals import nearest


def square_free(p: Poly) -> Poly:
    """The polynomial that has each root of p once."""
    return p // p.gcd(Poly(p.exact.derivative()))


def is_schur(p: Poly, margin: float = 0.0) -> bool:
    """Whether p has no root with |q| ≤ e^margin, for a margin ≥ 0. Exact at any degree.

    >>> is_schur(Poly([1, -0.5]) ** 100), is_schur(Poly([1, -1]) * Poly([1, -0.5]) ** 100)
    (True, False)
    """
    if p[0] == 0:
        return False
    p = square_free(p)
    # A root that p shares with its mirror image has |q| = 1, or is one of a pair x and 1/x.
    if p.gcd(p.mirrored(p.degree)).degree > 0:
        return False
    # No root is left on the circle, as e^margin is 1 or transcendental. So the loop ends.
    bits = 128
    while (stable := _by_root_squaring(p, margin, bits)) is None:
        bits *= 2
    return stable


def _by_root_squaring(p: Poly, margin: float, bits: int) -> bool | None:
    """`is_schur` by Graeffe's iteration; None if it needs more bits.

    Each step squares the roots, which drives them away from the circle until one coefficient
    outweighs all others. By Rouché's theorem, its index is the number of roots inside.
    """
    with ctx.workprec(bits):
        radius = arb(margin).exp()
        terms = [arb(x) * radius**i for i, x in enumerate(p.exact.numer().coeffs())]
        for _ in range(bits):
            sizes = [abs(x) for x in terms]
            largest = max(range(len(sizes)), key=lambda i: sizes[i].upper())
            if 2 * sizes[largest] > sum(sizes, arb()):
                return largest == 0
            if sizes[largest] > math.comb(p.degree, largest) * sizes[0]:
                return False  # By Vieta's formulas, roots outside the circle cannot give that.
            if not sizes[largest] > 0:
                break
            even, odd = arb_poly(terms[::2]), arb_poly(terms[1::2])
            terms = (even * even - (odd * odd).left_shift(1)).coeffs()
    return None


@lru_cache(maxsize=64)
def isolated_roots(p: Poly, variable: str) -> tuple[complex, ...]:
    """The distinct roots of p, which ascends in s or z.

    Each is correct to the last digit of a double; in z, of a double of size 1 at least.
    """
    found: list[complex] = []
    for factor, _ in p.exact.numer().factor()[1]:
        # Fast sampling crowds the roots around z = 1, where the iteration is slow to part them.
        exact, order = fmpq_poly(factor), factor.degree()
        centre = int(variable == "z" and nearest(-exact[order - 1] / exact[order] / order) == 1)
        with ctx.workprec(64):
            roots: list[Any] = exact(fmpq_poly([centre, 1])).numer().complex_roots()
            found += [complex(root + centre) for root, _ in roots]
    return tuple(found)


def near_roots(p: Poly, points: list[complex], tolerance: float) -> list[complex]:
    """The points x other than 0 that lie within about tolerance·|x| of a root of p.

    The distance is the length of Newton's step. It is taken from beside x, since the derivative
    vanishes midway between two close roots.
    """
    exact = square_free(p).exact.numer()
    near, undecided, bits = set(), [x for x in points if x and cmath.isfinite(x)], 128
    while undecided:
        with ctx.workprec(bits):
            value, slope = acb_poly(exact), acb_poly(exact.derivative())
            beside = {x: acb(x) * (1 + tolerance) for x in undecided}
            gaps = {x: abs(value(y)) - 2 * tolerance * abs(y * slope(y)) for x, y in beside.items()}
        near |= {x for x, gap in gaps.items() if gap < 0}
        # Values in a cluster cancel to the coefficients' last digit, but no further.
        enough = bits > 128 + exact.height_bits() + exact.degree()
        undecided = [x for x, gap in gaps.items() if gap.contains(0) and not enough]
        bits *= 4
    return [x for x in points if x in near]
