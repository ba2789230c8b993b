"""Least ℓ1 and ℓ∞ norms of v − Ux, by a sequence of weighted least-squares problems.

Every weighted solution also gives a λ with Uᵀλ = 0, and with it a lower bound on the optimum. A
run has converged only when the norm that it reached meets that bound.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..polynomials.poly import Floats

TOLERANCE = 1e-7  # between the norm and its lower bound, relative
MAX_STEPS = 5_000
_REACH = 2 / 3  # the step, as a fraction of the way to the boundary; longer may not converge
_JAMMED = 1e-11  # this near to ±1, 1 − |α| has few digits left
_ROUNDOFF = 1e-13  # a residual this small beside v is an exact fit


class Banded:
    """The U that multiplies a polynomial of `count` coefficients by u; a solve is O(count).

    It solves spread²·λ + Ux = v and Uᵀλ = 0 together, since the normal equations would square the
    condition number. Interleaving λ and x keeps that system inside a band.
    """

    def __init__(self, u: Floats, count: int) -> None:
        self._u = np.asarray(u, dtype=float)
        if count < 1 or not self._u.any() or not np.isfinite(self._u).all():
            raise InputError("U needs at least one column, and a finite u that is not zero")
        self.rows = len(self._u) + count - 1
        places = np.concatenate([np.arange(self.rows), np.arange(count) + len(self._u) // 2])
        position = np.argsort(np.argsort(places, kind="stable"))
        self._duals, self._unknowns = position[: self.rows], position[self.rows :]
        row = self._duals[np.add.outer(np.arange(count), np.arange(len(self._u)))]
        column = np.broadcast_to(self._unknowns[:, None], row.shape)
        self._width = width = int(np.abs(row - column).max())
        self._size = float(np.abs(self._u).max())
        self._band = np.zeros((2 * width + 1, len(position)))
        self._band[width + row - column, column] = self._u / self._size
        self._band[width + column - row, row] = self._u / self._size

    def times(self, x: Floats) -> Floats:
        return np.asarray(np.convolve(self._u, x), dtype=float)

    def solve(self, v: Floats, spread: Floats) -> tuple[Floats, Floats]:
        """The x that minimises ‖(v − Ux)/spread‖₂, and λ = (v − Ux)/spread²."""
        from scipy.linalg import solve_banded

        typical = float(np.median(spread)) ** 2
        band, right = self._band.copy(), np.zeros(self._band.shape[1])
        band[self._width, self._duals] = spread**2 / typical
        right[self._duals] = v
        both = solve_banded((self._width, self._width), band, right, check_finite=False)
        return both[self._unknowns] / self._size, both[self._duals] / typical


class Dense:
    """Any U of full column rank: for responses that are long beside the number of unknowns."""

    def __init__(self, matrix: Floats) -> None:
        self._matrix, self.rows = matrix, len(matrix)
        self._range = np.linalg.qr(matrix)[0]

    def times(self, x: Floats) -> Floats:
        return self._matrix @ x

    def solve(self, v: Floats, spread: Floats) -> tuple[Floats, Floats]:
        """The x that minimises ‖(v − Ux)/spread‖₂, and λ = (v − Ux)/spread²."""
        from scipy.linalg import qr, solve_triangular

        # Householder QR is accurate under very unequal weights only with the heavy rows first.
        order = np.argsort(spread)
        weighted = (self._matrix / spread[:, None])[order]
        orthonormal, triangle = qr(weighted, mode="economic", check_finite=False)
        rest = (v / spread)[order]
        along = orthonormal.T @ rest
        rest = rest - orthonormal @ along
        dual = np.empty(self.rows)
        dual[order] = (rest - orthonormal @ (orthonormal.T @ rest)) / spread[order]
        x = np.asarray(solve_triangular(triangle, along, check_finite=False), dtype=float)
        return x, dual - self._range @ (self._range.T @ dual)


Columns = Banded | Dense  # the matrix U


@dataclass(frozen=True)
class IterationResult:
    """The best x of a run. The optimum lies between `lower` and `value` = ‖v − Ux‖."""

    x: Floats
    value: float
    lower: float
    steps: int
    converged: bool


class _Iteration:
    """The state of an iteration: its best solution and best bound, from a least-squares start."""

    def __init__(self, v: Floats, U: Columns, order: float, tolerance: float, most: int) -> None:
        v = np.asarray(v, dtype=float)
        if v.shape != (U.rows,) or not np.isfinite(v).all():
            raise InputError(f"must be {U.rows} finite numbers, one for each row of U", "v")
        self.U, self.order, self.tolerance, self.most = U, order, tolerance, most
        self.start = U.solve(v, np.ones(len(v)))[0]
        rest = v - U.times(self.start)
        self.size = float(np.abs(rest).max()) or 1.0
        self.v = rest / self.size
        self.x, self.value = np.zeros(len(self.start)), float(np.linalg.norm(self.v, order))
        self.floor = _ROUNDOFF * float(np.linalg.norm(v, order)) / self.size
        self.lower, self.steps = 0.0, 0

    @property
    def converged(self) -> bool:
        return abs(self.value - self.lower) <= self.tolerance * self.value + self.floor

    @property
    def unfinished(self) -> bool:
        return not self.converged and self.steps < self.most

    def solve(self, offset: Floats | float, spread: Floats) -> tuple[Floats, Floats]:
        """One weighted problem for v − offset: v − Ux, and λ."""
        self.steps += 1
        x, dual = self.U.solve(self.v - offset, spread)
        error = self.v - self.U.times(x)
        if (value := float(np.linalg.norm(error, self.order))) < self.value:
            self.x, self.value = x, value
        return error, dual

    def bound(self, dual: Floats) -> None:
        """‖v − Ux‖ ≥ λᵀv/‖λ‖ in the dual norm, for every x."""
        if size := float(np.linalg.norm(dual, np.inf if self.order == 1 else 1)):
            self.lower = max(self.lower, abs(float(dual @ self.v)) / size)

    def result(self) -> IterationResult:
        value, lower = self.value * self.size, min(self.lower, self.value) * self.size
        return IterationResult(
            self.start + self.size * self.x, value, lower, self.steps, self.converged
        )


def _room(point: Floats, direction: Floats, level: float) -> float:
    """The largest t with |point + t·direction| ≤ level."""
    speed = np.abs(direction) / (level - np.sign(direction) * point)
    return 1 / max(float(speed.max()), 1e-300)


def least_l1(
    v: Floats, U: Columns, *, tolerance: float = TOLERANCE, max_steps: int = MAX_STEPS
) -> IterationResult:
    """Minimise ‖v − Ux‖₁ by maximising αᵀv over |α| < 1 with Uᵀα = 0 (affine scaling).

    With s = 1 − |α|, x minimises ‖s·e‖₂ for e = v − Ux, and α moves along s²e, two thirds of the
    way to the boundary. At high degree that takes fewer steps than the short step s²e/‖se‖₂.

    >>> round(least_l1(np.array([1.0, 1.0]), Banded(np.array([1.0, 2.0]), 1)).value, 6)
    0.5
    """
    run = _Iteration(v, U, 1, tolerance, max_steps)
    alpha = np.zeros(U.rows)
    while run.unfinished:
        _, direction = run.solve(0.0, 1 / (1 - np.abs(alpha)))
        alpha = alpha + _REACH * _room(alpha, direction, 1.0) * direction
        closed = alpha @ run.v >= run.value * (1 - tolerance / 2) - run.floor
        if closed or np.abs(alpha).max() > 1 - _JAMMED or not run.unfinished:
            # Long steps magnify the round-off in Uᵀα = 0, on which the bound rests.
            alpha = U.solve(alpha, np.ones(U.rows))[1]
            run.bound(alpha)
            # Backing off by the remaining gap frees an α that has jammed in a corner.
            gap = min(max(1 - run.lower / run.value, tolerance), 0.5)
            alpha *= (1 - gap) / max(float(np.abs(alpha).max()), 1.0)
    return run.result()


def least_linf(
    v: Floats, U: Columns, *, tolerance: float = TOLERANCE, max_steps: int = MAX_STEPS
) -> IterationResult:
    """Minimise ‖v − Ux‖∞ by seeking, for falling levels γ, a residual ξ inside ±γ.

    With s = γ − |ξ|, x minimises ‖e/s‖₂ for e = v − ξ − Ux, and ξ moves along e as in `least_l1`.
    Each γ is midway between the best norm and the lower bound, so the search is a bisection.
    """
    run = _Iteration(v, U, np.inf, tolerance, max_steps)
    run.bound(run.v)
    while run.unfinished:
        gap = run.value - run.lower
        level, xi = run.lower + gap / 2, np.zeros(U.rows)
        if gap < 0:  # Round-off has spoilt the bound.
            break
        # Ending at three quarters also ends the search for a level that is just the optimum.
        while run.unfinished and run.value - run.lower > 0.75 * gap:
            if (s := level - np.abs(xi)).min() <= 0:
                return run.result()
            error, dual = run.solve(xi, s)
            run.bound(dual)
            xi = xi + min(1.0, _REACH * _room(xi, error - xi, level)) * (error - xi)
    return run.result()
