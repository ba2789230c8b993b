"""The controller R(q) u = S(q) r − T(q) y, and the shape that a design must have."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from flint import fmpq

from .errors import InputError
from .plant import Plant
from .poly import DIFFERENCE, ONE, ZERO, Poly, PolyLike, rational

EQUATION = "R(q) u = S(q) r - T(q) y"
MAX_ORDER = 200


@dataclass(frozen=True, init=False)
class Controller:
    """R(q) u = S(q) r − T(q) y with R(0) = 1. S defaults to T: one degree of freedom.

    Floats that miss R(1) = 0 or S(1) = T(1) only by their own rounding are taken to mean it.

    >>> Controller([1, -1], [2, -1.5]).integrators
    1
    """

    R: Poly
    T: Poly
    S: Poly

    def __init__(self, R: PolyLike, T: PolyLike, S: PolyLike | None = None) -> None:
        exact_r, exact_t = Poly(R), Poly(T)
        exact_s = exact_t if S is None else Poly(S)
        if exact_r[0] == 0:
            raise InputError("R(0) is zero, so u cannot be computed; powers of q ascend", "R")
        if max(exact_r.degree, exact_t.degree, exact_s.degree) > MAX_ORDER:
            raise InputError(f"the order is above the limit of {MAX_ORDER}", "R")
        if not isinstance(R, Poly):
            exact_r = _snapped(exact_r, exact_r.l1(), exact_r.degree)
        if not isinstance(S, Poly):
            size = exact_s.l1() + exact_t.l1()
            exact_s = exact_t + _snapped(exact_s - exact_t, size, exact_r.integrators())
        for name, p in (("R", exact_r), ("T", exact_t), ("S", exact_s)):
            object.__setattr__(self, name, p / exact_r[0])

    @classmethod
    def from_pid(
        cls,
        kp: float,
        ki: float,
        kd: float,
        tf: float,
        sample_time: float,
        *,
        p_weight: float = 1.0,
        d_weight: float = 1.0,
    ) -> Controller:
        """kp + ki/s + kd·s/(tf·s + 1) with s = (1 − q)/sample_time, the backward difference.

        The weights scale r in the proportional and the derivative term.
        """
        h, lag = rational(sample_time), rational(tf)
        if 2 * lag <= -h:
            raise InputError("must be above minus half the sample time, or D is unstable", "tf")
        integral = DIFFERENCE if ki else ONE
        smoothing = Poly([1, -lag / (lag + h)]) if kd else ONE
        p = integral * smoothing * kp
        i = smoothing * (rational(ki) * h)
        d = integral * DIFFERENCE * (rational(kd) / (lag + h))
        return cls(integral * smoothing, p + i + d, p * p_weight + i + d * d_weight)

    def pid(self, sample_time: float) -> dict[str, float] | None:
        """The gains that `from_pid` turns into this R and T, if there are any."""
        smoothing = self.R // DIFFERENCE
        if self.integrators != 1 or self.R.degree > 2 or self.T.degree > 2:
            return None
        pole, h = -smoothing[1], rational(sample_time)
        if not -1 < pole < 1:
            return None
        integral = self.T(1) / smoothing(1)
        rest = (self.T - smoothing * integral) // DIFFERENCE
        kp = rest(1) / smoothing(1)
        lag = h * pole / (1 - pole)
        gains = {"kp": kp, "ki": integral / h, "kd": (rest[0] - kp) * (lag + h), "tf": lag}
        return {name: float(value) for name, value in gains.items()}

    @property
    def order(self) -> int:
        return max(self.R.degree, self.T.degree, self.S.degree)

    @property
    def integrators(self) -> int:
        return self.R.integrators()

    def characteristic(self, plant: Plant) -> Poly:
        """k = aR + bT."""
        return plant.a * self.R + plant.b * self.T


def _snapped(p: Poly, size: fmpq, most: int) -> Poly:
    """Make exact up to `most` factors 1 − q that p has to within double rounding."""
    for count in range(most):
        if not p or abs(p(1)) > size * fmpq(1, 2**50):
            return p * DIFFERENCE**count
        # Taking the defect off the last coefficient leaves p(0) as it is.
        p = (p - Poly([p(1)]).shifted(p.degree)) // DIFFERENCE
        size *= len(p)
    return p * DIFFERENCE**most


@dataclass(frozen=True)
class Structure:
    """Degrees of R (internal model included), T and S, and the internal model.

    `sinusoids` are frequencies in cycles per sample. With `follow`, references that the internal
    model describes are tracked with no steady error; without, only steps are.
    """

    r_order: int
    t_order: int
    s_order: int | None = None
    dof: int = 2
    integrators: int = 1
    sinusoids: tuple[float, ...] = ()
    follow: bool = True

    def __post_init__(self) -> None:
        if not all(0 < frequency < 0.5 for frequency in self.sinusoids):
            raise InputError("each must lie between 0 and half the sample rate", "sinusoids_hz")
        if self.dof not in (1, 2):
            raise InputError("must be 1 or 2", "dof")
        if min(self.t_order, self.s_degree, self.integrators) < 0:
            raise InputError("must not be negative", "order")
        if max(self.r_order, self.t_order, self.s_degree) > MAX_ORDER:
            raise InputError(f"is above the limit of {MAX_ORDER}", "order")
        if self.r_order < self.model.degree:
            raise InputError(
                f"counts the integrators and sinusoids, so it must be at least {self.model.degree}",
                "order",
            )

    @property
    def s_degree(self) -> int:
        return self.t_order if self.s_order is None or self.dof == 1 else self.s_order

    @cached_property
    def model(self) -> Poly:
        """The factor that R must have."""
        product = DIFFERENCE**self.integrators
        for frequency in self.sinusoids:
            # 2 − 2cos ω, written so that it keeps its digits at low frequency.
            gap = rational(4 * math.sin(math.pi * frequency) ** 2)
            product *= Poly([1, gap - 2, 1])
        return product

    @property
    def followed(self) -> Poly:
        """The factor that S − T must have."""
        return self.model if self.follow else DIFFERENCE ** min(self.integrators, 1)

    def plain_prefilter(self, plant: Plant, R: Poly, T: Poly) -> Poly:
        """The S of least degree with no steady error: r then meets only the loop's own poles."""
        if self.dof == 1:
            return T
        if self.followed.degree > self.s_degree + 1:
            raise InputError(f"must be at least {self.followed.degree - 1}", "s_order")
        if self.integrators or self.sinusoids:
            return T % self.followed
        static = plant.b(1)
        return Poly([plant.a(1) * R(1) / static + T(1)]) if static else ZERO


@dataclass(frozen=True)
class Design:
    """A controller and the figure that its method minimised, recomputed from the polynomials."""

    method: str
    controller: Controller
    objective: float | None = None
    super_stable: bool = False  # whether the method promises ‖k − 1‖₁ < 1
    notes: tuple[str, ...] = ()
    defaults: Mapping[str, float] = field(default_factory=dict)  # what the method chose itself
