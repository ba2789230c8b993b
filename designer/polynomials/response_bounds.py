"""Impulse and step responses of n/k, each with a proved bound on its error.

If a polynomial M has μ = ‖Mk − 1‖₁ < 1, then k is stable and n/k = Mn/(Mk) lies within
‖Mn‖₁ μ/(1 − μ) of Mn in the ℓ1 norm. M is the start of the series of 1/k. How it was found does
not matter to the proof: only the products do. Mk is exact. Mn is taken in doubles with its worst
rounding error added, or exactly where that error would show.

Slow poles would make M long, so they are first taken out as a factor s of k ≈ f·s. The responses
of n/(f·s) are a series over f plus the closed form of `slow_modes`. That of (k − f·s)/(f·s) takes
the place of Mk − 1.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from operator import itemgetter, mul

import numpy as np
from flint import acb_poly, fmpq, fmpz, fmpz_poly

from ..errors import UnstableError
from .poly import DIFFERENCE, ONE, Floats, Poly
from .rationals import magnitude, two_to, upward
from .response import MAX_TERMS, ROUNDOFF, TOO_SLOW, Response
from .slow_modes import SlowModes
from .slow_poles import slow_clusters

_RESIDUAL = 40  # M is extended until μ is about 2^-40
_LONGEST_FACTOR = 4096  # beyond it, an exact product is faster than one term by term in doubles
_TINY = two_to(-1022)  # the most that an underflow can lose
_ACCURACY = two_to(-22)  # of the closed form; well within the last digit that a manifest states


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
    rounding = Response(values, fmpq()).l1 * ROUNDOFF
    return values, upward(p.length() * (two_to(exponent + drop) + _TINY) + rounding)


def _l1(p: fmpz_poly) -> fmpz:
    return sum(map(abs, p.coeffs()), fmpz())


@dataclass(frozen=True)
class Inverse(ABC):
    """A proof that k is stable. Its length is about the number of samples that 1/k lasts."""

    k: Poly

    @abstractmethod
    def __len__(self) -> int: ...

    @property
    @abstractmethod
    def norm(self) -> fmpq:
        """A bound on ‖1/k‖₁."""

    @abstractmethod
    def squared(self) -> Inverse:
        """The proof for k², since (1 + E)² − 1 = 2E + E²."""

    @abstractmethod
    def impulse(self, n: Poly) -> Response:
        """The impulse response of n/k."""

    def step(self, n: Poly) -> Response:
        """The step response of n/k."""
        final = n(1) / self.k(1)
        return replace(self.impulse((n - self.k * final) // DIFFERENCE), final=final)


@dataclass(frozen=True)
class _Series(Inverse):
    """`terms`/2^`bits` is M, and `residual` is at least μ."""

    terms: fmpz_poly
    bits: int
    residual: fmpq
    size: fmpq  # at least ‖M‖₁
    _differences: list[Response] = field(
        default_factory=list, init=False, repr=False, compare=False
    )

    def __len__(self) -> int:
        return self.terms.length()

    @property
    def norm(self) -> fmpq:
        return self.size / (1 - self.residual)

    def squared(self) -> _Series:
        dropped = self.bits + 1 - magnitude(self.k[0])
        terms, bits = (self.terms * self.terms) // fmpz(2**dropped), 2 * self.bits - dropped
        k, lost = self.k * self.k, (terms.length() + 2 * len(self)) * two_to(-bits)
        residual = self.residual * (2 + self.residual) + lost * k.l1()
        if residual >= 1:
            raise UnstableError("the poles are too close to the unit circle to prove stability")
        return _Series(k, terms, bits, upward(residual), upward(self.size**2 + lost))

    def impulse(self, n: Poly) -> Response:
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
        if len(rest) > _LONGEST_FACTOR:
            return None
        # A sum of m products errs by at most m round-offs of the sum of their sizes.
        roundoff = (len(rest) + 2) * ROUNDOFF
        size = previous = None
        while True:
            pairs = [(self._difference(j), p) for j, p in enumerate([*parts, rest])]
            error = sum(((m.error + roundoff * m.l1) * p.l1() for m, p in pairs), fmpq())
            if previous is not None and 2 * error > previous:
                return None
            if size is None or error * 2**26 <= size:
                values = np.zeros(len(self) + n.degree + 1)
                for m, p in pairs:
                    product = np.convolve(m.knots, np.asarray(p))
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


@dataclass(frozen=True)
class _ClosedForm(Inverse):
    """`fast` is the inverse of f, and `residual` is at least ‖k/(f·s) − 1‖₁."""

    fast: _Series
    slow: SlowModes
    residual: fmpq

    def __len__(self) -> int:
        return max(len(self.fast), self.slow.length)

    @cached_property
    def norm(self) -> fmpq:
        return self.impulse(ONE).l1

    @cached_property
    def _series(self) -> _Series:
        return _by_series(self.k)

    def squared(self) -> _ClosedForm:
        residual = self.residual * (2 + self.residual)
        return _ClosedForm(self.k**2, self.fast.squared(), self.slow.squared(), residual)

    def approximate(self, n: Poly | acb_poly, accuracy: fmpq) -> Response:
        """The impulse response of n/(f·s), if possible to this fraction of its norm."""
        rest, lost, weights = self.slow.split(n)
        head, level = self.fast.impulse(rest), 0
        head = replace(head, error=upward(head.error + lost * self.fast.norm))
        while True:
            tail = self.slow.response(weights, level)
            found, level = head + tail, level + 1
            if tail.error <= accuracy * found.l1 or level > 2 or not self.slow.affordable(level):
                return found

    def impulse(self, n: Poly) -> Response:
        if not n:
            return Response(np.zeros(0), fmpq())
        if n.degree > 4 * self.k.degree and n.degree * self.slow.fastest > 8:
            # Over n's length a mode would decay so much that its residue is huge.
            return _inverse(self.k, 1 << n.degree.bit_length()).impulse(n)
        found, factor = self.approximate(n, _ACCURACY), self.residual / (1 - self.residual)
        if found.error > 2 * _ACCURACY * found.l1 and len(self) < MAX_TERMS:  # Its parts cancel.
            with suppress(UnstableError):
                return self._series.impulse(n)
        error, gap = found.error + found.l1 * factor, found.gap + found.swing * factor
        return replace(found, error=upward(error), sample_error=upward(gap))


@lru_cache(maxsize=32)
def invert(k: Poly) -> Inverse:
    """Prove k stable, or raise `UnstableError`.

    >>> round(float(invert(Poly([1, -0.5])).impulse(Poly([1])).l1), 9)
    2.0
    """
    if k[0] == 0 or k(1) / k[0] <= 0 or k(-1) / k[0] <= 0:
        raise UnstableError("a pole lies on or outside the unit circle")
    return _inverse.__wrapped__(k, k.degree)


@lru_cache(maxsize=4)
def _inverse(k: Poly, degree: int) -> Inverse:
    """For numerators of about this degree."""
    bits = 48 + _bits(k)
    if chains := slow_clusters(k, bits, degree):
        with suppress(UnstableError, ZeroDivisionError):  # The estimates may be wrong.
            if (slow := SlowModes.of(chains, k, bits)).affordable():
                found = _ClosedForm(k, _by_series(slow.f), slow, fmpq())
                residual = found.approximate(slow.less_denominator(k), fmpq(1)).l1
                if residual < two_to(-26):
                    return replace(found, residual=upward(residual))
    return _by_series(k)


def _bits(k: Poly) -> int:
    """The fractional bits that the series needs at first."""
    return 80 + max(0, -magnitude(k(1) / k[0])) + magnitude(k.l1() / k[0])


def _by_series(k: Poly) -> _Series:
    monic, bits = k / k[0], _bits(k)
    for _ in range(4):
        cut, lost = _integers(monic, bits)
        series = _series(cut, bits)
        terms, size = fmpz_poly(series), sum(map(abs, series)) * two_to(-bits)
        # Within the series Mk − 1 is only round-off, for which its largest entry will do.
        excess = terms * cut - 4**bits
        within = len(series) << excess.truncate(len(series)).height_bits()
        residual = (within + _l1(excess.right_shift(len(series)))) * two_to(-2 * bits) + lost * size
        if residual < two_to(-24):
            return _rescaled(_Series(monic, terms, bits, upward(residual), upward(size)), k)
        bits *= 2
    raise UnstableError("the poles are too close to the unit circle to prove stability")


def _rescaled(inverse: _Series, k: Poly) -> _Series:
    if k[0] == 1:
        return inverse
    bits = 96 + magnitude(k[0])
    factor = (two_to(bits) / k[0]).floor()
    excess = abs(factor * two_to(-bits) * k[0] - 1)
    residual = inverse.residual + excess * (1 + inverse.residual)
    size = inverse.size * abs(factor) * two_to(-bits)
    return _Series(k, inverse.terms * factor, inverse.bits + bits, upward(residual), upward(size))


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
        # The screen's cost grows with the square of the order.
        if not screened and (len(terms) > max(4096, order**2 // 8) or too_large):
            if not _seems_stable(k, bits):
                raise UnstableError("a pole lies on or outside the unit circle")
            screened = True
        if too_large:
            break
        if len(terms) > MAX_TERMS:
            raise UnstableError(f"stability is not proved, since {TOO_SLOW}")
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
