"""Exact rational functions of s or q, and the map that turns the first kind into the second.

s = λ(1 − q)/(1 + q) takes the right half-plane to the unit disc, and s = ∞ to q = −1. So in both
kinds of time, "proper and stable" means that no pole has |q| ≤ 1, and one algebra serves both.
"""

from __future__ import annotations

from dataclasses import dataclass

from flint import fmpq

from ..errors import InputError
from ..methods.discretise import ControllerTransfer, substituted
from ..plants.hidden_modes import has_unstable_root
from ..plants.transfer import Transfer
from ..polynomials.poly import DIFFERENCE, ONE, Poly
from ..polynomials.rationals import Number, rational
from ..polynomials.roots import is_schur

_SUM = Poly([1, 1])


@dataclass(frozen=True)
class Rational(ControllerTransfer):
    """A `Transfer` in lowest terms, with + − × /. A function of z is held as one of q = 1/z.

    Args:
        variable: "s", "z" or "q".
        num, den: ascending in the variable; `from_coefficients` takes s and z descending.
        delay: must be 0.
        shared_pole: whether an unstable pole was merged or cancelled; see `Transfer`.

    >>> G = Rational.from_coefficients("z", [1], [1, -1])
    >>> list((G / (1 + G)).num), G.stable
    ([0.0, 1.0], False)
    """

    def __post_init__(self) -> None:
        num, den = Poly(self.num), Poly(self.den)
        if self.variable not in ("s", "z", "q"):
            raise InputError(f'must be "s", "z" or "q", not {self.variable!r}', "variable")
        if self.delay:
            raise InputError("a dead time is not rational; sample the plant first", "delay")
        if not den:
            raise InputError("the polynomial is zero; give a coefficient other than 0", "den")
        if self.variable == "z":
            order = max(num.degree, den.degree)
            num, den = num.mirrored(order), den.mirrored(order)
            object.__setattr__(self, "variable", "q")
        common = num.gcd(den)
        if not self.shared_pole and has_unstable_root(common, self.variable):
            object.__setattr__(self, "shared_pole", True)
        num, den = num // common, den // common
        scale = den[den.degree if self.variable == "s" else den.delay]
        object.__setattr__(self, "num", num / scale)
        object.__setattr__(self, "den", den / scale)

    @classmethod
    def of(cls, system: Transfer) -> Rational:
        if not isinstance(system, Transfer):
            raise InputError(
                f"a {type(system).__name__} is not a Transfer; use Rational.from_coefficients"
            )
        return cls(system.variable, system.num, system.den, system.delay, system.shared_pole)

    @classmethod
    def from_disc(cls, variable: str, num: Poly, den: Poly = ONE, rate: Number = 1) -> Rational:
        """The inverse of `on_disc`."""
        if variable == "s":
            order, above, below = max(num.degree, den.degree), Poly([rate, -1]), Poly([rate, 1])
            num, den = (substituted(p, above, below, order) for p in (num, den))
        return cls(variable, num, den)

    def on_disc(self, rate: Number = 1) -> tuple[Poly, Poly]:
        """Return num and den as coprime polynomials in q; s is mapped with λ = `rate`."""
        if not rational(rate) > 0:
            raise InputError("must be positive: the factors have their poles at s = −rate", "rate")
        if self.variable == "q":
            return self.num, self.den
        scale, above = (2 * rational(rate)) ** self.order, DIFFERENCE * rate
        num, den = (substituted(p, above, _SUM, self.order) / scale for p in (self.num, self.den))
        return num, den

    @property
    def order(self) -> int:
        """The McMillan degree."""
        return max(self.num.degree, self.den.degree)

    @property
    def stable(self) -> bool:
        """Whether it is proper, with all poles in the open left half-plane or the unit circle."""
        return is_schur(self.on_disc()[1])

    def conjugate(self) -> Rational:
        """G*: G(−s) or G(1/q)."""
        num, den = self.on_disc()
        return self.from_disc(self.variable, num.mirrored(self.order), den.mirrored(self.order))

    def like(self, other: Transfer | Number) -> Rational:
        """A number or a function as a `Rational` of this variable."""
        if isinstance(other, int | float | fmpq):
            return Rational(self.variable, Poly([other]), ONE)
        other = Rational.of(other)
        if other.variable != self.variable:
            raise InputError("one function is continuous and the other discrete; sample the first")
        return other

    def __call__(self, point: complex) -> complex:
        """The value at s or q = point, rounded only at the end."""
        x, y = rational(complex(point).real), rational(complex(point).imag)
        circle = Poly([x * x + y * y, -2 * x, 1])  # It vanishes at the point.
        remainders = self.num % circle, self.den % circle
        (a, b), (c, d) = ((p[0] + p[1] * x, p[1] * y) for p in remainders)
        size = c * c + d * d
        if size == 0:
            raise InputError(f"{point} is a pole")
        return complex(float((a * c + b * d) / size), float((b * c - a * d) / size))

    def __bool__(self) -> bool:
        return bool(self.num)

    def _joined(self, other: Rational, num: Poly, den: Poly) -> Rational:
        return Rational(self.variable, num, den, shared_pole=self.shared_pole or other.shared_pole)

    def __neg__(self) -> Rational:
        return self * -1

    def __add__(self, other: Transfer | Number) -> Rational:
        other = self.like(other)
        num = self.num * other.den + other.num * self.den
        return self._joined(other, num, self.den * other.den)

    def __mul__(self, other: Transfer | Number) -> Rational:
        other = self.like(other)
        return self._joined(other, self.num * other.num, self.den * other.den)

    __radd__ = __add__
    __rmul__ = __mul__

    def __sub__(self, other: Transfer | Number) -> Rational:
        return self + -self.like(other)

    def __rsub__(self, other: Transfer | Number) -> Rational:
        return -self + other

    def __truediv__(self, other: Transfer | Number) -> Rational:
        if not (other := self.like(other)):
            raise InputError("division by the zero function")
        return self._joined(other, self.num * other.den, self.den * other.num)

    def __rtruediv__(self, other: Transfer | Number) -> Rational:
        return self.like(other) / self
