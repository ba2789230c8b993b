"""Controllers of one order as a vector θ, and their loops evaluated point by point in frequency.

θ holds coefficients in the delta basis, and no polynomial is ever multiplied out in doubles, so
fast sampling costs no digits. Time responses come from the FFT, so dead time costs no states.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..analysis.frequency_response import NEAR_ZERO, evaluate, log_changes
from ..methods.structure import Structure
from ..models.controller import Controller
from ..plants.plant import Plant
from ..polynomials.delta_basis import combine, delta_basis, expand
from ..polynomials.poly import DIFFERENCE, ZERO, Complexes, Floats, Poly
from ..polynomials.rationals import binary


@dataclass(frozen=True)
class BasisValues:
    """Plants (one per row) and basis polynomials (one per parameter) at some frequencies."""

    omega: Floats
    a: Complexes
    b: Complexes
    c: Complexes
    F: Complexes
    R: Complexes
    T: Complexes
    S: Complexes

    @cached_property
    def summing(self) -> Complexes:
        """1/(1 − q) on the unit circle."""
        return np.asarray(-1 / np.expm1(-1j * self.omega), dtype=complex)


class ControllerSpace:
    """The map between controllers of one structure and parameter vectors θ = (F, T, V).

    R = model·F, and S = `Structure.plain_prefilter` + followed·V. Without `prefilter` there is no
    V. `plants[0]` is the nominal plant. The first `feedback` of the `size` parameters are F and T.
    """

    def __init__(self, plants: Sequence[Plant], structure: Structure, prefilter: bool) -> None:
        self.plants, self.structure = list(plants), structure
        self._factor = structure.followed if structure.followed.degree else DIFFERENCE
        free = structure.s_degree - self._factor.degree if prefilter and structure.dof == 2 else -1
        degrees = (structure.r_order - structure.model.degree, structure.t_order, free)
        self._bases = [delta_basis(degree, degree) for degree in degrees]
        sizes = np.cumsum([len(basis) for basis in self._bases])
        self.feedback, self.size = int(sizes[1]), int(sizes[2])
        self._splits = sizes[:2]
        units = (self._polynomials(row) for row in np.eye(self.size))
        self._columns = list(zip(*units, strict=True))
        self._even: dict[int, BasisValues] = {}

    def _polynomials(self, theta: Floats) -> tuple[Poly, Poly, Poly, Poly]:
        parts = np.split(theta, self._splits)
        F, T, V = (combine(map(binary, x), b) for x, b in zip(parts, self._bases, strict=True))
        R = self.structure.model * F
        return F, R, T, self.structure.plain_prefilter(self.plants[0], R, T) + self._factor * V

    def controller(self, theta: Floats) -> Controller:
        _, R, T, S = self._polynomials(theta)
        return Controller(R, T, S)

    def theta(self, controller: Controller) -> Floats:
        """The coordinates of a controller of this order or a lower one."""
        R, T, structure = controller.R, controller.T, self.structure
        rest = controller.S - structure.plain_prefilter(self.plants[0], R, T)
        V = rest // self._factor
        V = V if V.degree < len(self._bases[2]) else ZERO
        parts = zip((R // structure.model, T, V), self._bases, strict=True)
        return np.array([float(x) for p, basis in parts for x in expand(p, basis)])

    def sample(self, omega: Floats, growth: float = 0.0) -> BasisValues:
        """The plants and the basis at z = e^(growth + jω)."""

        def table(polynomials: Sequence[Poly]) -> Complexes:
            known = {p: evaluate(p, omega, growth) if p else zero for p in set(polynomials)}
            return np.array([known[p] for p in polynomials])

        zero = np.zeros(len(omega), complex)
        plants = ([getattr(plant, name) for plant in self.plants] for name in "abc")
        whole = table([p for group in (*plants, *self._columns) for p in group])
        count = len(self.plants)
        return BasisValues(
            omega, *np.split(whole[: 3 * count], 3), *np.split(whole[3 * count :], 4)
        )

    def even(self, length: int) -> BasisValues:
        """The plants and the basis at the frequencies of a real FFT of this length."""
        if length not in self._even:
            omega = np.linspace(0, math.pi, length // 2 + 1)
            omega[0] = NEAR_ZERO
            self._even = dict(list(self._even.items())[-1:]) | {length: self.sample(omega)}
        return self._even[length]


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
    def T(self) -> Complexes:
        return self._of(self.at.T)

    @cached_property
    def S(self) -> Complexes:
        return self._of(self.at.S)

    @cached_property
    def k(self) -> Complexes:
        return self.at.a * self.R + self.at.b * self.T


def all_poles_inside(values: Complexes) -> bool:
    """Whether polynomials sampled on a half circle have all poles inside it (winding number 0)."""
    return bool((np.abs(log_changes(values).imag.sum(axis=-1)) < 1).all())


def pole_distance(values: Complexes, omega: Floats) -> float:
    """Roughly how far the nearest pole is from the circle."""
    return float(1 / ((np.abs(log_changes(values)) / np.diff(omega)).max() + 1e-3))
