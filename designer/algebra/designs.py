"""Controllers in closed form: H2, largest margin, internal model and deadbeat. u = −Cy."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from ..analysis.coprime_margin import coprime_norm, widest_margin
from ..errors import InfeasibleError, InputError
from ..plants.transfer import Transfer
from ..polynomials.diophantine import diophantine
from ..polynomials.poly import ONE, Poly, from_poles
from ..polynomials.rationals import Number, two_to
from ..polynomials.roots import is_schur
from .rational import Rational
from .spectral_factors import BITS, h2_norm, inner_outer, spectral_factor, stable_part
from .stabilizing import Stabilizing, plant_on_disc


@dataclass(frozen=True)
class Optimum:
    """A controller, its parameter in `Stabilizing.of(plant)`, and the norm that it reaches."""

    controller: Rational
    W: Rational
    norm: float


def _trimmed(p: Poly) -> Poly:
    """Drop the highest terms where they would be zero but for the rounding of a factor."""
    terms, small = p.coefficients, p.linf() * two_to(-BITS // 2)
    while terms and abs(terms[-1]) < small:
        terms.pop()
    return Poly(terms)


def h2_optimal(
    plant: Transfer, disturbance: Transfer | Number = 1, control_weight: float = 0.0
) -> Optimum:
    """Minimise the H2 norm from w to [y; control_weight·u], where y = plant·u + disturbance·w.

    With C = disturbance·A and ρ the weight, that map is C[X + BW; −ρ(Y − AW)]. For DD* = BB* +
    ρ²AA* and the outer factor E of C, the best W is −[E(B*X − ρ²A*Y)/D*]₊/(ED).

    Args:
        plant: the transfer function from u to y.
        disturbance: the transfer function from w to y.
        control_weight: ρ ≥ 0.

    >>> round(h2_optimal(Rational.from_coefficients("s", [1, -2], [1, 1])).norm, 9)
    2.0
    """
    family = Stabilizing.of(plant)
    A, B, X, Y = family.A, family.B, family.X, family.Y
    if not (C := A * disturbance) or not C.stable:
        raise InputError(
            "must be proper and not zero, with no unstable pole that the plant lacks", "disturbance"
        )
    if not control_weight >= 0:
        raise InputError("must not be negative", "control_weight")
    weighted = A * control_weight
    E, D = inner_outer(C)[1], spectral_factor(B, weighted)
    cross = B.conjugate() * X - weighted.conjugate() * Y * control_weight
    W = -stable_part(E * cross / D.conjugate()) / (E * D)
    if not W.stable or not X + B * W:
        raise InfeasibleError(
            "no controller attains the least norm: that takes infinite gain, or a pole on the "
            "stability boundary where the plant or the disturbance has a zero (s = ∞ counts); give "
            "a control_weight, and a disturbance with no such zero and, in s, of relative degree 1"
        )
    T, R = map(_trimmed, family.controller(W).on_disc())
    controller = Rational.from_disc(A.variable, T, R)
    W = family.parameter(controller)
    parts = h2_norm(C * (X + B * W)), h2_norm(C * (Y - A * W) * control_weight)
    if (least := abs(complex(*parts))) == float("inf"):
        raise InfeasibleError(
            "w reaches y or u directly under every controller, so the H2 norm is infinite; make "
            "the disturbance strictly proper"
        )
    return Optimum(controller, W, least)


def most_robust(plant: Transfer, rate: Number = 1) -> Optimum:
    """Minimise ‖[X + BW; Y − AW]‖∞ for the factors of `Stabilizing.of(plant, rate)`.

    The loop is then stable for all stable changes with ‖[ΔA ΔB]‖∞ below 1/norm.

    Args:
        plant: the transfer function from u to y.
        rate: in s, the factors have their poles at −rate.
    """
    variable, a, b = plant_on_disc(plant, rate)
    # Turning [a b] to a(0) = 1 and b(0) = 0, and [R; T] with it, only scales the norm.
    cos, sin = (p[0] / (a[0] ** 2 + b[0] ** 2) for p in (a, b))
    turned = a * cos + b * sin, b * cos - a * sin
    first, second = widest_margin(*turned) if turned[1] else (ONE, Poly())
    R, T = first * cos - second * sin, first * sin + second * cos
    if not R:
        raise InfeasibleError("the largest margin takes a controller of infinite gain")
    controller = Rational.from_disc(variable, T, R, rate)
    W = Stabilizing.of(plant, rate).parameter(controller)
    return Optimum(controller, W, coprime_norm(a, b, R, T))


def internal_model(
    plant: Transfer, signal: Transfer | Number, poles: Iterable[complex] = (), rate: Number = 1
) -> Rational:
    """Return a controller that contains the poles of `signal`, and so tracks or rejects it.

    The error dies out on every plant that the controller stabilises.

    Args:
        plant: the transfer function from u to y.
        signal: the transform of the reference or disturbance; only its poles matter.
        poles: closed-loop poles, in s or z.
        rate: the other closed-loop poles are at s = −rate, or at z = 0.

    >>> step = Rational.from_coefficients("s", [1], [1, 0])
    >>> PI = internal_model(Rational.from_coefficients("s", [1], [1, 1]), step, [-2, -3])
    >>> list(PI.num), list(PI.den)
    ([6.0, 4.0], [0.0, 1.0])
    """
    variable, a, b = plant_on_disc(plant, rate)
    model = Rational.of(plant).like(signal).on_disc(rate)[1]
    poles = list(poles)
    k = from_poles(poles)
    if variable == "s":
        k = Rational("s", ONE, k.mirrored(len(poles))).on_disc(rate)[1]
    if not is_schur(k):
        where = "in the left half-plane" if variable == "s" else "inside the unit circle"
        raise InputError(f"each must lie {where}", "poles")
    if k % model.gcd(b):
        raise InfeasibleError(
            "the plant has a zero at a pole of the signal, so no u makes y follow that signal"
        )
    # The solution with the shortest T, or that with the shortest F if its order is lower.
    F, T = min(
        (diophantine(a * model, b, k), diophantine(b, a * model, k)[::-1]),
        key=lambda pair: (not pair[0], max((model * pair[0]).degree, pair[1].degree)),
    )
    if not F or (variable == "q" and (model * F)[0] == 0):
        raise InfeasibleError(
            "these poles take a controller of infinite gain, since the plant or the signal is not "
            "strictly causal; give more poles, or add a delay"
        )
    return Rational.from_disc(variable, T, model * F, rate)


def deadbeat(plant: Transfer, signal: Transfer | Number = 1) -> Rational:
    """Return the controller of least order whose impulse responses all end in finite time.

    Args:
        plant: the transfer function from u to y, in z or q.
        signal: the transform of a reference or disturbance whose error must end too.
    """
    if Rational.of(plant).variable == "s":
        raise InputError("deadbeat control needs discrete time; sample the plant first", "plant")
    return internal_model(plant, signal)
