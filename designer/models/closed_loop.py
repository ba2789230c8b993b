"""The responses of a closed loop, as polynomial matrices over its characteristic polynomial k."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from flint import fmpq

from ..blocks.block import ACTUATOR, CONTROLLER, DISTURBANCE, PLANT, READING, SETPOINT, Port
from ..plants.matrix_plant import MatrixPlant
from ..plants.plant import Plant
from ..polynomials.matrix import PolyMatrix
from ..polynomials.poly import ZERO, Poly
from ..polynomials.response import Response
from ..polynomials.response_bounds import Inverse, invert, is_stable
from .controller import Law, MatrixController


@dataclass(frozen=True)
class MatrixLoop:
    """[A −B; T·H R]·[x; u] = [C w; S r] with y = H x. A single loop is the case of 1 × 1 matrices.

    Numerators and responses have a row for each y, each u, and then each further input. A response
    raises `UnstableError` unless the determinant k, and so every mode, is proved stable.
    """

    plant: MatrixPlant
    controller: MatrixController

    @classmethod
    def of(cls, plant: Plant | MatrixPlant, controller: Law) -> MatrixLoop:
        return cls(MatrixPlant.of(plant), MatrixController.of(controller))

    @cached_property
    def _solved(self) -> tuple[PolyMatrix, Poly]:
        """The adjugate of the block matrix, and its determinant."""
        plant, law = self.plant, self.controller
        T = law.T if plant.H is None else law.T @ plant.H
        if plant.B.shape == (1, 1):
            a, b, t, r = (M[0, 0] for M in (plant.A, plant.B, T, law.R))
            return PolyMatrix([[r, b], [-t, a]]), a * r + b * t
        N, k = plant.A.beside(-plant.B).above(T.beside(law.R)).inverse()
        return N * (1 / k[0]), k / k[0]

    @property
    def k(self) -> Poly:
        return self._solved[1]

    @cached_property
    def inverse(self) -> Inverse:
        return invert(self.k)

    @cached_property
    def stable(self) -> bool:
        return is_stable(self.k)

    def numerators(self, into_plant: bool, states: bool = False) -> PolyMatrix:
        """From a signal added to each row of the plant's equation, or else of the controller's.

        With `states`, a plant in state space has a further row for each of its states.
        """
        H, count = self.plant.H, self.plant.A.shape[0]
        N = self._solved[0].part(columns=slice(count) if into_plant else slice(count, None))
        if H is None:
            return N
        x = N.part(slice(count))
        signals = self._ordered(H @ x, N.part(slice(count, None)))
        return signals.above(x) if states else signals

    def _ordered(self, readings: PolyMatrix, inputs: PolyMatrix) -> PolyMatrix:
        outputs = self.controller.S.shape[1]
        return PolyMatrix([*readings.rows[:outputs], *inputs.rows, *readings.rows[outputs:]])

    @cached_property
    def _with_states(self) -> dict[str, PolyMatrix]:
        """The numerators from each kind of port, with a column for each of its signals."""
        plant, law = self.numerators(True, states=True), self.numerators(False, states=True)
        found = {PLANT: plant, ACTUATOR: plant @ self.plant.B, DISTURBANCE: self.disturbed(True)}
        found |= {CONTROLLER: law, SETPOINT: law @ self.controller.S}
        return {x.kind: N for x, N in (found | {READING: law @ -self.controller.T}).items()}

    def from_port(self, port: Port) -> list[Poly]:
        """The numerators from a signal that is added at a port: to each signal, then any states."""
        column = (row[port.signal] for row in self._with_states[port.kind].rows)
        return list(column) if port.through is None else [n * port.through for n in column]

    @property
    def from_plant(self) -> PolyMatrix:
        return self.numerators(into_plant=True)

    @property
    def from_controller(self) -> PolyMatrix:
        return self.numerators(into_plant=False)

    def disturbed(self, states: bool = False) -> PolyMatrix:
        """The `numerators` from each w."""
        plant = self.plant
        N = self.numerators(True, states) @ plant.C
        if plant.D is None:
            return N
        direct = self._ordered(plant.D, plant.C.part(slice(1)) * ZERO)
        direct = direct.above(plant.C * ZERO) if states else direct
        return N - self.numerators(False, states) @ self.controller.T @ plant.D + direct * self.k

    def impulses(self, numerators: PolyMatrix) -> list[list[Response]]:
        return [[self.inverse.impulse(n) for n in row] for row in numerators.rows]

    @cached_property
    def disturbance(self) -> list[list[Response]]:
        """The impulse responses from each w."""
        return self.impulses(self.disturbed())

    @cached_property
    def noise(self) -> list[list[Response]]:
        """The impulse responses from each sensor's error."""
        return self.impulses(self.from_controller @ -self.controller.T)

    @cached_property
    def loads(self) -> list[list[Response]]:
        """The responses to a unit step added to each u."""
        return [list(map(self.inverse.step, row)) for row in (self.from_plant @ self.plant.B).rows]

    @cached_property
    def steps(self) -> list[list[Response]]:
        """y − r and u after a unit step in each reference."""
        rows = (self.from_controller @ self.controller.S).rows
        return [
            [self.inverse.step(n - self.k if i == j else n) for j, n in enumerate(row)]
            for i, row in enumerate(rows)
        ]

    @property
    def l1(self) -> float:
        """The largest |y_i| for all |w_j| ≤ 1."""
        outputs = self.disturbance[: self.controller.S.shape[1]]
        return float(max(sum((response.l1 for response in row), fmpq()) for row in outputs))
