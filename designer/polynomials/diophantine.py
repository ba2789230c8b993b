"""The polynomial equation aR + bT = k, solved exactly."""

from __future__ import annotations

from flint import fmpq

from ..errors import InfeasibleError
from .poly import Poly


def diophantine(a: Poly, b: Poly, k: Poly) -> tuple[Poly, Poly]:
    """The solution of aR + bT = k with deg T < deg a. All others are R − bX and T + aX."""
    common, _, inverse = map(Poly, a.exact.xgcd(b.exact))
    if k % common:
        raise InfeasibleError(
            "the plant's num and den share a factor, which stays a closed-loop pole; cancel it, "
            "or include it in the poles"
        )
    T = (inverse * (k // common)) % (a // common)
    return (k - b * T) // a, T


def first_terms(num: Poly, den: Poly, count: int) -> Poly:
    """The first `count` terms of the series of num/den, exactly."""
    terms: list[fmpq] = []
    for t in range(count):
        recent = (den[i] * terms[t - i] for i in range(1, min(t, den.degree) + 1))
        terms.append((num[t] - sum(recent, fmpq())) / den[0])
    return Poly(terms)
