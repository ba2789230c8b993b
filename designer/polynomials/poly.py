"""Polynomials in the delay q with exact rational coefficients.

With fast sampling, roots crowd q = 1 and the dynamics sit in the last digits of the
coefficients. Exact arithmetic keeps them; floats are only a view.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
from flint import fmpq, fmpq_poly, fmpz
from numpy.typing import NDArray

from ..errors import InputError
from .rationals import Number, rational, significant

Floats: TypeAlias = NDArray[np.float64]
Complexes: TypeAlias = NDArray[np.complex128]


class Poly:
    """An immutable polynomial, ascending in q: `Poly([1, -0.9])` is 1 − 0.9q.

    Indexing gives exact coefficients; iteration and `numpy.asarray` give floats.

    Args:
        coefficients: numbers, or another polynomial. A float is read as written: 0.1 is 1/10.

    >>> list(Poly([1, -0.9]) * Poly([1, 1]))
    [1.0, 0.1, -0.9]
    """

    __slots__ = ("_hash", "exact")
    __array_ufunc__ = None

    def __init__(self, coefficients: Poly | fmpq_poly | Iterable[Number] = ()) -> None:
        self.exact: fmpq_poly
        if isinstance(coefficients, Poly):
            self.exact = coefficients.exact
        elif isinstance(coefficients, fmpq_poly):
            self.exact = coefficients
        else:
            self.exact = fmpq_poly([rational(value) for value in coefficients])

    @property
    def degree(self) -> int:
        """−1 for the zero polynomial."""
        return self.exact.degree()

    @property
    def coefficients(self) -> list[fmpq]:
        return self.exact.coeffs()

    @property
    def delay(self) -> int:
        """The number of leading zero coefficients."""
        return next((i for i, value in enumerate(self.exact.numer().coeffs()) if value), 0)

    def l1(self) -> fmpq:
        return fmpq(sum(map(abs, self.exact.numer().coeffs()), fmpz()), self.exact.denom())

    def linf(self) -> fmpq:
        return max(map(abs, self.coefficients), default=fmpq())

    def shifted(self, samples: int) -> Poly:
        """Multiply by q^samples; a negative count drops the first coefficients."""
        if samples < 0:
            return Poly(self.exact.right_shift(-samples))
        return Poly(self.exact.left_shift(samples))

    def mirrored(self, degree: int) -> Poly:
        """q^degree p(1/q): the same coefficients in the opposite order."""
        return Poly(self[i] for i in range(degree, -1, -1))

    def rounded(self, bits: int) -> Poly:
        return Poly(significant(value, bits) for value in self.coefficients)

    def gcd(self, other: Poly) -> Poly:
        return Poly(self.exact.gcd(other.exact))

    def integrators(self) -> int:
        """How often 1 − q divides the polynomial."""
        count, rest = 0, self
        while rest and rest(1) == 0:
            count, rest = count + 1, rest // DIFFERENCE
        return count

    def poles(self) -> Complexes:
        """The roots in z = 1/q, with multiplicity, other than z = 0 and z = ∞.

        Above degree 40 they are eigenvalues, which smear clusters: decide stability with `roots`.
        """
        return _poles(self).copy()

    def __getitem__(self, index: int) -> fmpq:
        return self.exact[index]

    def __len__(self) -> int:
        return max(self.degree + 1, 1)

    def __bool__(self) -> bool:
        return self.degree >= 0

    def __iter__(self) -> Iterator[float]:
        denominator = int(self.exact.denom())
        return iter([int(x) / denominator for x in self.exact.numer().coeffs()] or [0.0])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.array(list(self), dtype=dtype or np.float64)

    def __call__(self, q: Number) -> fmpq:
        return self.exact(rational(q))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Poly) and self.exact == other.exact

    def __hash__(self) -> int:
        if not hasattr(self, "_hash"):  # Kept, since hashing a rational is slow.
            self._hash = hash((self.degree, self[0], self[max(self.degree, 0)]))
        return self._hash

    def __repr__(self) -> str:
        return f"Poly({list(self)})"

    def __reduce__(self) -> tuple[type[Poly], tuple[list[fmpq]]]:
        return Poly, (self.coefficients,)

    def __neg__(self) -> Poly:
        return Poly(-self.exact)

    def __add__(self, other: Poly | Number) -> Poly:
        operand = _operand(other)
        return NotImplemented if operand is None else Poly(self.exact + operand)

    def __sub__(self, other: Poly | Number) -> Poly:
        operand = _operand(other)
        return NotImplemented if operand is None else Poly(self.exact - operand)

    def __mul__(self, other: Poly | Number) -> Poly:
        operand = _operand(other)
        return NotImplemented if operand is None else Poly(self.exact * operand)

    __radd__ = __add__
    __rmul__ = __mul__

    def __truediv__(self, divisor: Number) -> Poly:
        return Poly(self.exact / rational(divisor))

    def __floordiv__(self, divisor: Poly) -> Poly:
        return Poly(self.exact // divisor.exact)

    def __mod__(self, divisor: Poly) -> Poly:
        return Poly(self.exact % divisor.exact)

    def __pow__(self, exponent: int) -> Poly:
        return Poly(self.exact**exponent)


@lru_cache(maxsize=256)
def _poles(p: Poly) -> Complexes:
    core = p.shifted(-p.delay)
    in_z = core.mirrored(core.degree)
    if core.degree > 40:
        return np.roots(np.asarray(core / core.linf())).astype(complex)
    # Isolating the roots of the exact polynomial resolves clusters that eigenvalues smear.
    found: list[Any] = in_z.exact.numer().complex_roots() if core.degree > 0 else []
    return np.array([complex(z) for z, times in found for _ in range(times)], np.complex128)


def _operand(value: object) -> fmpq_poly | fmpq | None:
    if isinstance(value, Poly):
        return value.exact
    return rational(value) if isinstance(value, int | float | fmpq) else None


PolyLike: TypeAlias = Poly | Iterable[Number]

ZERO = Poly()
ONE = Poly([1])
Q = Poly([0, 1])
DIFFERENCE = Poly([1, -1])


def from_poles(poles: Iterable[complex]) -> Poly:
    """Return Π(1 − z q), the polynomial with the given poles z.

    Args:
        poles: in the z-plane. A complex pole must come with its conjugate.
    """
    values = [complex(z) for z in poles]
    upper = sorted((z.real, z.imag) for z in values if z.imag > 0)
    lower = sorted((z.real, -z.imag) for z in values if z.imag < 0)
    if len(upper) != len(lower) or not np.allclose(upper, lower, rtol=1e-9, atol=1e-12):
        raise InputError("each complex pole needs its conjugate in the list", "poles")
    product = ONE
    for z in values:
        x, y = rational(z.real), rational(z.imag)
        if z.imag >= 0:
            product *= Poly([1, -2 * x, x * x + y * y]) if y else Poly([1, -x])
    return product


def sinusoid(frequency: float) -> Poly:
    """1 − 2cos(ω) q + q², the denominator of a sinusoid of `frequency` cycles per sample."""
    # 2 − 2cos ω, written so that it keeps its digits at low frequency.
    return Poly([1, rational(4 * math.sin(math.pi * frequency) ** 2) - 2, 1])
