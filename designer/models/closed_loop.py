"""The responses of a closed loop."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from flint import fmpq

from ..plants.matrix_plant import MatrixPlant
from ..polynomials.matrix import PolyMatrix
from ..polynomials.poly import Poly
from ..polynomials.response_bounds import Inverse, Response, invert
from .controller import MatrixController


@dataclass(frozen=True)
class MatrixLoop:
    """[A −B; T R]·[y; u] = [C w; S r]. Responses have a row for each y, then for each u.

    They raise `UnstableError` unless the determinant, and so every mode, is proved stable.
    """

    plant: MatrixPlant
    controller: MatrixController

    @cached_property
    def _solved(self) -> tuple[PolyMatrix, Poly]:
        plant, law = self.plant, self.controller
        N, k = plant.A.beside(-plant.B).above(law.T.beside(law.R)).inverse()
        return N * (1 / k[0]), k / k[0]

    @cached_property
    def inverse(self) -> Inverse:
        return invert(self._solved[1])

    @property
    def from_plant(self) -> PolyMatrix:
        """The numerators for a signal that is added to A·y."""
        return self._solved[0].part(columns=slice(self.plant.shape[0]))

    @property
    def from_controller(self) -> PolyMatrix:
        """The numerators for a signal that is added to R·u."""
        return self._solved[0].part(columns=slice(self.plant.shape[0], None))

    def impulses(self, numerators: PolyMatrix) -> list[list[Response]]:
        return [[self.inverse.impulse(n) for n in row] for row in numerators.rows]

    @cached_property
    def disturbance(self) -> list[list[Response]]:
        return self.impulses(self.from_plant @ self.plant.C)

    @cached_property
    def noise(self) -> list[list[Response]]:
        return self.impulses(self.from_controller @ -self.controller.T)

    @cached_property
    def steps(self) -> list[list[Response]]:
        """y − r and u after a unit step in each reference."""
        rows, k = (self.from_controller @ self.controller.S).rows, self.inverse.k
        return [
            [self.inverse.step(n - k if i == j else n) for j, n in enumerate(row)]
            for i, row in enumerate(rows)
        ]

    @property
    def l1(self) -> float:
        """The largest |y_i| for all |w_j| ≤ 1."""
        outputs = self.disturbance[: self.plant.shape[0]]
        return float(max(sum((response.l1 for response in row), fmpq()) for row in outputs))
