"""Split a polynomial by where its roots lie: outside, on or inside the unit circle in z."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from math import prod
from typing import Any

from flint import ctx, fmpq

from ..errors import SolverError
from .poly import ONE, Poly
from .rationals import two_to

BITS = 256  # kept of a root that is not rational
ON_CIRCLE = 1e-9  # nearer than this, a root counts as on the unit circle
MAX_DEGREE = 120


@dataclass(frozen=True)
class Section:
    """1 − zq for a real root z, or the quadratic of a pair, of which `z` is the upper one."""

    poly: Poly
    z: complex

    @property
    def side(self) -> int:
        """1 if unstable, 0 if on the unit circle, −1 if stable."""
        gap = abs(self.z) - 1
        return (gap > ON_CIRCLE) - (gap < -ON_CIRCLE)


def product(parts: list[Section]) -> Poly:
    return prod((part.poly for part in parts), start=ONE)


def lcm(p: Poly, other: Poly) -> Poly:
    """The least common multiple, scaled so that its constant term is 1."""
    multiple = p * (other // p.gcd(other))
    return multiple / multiple[0]


def inverse_modulo(p: Poly, modulus: Poly) -> Poly:
    common, inverse, _ = map(Poly, (p % modulus).exact.xgcd(modulus.exact))
    if common.degree > 0:
        raise ZeroDivisionError("the polynomials share a root")
    return inverse


def irreducible(p: Poly) -> list[Poly]:
    """The factors over the rationals, with multiplicity and without delay. Each starts with 1."""
    core = p.shifted(-p.delay)
    if core.degree > MAX_DEGREE:
        raise SolverError(
            f"a polynomial of degree {core.degree} is too large to split at the unit circle; "
            f"reduce the model to order {MAX_DEGREE}"
        )
    factors = [(Poly(f), times) for f, times in core.exact.factor()[1]]
    return [f / f[0] for f, times in factors for _ in range(times)]


def _centre(ball: Any) -> fmpq:
    mantissa, exponent = ball.mid().man_exp()
    return fmpq(mantissa) * two_to(int(exponent))


@lru_cache(maxsize=64)
def _sections(factor: Poly) -> tuple[Section, ...]:
    if factor.degree == 1:
        return (Section(factor, complex(-float(factor[1]))),)
    found = []
    with ctx.workprec(BITS + 32):
        roots: list[Any] = factor.mirrored(factor.degree).exact.numer().complex_roots()
        for z, _ in roots:
            x, y = _centre(z.real), _centre(z.imag)
            if y >= 0:
                poly = Poly([1, -2 * x, x * x + y * y]) if y else Poly([1, -x])
                exact = poly.degree == factor.degree
                found.append(Section(factor if exact else poly.rounded(BITS), complex(z)))
    return tuple(found)


def sections(p: Poly, side: int | None = None) -> list[Section]:
    """The real factors of p, without its delay; with `side`, only those on that side.

    >>> [part.z for part in sections(Poly([1, -10.5, 5]), side=1)]
    [(10+0j)]
    """
    parts = [part for factor in irreducible(p) for part in _sections(factor)]
    return [part for part in parts if side in (None, part.side)]
