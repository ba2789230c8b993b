"""Spectral and inner-outer factors, the stable part of a function, and its H2 norm.

A factor with rational coefficients is exact. Others come from isolated roots and keep `BITS` bits.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from flint import acb_poly, ctx, fmpq

from ..analysis.loop import norm
from ..errors import InputError, UnstableError
from ..plants.transfer import Transfer
from ..polynomials.diophantine import diophantine
from ..polynomials.poly import ONE, ZERO, Poly
from ..polynomials.rationals import two_to
from .rational import Rational

BITS = 256


def _with_roots(roots: list[Any]) -> Poly:
    parts = (value.real.mid().man_exp() for value in acb_poly.from_roots(roots).coeffs())
    return Poly(mantissa * two_to(int(exponent)) for mantissa, exponent in parts).rounded(BITS)


def _by_radius(p: Poly) -> Iterator[tuple[int, Poly, int]]:
    """Factors of p: the sign of |q| − 1 at their roots, the factor, and its multiplicity."""
    for factor, times in p.exact.factor()[1]:
        groups: dict[int, list[Any]] = {}
        with ctx.workprec(2 * BITS):
            roots: list[Any] = factor.complex_roots()
            for root, _ in roots:
                groups.setdefault(int(abs(root) > 1) - int(abs(root) < 1), []).append(root)
            whole = len(groups) == 1
            parts = {s: Poly(factor) if whole else _with_roots(r) for s, r in groups.items()}
        yield from ((side, part, times) for side, part in parts.items())


def _inside(p: Poly) -> Poly:
    """The factor of p whose roots have |q| < 1."""
    return math.prod((part**times for side, part, times in _by_radius(p) if side < 0), start=ONE)


def _root(value: fmpq) -> fmpq:
    return fmpq(math.isqrt(int(value.p * value.q) << 2 * BITS), int(value.q) << BITS)


def _polynomial_factor(*terms: Poly) -> Poly:
    """The f with ff* = Σ pp*, f(0) > 0 and no root inside the disc."""
    order = max(p.degree for p in terms)
    spectrum = sum((p * p.mirrored(order) for p in terms), ZERO)
    f = ONE
    for side, part, times in _by_radius(spectrum):
        if side >= 0:  # Roots on the circle come in pairs, of which f takes one.
            f *= (part / part[0]) ** (times if side else times // 2)
    return f * _root(spectrum[order] / (f * f.mirrored(f.degree))[f.degree])


def spectral_factor(first: Transfer, *others: Transfer) -> Rational:
    """Return the F with FF* = Σ GG* whose poles and zeros are all stable or on the boundary.

    Args:
        first, others: the functions G, all continuous or all discrete.

    >>> F = spectral_factor(Rational.from_coefficients("s", [1, -2], [1, 1]))
    >>> list(F.num), list(F.den)
    ([2.0, 1.0], [1.0, 1.0])
    """
    first = Rational.of(first)
    fractions = [first.like(G).on_disc() for G in (first, *others)]
    if not any(num for num, _ in fractions):
        raise InputError("the zero function has no spectral factor")
    below = ONE
    for _, den in fractions:
        below *= den // below.gcd(den)
    above = _polynomial_factor(*(num * (below // den) for num, den in fractions))
    return Rational.from_disc(first.variable, above, _polynomial_factor(below))


def inner_outer(G: Transfer) -> tuple[Rational, Rational]:
    """Return the inner (all-pass) and outer (minimum-phase) factors of G.

    Zeros on the boundary, s = ∞ included, stay in the outer factor. A delay is inner.

    Args:
        G: proper, stable and not zero.
    """
    G = Rational.of(G)
    if not G or not G.stable:
        raise InputError("only a proper, stable function other than zero has these factors")
    num, den = G.on_disc()
    unstable = _inside(num)
    reflected = unstable.mirrored(unstable.degree)
    outer = num // unstable * reflected
    sign = 1 if outer[0] / den[0] > 0 else -1
    return (
        Rational.from_disc(G.variable, unstable * sign, reflected),
        Rational.from_disc(G.variable, outer * sign, den),
    )


def stable_part(G: Rational) -> Rational:
    """G less its unstable part, which is strictly proper in s or strictly anticausal in q."""
    num, den = G.on_disc()
    unstable = _inside(den)
    above, other = diophantine(unstable, rest := den // unstable, num)
    at_infinity = other(-1) / unstable(-1) if G.variable == "s" else 0
    return Rational.from_disc(G.variable, above + rest * at_infinity, rest)


def h2_norm(G: Transfer) -> float:
    """Return the H2 norm: the square root of the impulse response's energy.

    Args:
        G: proper and stable. In s, the norm is infinite unless G is strictly proper.
    """
    G = Rational.of(G)
    if not G.stable:
        raise UnstableError("the function is not proper and stable, so it has no H2 norm")
    if not G:
        return 0.0
    if G.variable == "q":
        return norm(G.num, G.den, "h2")
    if G.num.degree == G.den.degree:
        return math.inf
    from scipy.linalg import matrix_balance, solve_continuous_lyapunov

    companion = np.eye(G.order, k=1)
    companion[-1] = -np.asarray(G.den)[:-1]
    A, (scale, _) = matrix_balance(companion, permute=False, separate=True)
    B = np.eye(G.order)[-1] / scale
    C = np.array([float(G.num[i]) for i in range(G.order)]) * scale
    return math.sqrt(C @ solve_continuous_lyapunov(A, -np.outer(B, B)) @ C)
