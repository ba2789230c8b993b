"""Coprime fractions, Bézout equations and all stabilising controllers. The loop is u = −Cy."""

from __future__ import annotations

from dataclasses import dataclass

from ..errors import InfeasibleError, InputError
from ..plants.hidden_modes import has_unstable_root, name_unstable_factor
from ..plants.transfer import Transfer
from ..polynomials.diophantine import diophantine
from ..polynomials.poly import ONE, Poly
from ..polynomials.rationals import Number
from ..polynomials.roots import is_schur
from .rational import Rational


def _hidden_mode(system: Transfer | Number) -> str:
    """A description of an unstable factor that num and den share; empty if there is none."""
    if not isinstance(system, Transfer):
        return ""
    common, variable = system.num.gcd(system.den), system.variable
    return name_unstable_factor(common, variable) if has_unstable_root(common, variable) else ""


def plant_on_disc(plant: Transfer, rate: Number = 1) -> tuple[str, Poly, Poly]:
    """The variable, and the coprime polynomials a and b of a plant b/a."""
    reduced = Rational.of(plant)
    if factor := _hidden_mode(plant):
        raise InputError(
            f"num and den share {factor}, which no controller can move; if it is not physical, "
            "cancel it with Rational.of",
            "plant",
        )
    b, a = reduced.on_disc(rate)
    if reduced.variable == "q" and a[0] == 0:
        raise InputError("is improper: y would come before u; check the coefficient order", "plant")
    return reduced.variable, a, b


def coprime_fraction(plant: Transfer, rate: Number = 1) -> tuple[Rational, Rational]:
    """Return stable, coprime A and B with plant = B/A.

    Args:
        plant: the transfer function from u to y.
        rate: the poles of A and B are at s = −rate, or at z = 0.
    """
    variable, a, b = plant_on_disc(plant, rate)
    return Rational.from_disc(variable, a, ONE, rate), Rational.from_disc(variable, b, ONE, rate)


def bezout(A: Transfer, B: Transfer, rate: Number = 1) -> tuple[Rational, Rational]:
    """Return stable X and Y with AX + BY = 1. All others are X + BW and Y − AW for a stable W.

    Args:
        A, B: proper, stable and coprime, as from `coprime_fraction`.
        rate: in s, poles of X and Y that A and B do not determine are at −rate.
    """
    A = Rational.of(A)
    B = A.like(B)
    if not (A.stable and B.stable):
        raise InputError("A and B must be proper and stable; coprime_fraction gives such a pair")
    (a, below_a), (b, below_b) = A.on_disc(rate), B.on_disc(rate)
    shared = below_a.gcd(below_b)
    a, b, below = a * below_b // shared, b * below_a // shared, below_a * below_b // shared
    if not is_schur(common := a.gcd(b)):
        raise InfeasibleError("A and B share an unstable or infinite zero, so they are not coprime")
    x, y = diophantine(a, b, common) if a else diophantine(b, a, common)[::-1]
    X, Y = (Rational.from_disc(A.variable, p * below, common, rate) for p in (x, y))
    return X, Y


def internally_stable(plant: Transfer, controller: Transfer | Number) -> bool:
    """Whether all four maps of the loop are proper and stable, and no unstable mode is hidden.

    The test is exact.

    Args:
        plant: the transfer function from u to y.
        controller: C in u = −Cy.

    >>> summator = Rational.from_coefficients("z", [1], [1, -1])
    >>> internally_stable(summator, 1.999), internally_stable(summator, 2)
    (True, False)
    """
    reduced = Rational.of(plant)
    (b, a), (T, R) = reduced.on_disc(), reduced.like(controller).on_disc()
    return is_schur(a * R + b * T) and not (_hidden_mode(plant) or _hidden_mode(controller))


@dataclass(frozen=True)
class Maps:
    """The closed loop of plant P and controller C."""

    sensitivity: Rational  # 1/(1 + PC)
    complementary: Rational  # PC/(1 + PC)
    load: Rational  # P/(1 + PC)
    noise_gain: Rational  # C/(1 + PC)


@dataclass(frozen=True)
class Stabilizing:
    """All controllers that stabilise B/A: (Y − AW)/(X + BW) for a stable W, where AX + BY = 1.

    Args:
        A, B: stable, coprime factors of the plant. `Stabilizing.of` finds all four arguments.
        X, Y: stable solutions of AX + BY = 1.

    >>> family = Stabilizing.of(Rational.from_coefficients("z", [1], [1, -2, 1]))
    >>> list(family.X.num), list(family.Y.num)
    ([1.0, 2.0], [3.0, -2.0])
    """

    A: Rational
    B: Rational
    X: Rational
    Y: Rational

    def __post_init__(self) -> None:
        stable = all(factor.stable for factor in (self.A, self.B, self.X, self.Y))
        if not stable or self.A * self.X + self.B * self.Y - 1:
            raise InputError("A, B, X and Y must be stable, with AX + BY = 1; see bezout")

    @classmethod
    def of(cls, plant: Transfer, rate: Number = 1) -> Stabilizing:
        """W = 0 then puts every closed-loop pole at z = 0 or s = −rate."""
        A, B = coprime_fraction(plant, rate)
        return cls(A, B, *bezout(A, B, rate))

    def _fraction(self, W: Transfer | Number) -> tuple[Rational, Rational]:
        if not (W := self.A.like(W)).stable:
            raise InputError("must be proper and stable", "W")
        if not (X := self.X + self.B * W):
            raise InputError("makes X + BW zero, which is a controller of infinite gain", "W")
        return X, self.Y - self.A * W

    def controller(self, W: Transfer | Number = 0) -> Rational:
        X, Y = self._fraction(W)
        return Y / X

    def maps(self, W: Transfer | Number = 0) -> Maps:
        """The closed loop under `controller(W)`; each map is affine in W."""
        X, Y = self._fraction(W)
        return Maps(self.A * X, self.B * Y, self.B * X, self.A * Y)

    def parameter(self, controller: Transfer | Number) -> Rational:
        """The W that gives this controller."""
        C = self.A.like(controller)
        if not internally_stable(self.B / self.A, C):
            raise InputError("does not stabilise the plant, so no stable W gives it", "controller")
        return (self.Y - self.X * C) / (self.A + self.B * C)
