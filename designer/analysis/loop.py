"""Norms, bounds and margins of a loop, computed from its polynomials and not by a solver.

F. Blanchini and M. Sznaier, "A convex optimization approach to fixed-order controller design for
disturbance rejection in SISO systems", IEEE Trans. Automatic Control 45, pp. 784–789, 2000.
M. E. Halpern and B. T. Polyak, "Optimal tracking with fixed order controllers", Proc. 39th IEEE
Conference on Decision and Control, 2000.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from flint import fmpq

from ..models.controller import Controller
from ..plants.plant import Plant
from ..plants.uncertainty import CERTAIN
from ..polynomials.diophantine import first_terms
from ..polynomials.poly import ONE, Complexes, Floats, Poly, PolyLike
from ..polynomials.response import Response
from ..polynomials.response_bounds import Inverse, invert, is_stable
from .crossings import gain_crossovers, phase_crossovers
from .frequency_response import evaluate, grid, peak_gain
from .worst_case import delay_margin


def contraction(k: PolyLike) -> float:
    """μ = Σ|k_i/k_0| over i ≥ 1. The polynomial is super-stable when μ < 1.

    Args:
        k: the characteristic polynomial, ascending in q.
    """
    return float(_contraction(Poly(k)))


def _contraction(k: Poly) -> fmpq:
    return k.l1() / abs(k[0]) - 1


def _over_margin(size: fmpq, k: Poly) -> float:
    margin = 1 - _contraction(k)
    return float(size / abs(k[0]) / margin) if margin > 0 else math.inf


def beta(n: PolyLike, k: PolyLike) -> float:
    """β = ‖n‖∞/(1 − μ), a bound on the impulse response of n/k; infinite unless μ < 1.

    Args:
        n, k: the numerator and denominator, ascending in q. μ is `contraction(k)`.
    """
    return _over_margin(Poly(n).linf(), Poly(k))


def gamma(n: PolyLike, k: PolyLike, steps: int = 0) -> float:
    """γ = ‖n‖₁/(1 − μ): once inside ±γ, y = (n/k) w stays there for all |w| ≤ 1.

    Args:
        n, k: the numerator and denominator, ascending in q. μ is `contraction(k)`.
        steps: how often the recursion is first substituted into itself. That gives Blanchini and
            Sznaier's N-step equalized performance for N = deg k + steps; it tends to ‖n/k‖₁.

    >>> gamma([1], [1, -0.2, -0.3, -0.1, 0, 0, 0, 0, -0.2])
    5.0
    """
    n, k = Poly(n), Poly(k)
    multiple = first_terms(ONE, k, max(steps, 0) + 1)
    return _over_margin((multiple * n).l1(), multiple * k)


def decay(n: PolyLike, k: PolyLike, initial: float, count: int) -> Floats:
    """Return bounds on |y_0|, |y_1|, … for k y = n w with |w| ≤ 1, from a non-zero start.

    They are γ + μ^(⌊t/deg k⌋ + 1) max(initial − γ, 0). Halpern and Polyak's lemma 1 has no floor
    in the exponent, and 1/(1 − q²/2) exceeds that version at t = 1.

    Args:
        n, k: the numerator and denominator, ascending in q.
        initial: a bound on |y| before time 0.
        count: the number of samples.
    """
    k = Poly(k)
    level = gamma(n, k)
    if math.isinf(level):
        return np.full(count, math.inf)
    rounds = np.arange(count) // max(k.degree, 1) + 1
    return np.asarray(level + contraction(k) ** rounds * max(initial - level, 0.0))


def norm(n: PolyLike, k: PolyLike, kind: str) -> float:
    """Return a norm of n/k. Raises `UnstableError` unless k is proved stable.

    Args:
        n, k: the numerator and denominator, ascending in q.
        kind: "l1", "linf" or "h2" of the impulse response, or "hinf" for the peak gain.
    """
    response = invert(Poly(k)).impulse(Poly(n))
    if kind == "l1":
        return float(response.l1)
    if kind == "linf":
        return float(response.peak)
    if kind == "h2":
        return float(np.linalg.norm(response.values))
    if kind == "hinf":
        return peak_gain(response)
    raise ValueError(f'unknown norm {kind!r}; use "l1", "linf", "h2" or "hinf"')


@dataclass(frozen=True)
class Margins:
    """The smallest change of each kind that makes the loop unstable.

    If no change does, the margin is infinite, or 0 for `gain_down`.
    """

    gain_up: float  # factor
    gain_down: float  # factor
    phase: float  # degrees
    delay: float  # seconds; a lower bound, and every shorter extra dead time is safe too


@dataclass(frozen=True)
class Loop:
    """A closed loop. Its responses and margins raise `UnstableError` if it is not stable.

    Args:
        plant: a(q) y = b(q) u + c(q) w.
        controller: R(q) u = S(q) r − T(q) y.
    """

    plant: Plant
    controller: Controller

    @cached_property
    def k(self) -> Poly:
        return self.controller.characteristic(self.plant)

    @cached_property
    def stable(self) -> bool:
        return is_stable(self.k)

    @cached_property
    def inverse(self) -> Inverse:
        return invert(self.k)

    @cached_property
    def sensitivity(self) -> Response:
        """The impulse response of aR/k."""
        return self.inverse.impulse(self.plant.a * self.controller.R)

    @cached_property
    def noise_gain(self) -> Response:
        """The impulse response of aT/k, from sensor noise to u."""
        return self.noise_gain_of(0)

    def noise_gain_of(self, sensor: int) -> Response:
        """The impulse response from a sensor's noise to u; y is sensor 0."""
        return self.inverse.impulse(self.plant.a * self.controller.feedbacks[sensor])

    @cached_property
    def disturbance(self) -> Response:
        """The impulse response of cR/k, from w to y."""
        return self.inverse.impulse(self.plant.c * self.controller.R)

    @cached_property
    def load(self) -> Response:
        """y after a unit step in w."""
        return self.inverse.step(self.plant.c * self.controller.R)

    @cached_property
    def error(self) -> Response:
        """r − y after a unit step in r."""
        return self.inverse.step(self.k - self.plant.b * self.controller.S)

    @cached_property
    def effort(self) -> Response:
        """u after a unit step in r."""
        return self.inverse.step(self.plant.a * self.controller.S)

    @cached_property
    def frequencies(self) -> Floats:
        """A grid, in radians per sample, that resolves every closed-loop pole."""
        count = len(self.inverse)
        even = np.linspace(0, math.pi, min(4 * count, 1 << 15) + 1)[1:]
        return np.union1d(grid(0.01 / count, self.k.degree, per_decade=200), even)

    def gain(self, omega: Floats) -> tuple[Complexes, Complexes]:
        """The loop gain's numerator bT and denominator aR at `omega`; both are finite at a pole."""
        plant, controller = self.plant, self.controller
        pairs = zip(plant.numerators, controller.feedbacks, strict=False)
        forward = np.sum([evaluate(b, omega) * evaluate(T, omega) for b, T in pairs], axis=0)
        return forward, evaluate(plant.a, omega) * evaluate(controller.R, omega)

    @cached_property
    def margins(self) -> Margins:
        plant, controller = self.plant, self.controller
        fraction = controller.forward(plant.numerators), plant.a * controller.R
        start = self.frequencies[::-32][::-1]
        forward, back = self.gain(gain_crossovers(*fraction, start))
        phase = np.abs(np.angle(-forward * back.conj())).min(initial=math.inf)
        forward, back = self.gain(phase_crossovers(*fraction, start))
        product = -back * forward.conj()
        # At a pole or zero on the unit circle the gap changes sign too, with the gain not real.
        negative = (product.real > 0) & (np.abs(product.imag) < 1e-3 * product.real)
        factors = np.abs(back[negative] / forward[negative])
        up, down = factors[factors > 1].min(initial=math.inf), factors[factors < 1].max(initial=0)
        delay = delay_margin(plant, CERTAIN, controller).bound
        return Margins(float(up), float(down), math.degrees(phase), delay)
