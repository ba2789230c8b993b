"""Impulse and step responses of n/k, each with a proved bound on its error.

If a polynomial M has μ = ‖Mk − 1‖₁ < 1, then k is stable and n/k = Mn/(Mk) lies within
‖Mn‖₁ μ/(1 − μ) of Mn in the ℓ1 norm. M is the start of the series of 1/k. How it was found does
not matter to the proof: only the products do. Mk is exact. Mn is taken in doubles with its worst
rounding error added, or exactly where that error would show.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from operator import itemgetter, mul

import numpy as np
from flint import fmpq, fmpz, fmpz_poly

from ..errors import UnstableError
from .poly import DIFFERENCE, Floats, Poly
from .rationals import binary, magnitude, significant, two_to

MAX_TERMS = 1 << 22
_RESIDUAL = 40  # M is extended until μ is about 2^-40
_ROUNDOFF = fmpq(1, 2**52)  # twice the unit round-off of a double
_TINY = two_to(-1022)  # the most that an underflow can lose


def upward(value: fmpq) -> fmpq:
    """An upper bound of about 128 bits on a value ≥ 0, which keeps exact fractions short."""
    return significant(value, 64) * (1 + fmpq(1, 2**62))


@dataclass(frozen=True)
class Response:
    """The sequence `final + values[t]` (`final` after the end), to within `error` in ℓ1."""

    values: Floats
    error: fmpq
    final: fmpq = field(default_factory=fmpq)

    @cached_property
    def l1(self) -> fmpq:
        """An upper bound on the sum of |sample − final|."""
        # Summing n doubles in any order errs by less than n round-offs of the total.
        total = binary(np.abs(self.values).sum())
        return total * (1 + len(self.values) * _ROUNDOFF) + self.error

    @cached_property
    def highest(self) -> fmpq:
        return self.final + binary(self.values.max(initial=0.0)) + self.error

    @cached_property
    def lowest(self) -> fmpq:
        return self.final + binary(self.values.min(initial=0.0)) - self.error

    @property
    def peak(self) -> fmpq:
        """An upper bound on every |sample|."""
        return max(self.highest, -self.lowest)

    def samples(self, count: int | None = None) -> Floats:
        samples = np.zeros(len(self.values) if count is None else count)
        samples[: len(self.values)] = self.values[: len(samples)]
        return samples + float(self.final)

    def __neg__(self) -> Response:
        return Response(-self.values, self.error, -self.final)

    def __add__(self, other: Response) -> Response:
        values = np.zeros(max(len(self.values), len(other.values)))
        values[: len(self.values)] = self.values
        values[: len(other.values)] += other.values
        error = self.error + other.error + (self.l1 + other.l1) * _ROUNDOFF
        return Response(values, upward(error), self.final + other.final)


def _integers(p: Poly, bits: int) -> tuple[fmpz_poly, fmpq]:
    """p·2^bits rounded down to integers, and a bound on the ℓ1 error that this makes in p."""
    scaled = p.exact * two_to(bits)
    numerators, denominator = scaled.numer(), scaled.denom()
    cut = fmpz_poly([x // denominator for x in numerators.coeffs()])
    lost = sum(map(abs, (numerators - cut * denominator).coeffs()), fmpz())
    return cut, upward(fmpq(lost, denominator) * two_to(-bits))


def _to_doubles(p: fmpz_poly, exponent: int) -> tuple[Floats, fmpq]:
    """p·2^exponent, and the ℓ1 norm of its error."""
    drop = max(p.height_bits() - 62, 0)
    kept = (p // fmpz(2**drop)).coeffs()  # Each is off by less than one.
    values = np.ldexp(np.fromiter(map(int, kept), np.int64).astype(float), exponent + drop)
    rounding = Response(values, fmpq()).l1 * _ROUNDOFF
    return values, upward(p.length() * (two_to(exponent + drop) + _TINY) + rounding)


def _l1(p: fmpz_poly) -> fmpz:
    return sum(map(abs, p.coeffs()), fmpz())


@dataclass(frozen=True)
class Inverse:
    """A proof that k is stable: `terms`/2^`bits` is M, and `residual` is at least μ."""

    k: Poly
    terms: fmpz_poly
    bits: int
    residual: fmpq
    size: fmpq  # at least ‖M‖₁
    _differences: list[Response] = field(
        default_factory=list, init=False, repr=False, compare=False
    )

    def __len__(self) -> int:
        return self.terms.length()

    def squared(self) -> Inverse:
        """The same for k², since M²k² − 1 = 2(Mk − 1) + (Mk − 1)²."""
        terms = (self.terms * self.terms) // fmpz(2**self.bits)
        cut = terms.length() + 2 * len(self)
        k = self.k * self.k
        lost = cut * two_to(-self.bits)
        residual = self.residual * (2 + self.residual) + lost * k.l1()
        return Inverse(k, terms, self.bits, upward(residual), upward(self.size**2 + lost))

    def impulse(self, n: Poly) -> Response:
        """The impulse response of n/k."""
        if not n:
            return Response(np.zeros(0), fmpq())
        values, error = self._in_doubles(n) or self._in_integers(n)
        size = Response(values, fmpq()).l1
        error += (size + error) * self.residual / (1 - self.residual)
        return Response(values, upward(error))

    def _difference(self, count: int) -> Response:
        """(1 − q)^count M: taken exactly, then rounded to doubles."""
        while len(self._differences) <= count:
            exact = self.terms * fmpz_poly([1, -1]) ** len(self._differences)
            self._differences.append(Response(*_to_doubles(exact, -self.bits)))
        return self._differences[count]

    def _in_doubles(self, n: Poly) -> tuple[Floats, fmpq] | None:
        """Mn and a bound on its error; None if it cancels too much.

        Under fast sampling M is huge and smooth, and n takes differences of it. So n is written as
        Σ c_j (1 − q)^j + (1 − q)^J rest(q), with J just large enough for the terms not to cancel.
        """
        rest, parts = n.shifted(-n.delay), list[Poly]()
        # A sum of m products errs by at most m round-offs of the sum of their sizes.
        roundoff = (len(rest) + 2) * _ROUNDOFF
        size = previous = None
        while True:
            pairs = [(self._difference(j), p) for j, p in enumerate([*parts, rest])]
            error = sum(((m.error + roundoff * m.l1) * p.l1() for m, p in pairs), fmpq())
            if previous is not None and 2 * error > previous:
                return None
            if size is None or error * 2**26 <= size:
                values = np.zeros(len(self) + n.degree + 1)
                for m, p in pairs:
                    product = np.convolve(m.values, np.asarray(p))
                    values[n.delay : n.delay + len(product)] += product
                size = Response(values, fmpq()).l1
                underflow = len(n) * sum((len(values) + m.l1 for m, _ in pairs), fmpq()) * _TINY
                if error * 2**26 <= size:
                    return values, error + underflow
            if rest.degree < 1:
                return None
            parts.append(Poly([rest(1)]))
            rest, previous = (rest - rest(1)) // DIFFERENCE, error

    def _in_integers(self, n: Poly) -> tuple[Floats, fmpq]:
        bits = 60 + magnitude(self.size * self.k[0]) - magnitude(n.l1())
        cut, lost = _integers(n, bits)
        values, error = _to_doubles(self.terms * cut, -bits - self.bits)
        return values, error + lost * self.size

    def step(self, n: Poly) -> Response:
        """The step response of n/k."""
        final = n(1) / self.k(1)
        transient = self.impulse((n - self.k * final) // DIFFERENCE)
        return Response(transient.values, transient.error, final)


@lru_cache(maxsize=32)
def invert(k: Poly) -> Inverse:
    """Prove k stable, or raise `UnstableError`.

    >>> round(float(invert(Poly([1, -0.5])).impulse(Poly([1])).l1), 9)
    2.0
    """
    if k[0] == 0 or k(1) / k[0] <= 0 or k(-1) / k[0] <= 0:
        raise UnstableError("a pole lies on or outside the unit circle")
    monic = k / k[0]
    bits = 80 + max(0, -magnitude(monic(1))) + magnitude(monic.l1())
    for _ in range(4):
        cut, lost = _integers(monic, bits)
        terms = fmpz_poly(_series(cut, bits))
        size = _l1(terms) * two_to(-bits)
        residual = _l1(terms * cut - 4**bits) * two_to(-2 * bits) + lost * size
        if residual < two_to(-24):
            return _rescaled(Inverse(monic, terms, bits, upward(residual), upward(size)), k)
        bits *= 2
    raise UnstableError("the poles are too close to the unit circle to prove stability")


def _rescaled(inverse: Inverse, k: Poly) -> Inverse:
    if k[0] == 1:
        return inverse
    bits = 96 + magnitude(k[0])
    factor = (two_to(bits) / k[0]).floor()
    excess = abs(factor * two_to(-bits) * k[0] - 1)
    residual = inverse.residual + excess * (1 + inverse.residual)
    size = inverse.size * abs(factor) * two_to(-bits)
    return Inverse(k, inverse.terms * factor, inverse.bits + bits, upward(residual), upward(size))


def _series(k: fmpz_poly, bits: int) -> list[int]:
    """The series of 1/k until it has died out; both have `bits` fractional bits.

    It stops early if it grows so large that round-off would keep it from decaying.
    """
    order = k.degree()
    taps = [(-i, -int(x)) for i, x in enumerate(k.coeffs()) if i and x]
    if not taps:
        return [1 << bits]
    weights = [weight for _, weight in taps]
    recent = itemgetter(*(lag for lag, _ in taps), -1)  # The spare index makes it a tuple.
    small = (1 << (2 * bits - _RESIDUAL)) // (int(_l1(k)) * order)
    half = 1 << (bits - 1)
    terms = [0] * order + [1 << bits]
    screened = False
    while (size := max(map(abs, terms[-order:]))) > small:
        too_large = (size * len(terms)) >> bits > small
        if not screened and (len(terms) > 4096 or too_large):
            if not _seems_stable(k, bits):
                raise UnstableError("a pole lies on or outside the unit circle")
            screened = True
        if too_large:
            break
        if len(terms) > MAX_TERMS:
            raise UnstableError(
                f"the response has not died out after {MAX_TERMS} samples, so stability is "
                "not proved; the loop is marginal or sampled far faster than it needs"
            )
        for _ in range(max(16, min(len(terms) // 16, 4096))):
            terms.append((sum(map(mul, weights, recent(terms))) + half) >> bits)
    return terms[order:]


def _seems_stable(k: fmpz_poly, bits: int) -> bool:
    """The Schur-Cohn test in fixed point. It only saves time on hopeless cases."""
    guard = 2 * bits
    row = np.array([int(x) << (guard - bits) for x in k.coeffs()], dtype=object)
    while len(row) > 1:
        if abs(row[-1]) >= row[0]:
            return False
        reflection = (row[-1] << guard) // row[0]
        row = (row - ((row[::-1] * reflection) >> guard))[:-1]
    return True


def is_stable(k: Poly) -> bool:
    """Whether k is proved to have all its poles inside the unit circle."""
    try:
        invert(k)
    except UnstableError:
        return False
    return True
