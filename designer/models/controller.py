"""The controller R(q) u = S(q) r − T(q) y, for a single loop and in matrix form."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from flint import fmpq

from ..errors import InputError
from ..plants.plant import Plant
from ..polynomials.matrix import PolyMatrix
from ..polynomials.poly import DIFFERENCE, ONE, ZERO, Poly, PolyLike
from ..polynomials.rationals import rational

EQUATION = "R(q) u = S(q) r - T(q) y"
MAX_ORDER = 200


@dataclass(frozen=True, init=False)
class Controller:
    """R(q) u = S(q) r − T(q) y in the delay q, scaled so that R(0) = 1.

    Floats that miss R(1) = 0 or S(1) = T(1) only by round-off are corrected to meet it exactly.

    Args:
        R: the coefficients of u, ascending in q.
        T: those of the measurement y.
        S: those of the setpoint r; by default T, which is one degree of freedom.
        further: a T for each further sensor, and then for each measured disturbance.

    >>> Controller([1, -1], [2, -1.5]).integrators
    1
    """

    R: Poly
    T: Poly
    S: Poly
    further: tuple[Poly, ...]

    def __init__(
        self, R: PolyLike, T: PolyLike, S: PolyLike | None = None, further: Iterable[PolyLike] = ()
    ) -> None:
        exact_r, exact_t = Poly(R), Poly(T)
        exact_s = exact_t if S is None else Poly(S)
        if exact_r[0] == 0:
            raise InputError("R(0) is zero, so u cannot be computed; powers of q ascend", "R")
        more = [
            p if isinstance(p, Poly) else _snapped(Poly(p), Poly(p).l1(), len(Poly(p)) - 1)
            for p in further
        ]
        if max(p.degree for p in (exact_r, exact_t, exact_s, *more)) > MAX_ORDER:
            raise InputError(f"the order is above the limit of {MAX_ORDER}", "R")
        if not isinstance(R, Poly):
            exact_r = _snapped(exact_r, exact_r.l1(), exact_r.degree)
        if not isinstance(S, Poly):
            size = exact_s.l1() + exact_t.l1()
            exact_s = exact_t + _snapped(exact_s - exact_t, size, exact_r.integrators())
        for name, p in (("R", exact_r), ("T", exact_t), ("S", exact_s)):
            object.__setattr__(self, name, p / exact_r[0])
        object.__setattr__(self, "further", tuple(p / exact_r[0] for p in more))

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
        if self.further and (common := self.R.gcd(self.T)).degree:  # A feed-forward's own pole.
            return Controller(self.R // common, self.T // common).pid(sample_time)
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
        return max(p.degree for p in (self.R, self.S, *self.feedbacks))

    @property
    def integrators(self) -> int:
        return self.R.integrators()

    @property
    def feedbacks(self) -> tuple[Poly, ...]:
        """T, and that of each further input."""
        return self.T, *self.further

    def forward(self, numerators: Iterable[Poly]) -> Poly:
        """bT, summed over the sensors that have these numerators."""
        return sum(map(Poly.__mul__, numerators, self.feedbacks), ZERO)

    def characteristic(self, plant: Plant) -> Poly:
        """k = aR + bT."""
        return plant.a * self.R + self.forward(plant.numerators)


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
class MatrixController:
    """R(q) u = S(q) r − T(q) y with R(0) = I.

    Args:
        R: square, with a row for each actuator.
        T, S: a row for each actuator, and a column for each measurement y or setpoint r.
            A single loop's T has a further column for each further input.
    """

    R: PolyMatrix
    T: PolyMatrix
    S: PolyMatrix

    @classmethod
    def of(cls, controller: Law) -> MatrixController:
        """Any controller as matrices."""
        if isinstance(controller, MatrixController):
            return controller
        rows = [controller.R], controller.feedbacks, [controller.S]
        return cls(*(PolyMatrix([row]) for row in rows))

    @property
    def gap(self) -> PolyMatrix:
        """S − T, for the measurements that have a setpoint."""
        return self.S - self.T.part(columns=slice(self.S.shape[1]))

    @property
    def order(self) -> int:
        return max(self.R.degree, self.T.degree, self.S.degree)

    @property
    def integrators(self) -> int:
        """How often 1 − q divides all of R."""
        return min(p.integrators() for row in self.R.rows for p in row if p)


Law = Controller | MatrixController
