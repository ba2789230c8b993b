"""Controllers of one order as a vector θ, and their loops evaluated point by point in frequency.

θ holds coefficients in the delta basis, and no polynomial is ever multiplied out in doubles, so
fast sampling costs no digits. Time responses come from the FFT, so dead time costs no states.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np

from ..analysis.frequency_response import evaluator, log_changes
from ..analysis.time_axis import TimeAxis
from ..models.controller import Controller
from ..models.structure import Structure
from ..plants.plant import Plant
from ..polynomials.delta_basis import combine, delta_basis, expand
from ..polynomials.poly import DIFFERENCE, ZERO, Complexes, Floats, Poly
from ..polynomials.rationals import binary


def summed(numerators: Sequence[Complexes], feedbacks: Sequence[Complexes]) -> Complexes:
    """The sum of b·T over the sensors."""
    return np.asarray(reduce(np.add, map(np.multiply, numerators, feedbacks)))


@dataclass(frozen=True)
class BasisValues:
    """Plants (one per row) and basis polynomials (one per parameter) at some frequencies."""

    omega: Floats
    a: Complexes
    c: Complexes
    numerators: list[Complexes]  # b, and that of each further sensor
    F: Complexes
    R: Complexes
    S: Complexes
    feedbacks: list[Complexes]  # T, likewise

    @property
    def b(self) -> Complexes:
        return self.numerators[0]

    @property
    def T(self) -> Complexes:
        return self.feedbacks[0]

    def forward(self, plant: Any, rows: Any = slice(None)) -> Complexes:
        """bT over all sensors, for each parameter."""
        return summed(
            [b[plant, rows] for b in self.numerators], [T[:, rows] for T in self.feedbacks]
        )

    @cached_property
    def summing(self) -> Complexes:
        """1/(1 − q) on the unit circle."""
        return np.asarray(-1 / np.expm1(-1j * self.omega), dtype=complex)


class ControllerSpace:
    """The map between controllers of one structure and parameter vectors θ = (F, T, V).

    R = model·F, and S = `Structure.plain_prefilter` + followed·V. Without `prefilter` there is no
    V. `plants[0]` is the nominal plant. The first `feedback` of the `size` parameters are F and T.
    The T of a further sensor is a multiple of followed, so that only r − y drives the model.
    """

    def __init__(self, plants: Sequence[Plant], structure: Structure, prefilter: bool) -> None:
        self.plants, self.structure = list(plants), structure
        self._factor = structure.followed if structure.followed.degree else DIFFERENCE
        free = structure.s_degree - self._factor.degree if prefilter and structure.dof == 2 else -1
        further = [structure.t_order - structure.followed.degree] * len(plants[0].sensors)
        degrees = (structure.r_order - structure.model.degree, structure.t_order, *further, free)
        self._bases = [delta_basis(degree, degree) for degree in degrees]
        sizes = np.cumsum([len(basis) for basis in self._bases])
        self.feedback, self.size = int(sizes[-2]), int(sizes[-1])
        self._splits = sizes[:-1]
        units = (self._polynomials(row) for row in np.eye(self.size))
        self._columns = list(zip(*units, strict=True))
        self.shortest = 4 * max(plant.b.degree for plant in plants) + 64  # holds any dead time
        self._even: dict[TimeAxis, BasisValues] = {}

    def _polynomials(self, theta: Floats) -> tuple[Poly, ...]:
        """F, R, S and each T."""
        parts, structure = np.split(theta, self._splits), self.structure
        F, T, *more, V = (
            combine(map(binary, x), b) for x, b in zip(parts, self._bases, strict=True)
        )
        R, more = structure.model * F, [structure.followed * p for p in more]
        S = structure.plain_prefilter(self.plants[0], R, T, *more) + self._factor * V
        return F, R, S, T, *more

    def controller(self, theta: Floats) -> Controller:
        _, R, S, T, *further = self._polynomials(theta)
        return Controller(R, T, S, further)

    def plain_prefilter(self, controller: Controller) -> Poly:
        return self.structure.plain_prefilter(self.plants[0], controller.R, *controller.feedbacks)

    def theta(self, controller: Controller) -> Floats:
        """The coordinates of a controller of this order or a lower one."""
        structure = self.structure
        V = (controller.S - self.plain_prefilter(controller)) // self._factor
        V = V if V.degree < len(self._bases[-1]) else ZERO
        more = [p // structure.followed for p in controller.further]
        more = more or [ZERO] * len(self.plants[0].sensors)
        parts = zip(
            (controller.R // structure.model, controller.T, *more, V), self._bases, strict=True
        )
        return np.array([float(x) for p, basis in parts for x in expand(p, basis)])

    def sample(self, omega: Floats, growth: float = 0.0) -> BasisValues:
        """The plants and the basis at z = e^(growth + jω)."""

        def table(polynomials: Sequence[Poly]) -> Complexes:
            known = {p: at(p) if p else zero for p in set(polynomials)}
            return np.array([known[p] for p in polynomials])

        at, zero = evaluator(omega, growth), np.zeros(len(omega), complex)
        plants = list(zip(*((x.a, x.c, *x.numerators) for x in self.plants), strict=True))
        whole = table([p for group in (*plants, *self._columns) for p in group])
        count = len(plants) * len(self.plants)
        a, c, *numerators = np.split(whole[:count], len(plants))
        F, R, S, *feedbacks = np.split(whole[count:], len(self._columns))
        return BasisValues(omega, a, c, numerators, F, R, S, feedbacks)

    def even(self, axis: TimeAxis) -> BasisValues:
        """The plants and the basis at the frequencies of a time axis."""
        if axis not in self._even:
            self._even = dict(list(self._even.items())[-2:]) | {axis: self.sample(axis.omega)}
        return self._even[axis]


@dataclass(frozen=True)
class LoopValues:
    """One controller's polynomials at some frequencies, and k for each plant."""

    at: BasisValues
    theta: Floats

    def _of(self, columns: Complexes) -> Complexes:
        # A real product on the interleaved parts: half the work of a complex one.
        return np.asarray(self.theta @ columns.view(float)).view(complex)

    @cached_property
    def F(self) -> Complexes:
        return self._of(self.at.F)

    @cached_property
    def R(self) -> Complexes:
        return self._of(self.at.R)

    @cached_property
    def feedbacks(self) -> list[Complexes]:
        return list(map(self._of, self.at.feedbacks))

    @property
    def T(self) -> Complexes:
        return self.feedbacks[0]

    @cached_property
    def S(self) -> Complexes:
        return self._of(self.at.S)

    @cached_property
    def k(self) -> Complexes:
        return self.at.a * self.R + summed(self.at.numerators, self.feedbacks)

    def forward(self, plant: int, rows: Any = slice(None)) -> Complexes:
        """bT over all sensors."""
        return summed(
            [b[plant, rows] for b in self.at.numerators], [T[rows] for T in self.feedbacks]
        )


def all_poles_inside(values: Complexes) -> bool:
    """Whether polynomials sampled on a half circle have all poles inside it (winding number 0)."""
    return bool((np.abs(log_changes(values).imag.sum(axis=-1)) < 1).all())


def pole_distance(values: Complexes, omega: Floats) -> float:
    """Roughly how far the nearest pole is from the circle."""
    return float(1 / ((np.abs(log_changes(values)) / np.diff(omega)).max() + 1e-3))
