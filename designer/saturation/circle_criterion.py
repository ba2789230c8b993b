"""The observer polynomials A = R + W with which a loop on a stable plant recovers from saturation.

It recovers if Re(aA/k) > 0 on the unit circle, which is linear in A. Here it is tried on a grid of
frequencies and plants; `codegen.proof.kernel.recovery` proves it. An A is a row of its
coefficients in the delta basis.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..analysis.frequency_response import evaluate, first_grid, missing_points
from ..analysis.loop import Loop
from ..errors import InfeasibleError
from ..models.controller import Controller
from ..plants.plant import Plant
from ..polynomials.poly import Complexes, Floats, Poly
from ..solvers.linear_program import LinearProgram

Mask: TypeAlias = NDArray[np.bool_]
_MARGIN = 0.06  # of Re G/|G|: room for the gaps in the grid, and for rounding A
_ROWS = 400  # of the LP


class CircleCriterion:
    def __init__(self, plants: Sequence[Plant], controller: Controller, basis: list[Poly]) -> None:
        ks = [controller.characteristic(plant) for plant in plants]
        omega = first_grid(plants, 0.1 / len(Loop(plants[0], controller).inverse))
        for _ in range(6):
            pairs = zip(plants, ks, strict=True)
            ratios = np.array([evaluate(plant.a, omega) / evaluate(k, omega) for plant, k in pairs])
            if not len(extra := missing_points(omega[1:], ratios[:, 1:] ** 2)):
                break
            omega = np.union1d(omega, extra)
        else:
            omega = np.setdiff1d(omega, extra)
        self._basis = np.array([evaluate(p, omega) for p in basis])
        self._G: Complexes = (self._basis[:, None] * ratios).reshape(len(basis), -1)
        self._T = np.abs(evaluate(controller.T, omega))
        self.loop_noise_gain = float((np.abs(ratios) * self._T).max())
        self.margin = _MARGIN

    def noise_gain(self, rows: Floats) -> Floats:
        """The peak of |T/A|, by which noise moves v while u is clamped."""
        return np.asarray((self._T / (np.abs(rows @ self._basis) + 1e-300)).max(axis=-1))

    def _room(self, rows: Floats) -> Floats:
        G = rows @ self._G
        return np.asarray(G.real - self.margin * np.abs(G))

    def holds(self, rows: Floats) -> Mask:
        return np.asarray((self._room(rows) >= 0).all(axis=-1))

    def pulled(self, rows: Floats, inside: Floats) -> Floats:
        """Each row, moved towards one that meets the criterion until it does too."""
        room, spare = self._room(rows), self._room(inside)
        steps = np.where(room < 0, 0.999 * spare / (spare - room + 1e-300), 1.0).min(axis=1)
        return np.asarray(inside + steps[:, None] * (rows - inside))

    def inside(self, start: Floats) -> Floats | None:
        """An A near `start` that meets the criterion; None if the LPs find none.

        Each LP raises the least Re G/|G|, with |G| taken from the last one. If only a small value
        is reached, `margin` is lowered to half of it.
        """
        best, least, row = start, -np.inf, start
        for _ in range(12):
            G = row @ self._G
            cosines = G.real / np.abs(G)
            if cosines.min() > least:
                best, least = row, cosines.min()
            if least > 2 * _MARGIN:
                break
            chosen = np.union1d(
                np.argsort(cosines)[:_ROWS], np.arange(0, len(G), len(G) // _ROWS + 1)
            )
            columns = (self._G[1:, chosen] / np.abs(G[chosen])).T
            sizes = np.abs(columns).max(axis=0)
            lp = LinearProgram()
            change, level = lp.unknowns(len(sizes), -8.0, 8.0), lp.unknowns(1)
            real, imaginary = ((part / sizes) @ change for part in (columns.real, columns.imag))
            lp.require(-real - cosines[chosen] <= -level)
            lp.require(*(part <= 0.7 for part in (real, -real, imaginary, -imaginary)))
            try:
                row = row + np.append(0.0, lp.minimize(-level, scale=False)[change] / sizes)
            except InfeasibleError:
                break
        if not least > 1e-3:
            return None
        self.margin = min(_MARGIN, least / 2)
        return best
