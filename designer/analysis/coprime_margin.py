"""The coprime-factor margin of a loop, and the controller of any order that has the largest.

If aR + bT = k is stable, so is the loop around every (b + Δb)/(a + Δa) with stable Δa, Δb and
‖[Δa Δb]‖∞ < 1/γ, where γ = ‖[R; T]/k‖∞.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence

import numpy as np
from flint import fmpq, fmpq_mat

from ..errors import SolverError
from ..polynomials.delta_basis import delta_basis, expand
from ..polynomials.poly import ONE, Floats, Poly
from ..polynomials.rationals import binary
from .frequency_response import evaluate, grid

_CIRCLE = 1 - 1e-9  # a pole beyond this radius counts as on the unit circle
_GAP = 1e-7  # where the bisection on γ ends, relative


def frequencies(k: Poly, degree: int) -> Floats:
    """A grid from 0 to π that resolves every pole of k, and polynomials of that degree."""
    poles = k.poles()
    slowest = max(float(np.abs(1 - poles).min(initial=1.0)), 1e-12)
    sharp = poles[(np.abs(poles) > 0.9) & (poles.imag >= 0)]
    near = np.angle(sharp)[:, None] + np.outer(1 - np.abs(sharp), [-2, -1, -0.5, 0, 0.5, 1, 2])
    everywhere = np.append(grid(slowest / 30, degree, per_decade=30), 0.0)
    return np.union1d(everywhere, np.clip(near.ravel(), 0, math.pi))


def coprime_norm(a: Poly, b: Poly, R: Poly, T: Poly) -> float:
    """γ = ‖[R; T]/(aR + bT)‖∞; infinite if the loop is not stable.

    >>> round(coprime_norm(Poly([1, -1]), Poly([0, 1]), Poly([1]), Poly([1])) ** 2, 9)
    2.0
    """
    k = a * R + b * T
    if k[0] == 0 or np.abs(k.poles()).max(initial=0.0) > _CIRCLE:
        return math.inf

    def gain(omega: Floats) -> Floats:
        r, t, below = (np.abs(evaluate(p, omega.ravel())) for p in (R, T, k))
        return np.asarray(np.hypot(r, t) / below).reshape(omega.shape)

    omega = frequencies(k, max(k.degree, R.degree, T.degree))
    values = gain(omega)
    beside = np.pad(values, 1)
    tops = np.flatnonzero((values >= beside[:-2]) & (values >= beside[2:]))
    low, high = omega[np.maximum(tops - 1, 0)], omega[np.minimum(tops + 1, len(omega) - 1)]
    peak = float(values.max())
    for _ in range(5):  # Each round looks eight times closer at every local peak.
        points = np.linspace(low, high, 17, axis=1)
        values = gain(points)
        peak, best, row = max(peak, float(values.max())), values.argmax(axis=1), np.arange(len(low))
        low, high = points[row, np.maximum(best - 1, 0)], points[row, np.minimum(best + 1, 16)]
    return peak


def _column(entries: Sequence[fmpq]) -> fmpq_mat:
    return fmpq_mat(len(entries), 1, list(entries))


def _floats(matrix: fmpq_mat) -> Floats:
    return np.array([[float(x) for x in row] for row in matrix.tolist()])


def _powers(matrix: fmpq_mat, column: fmpq_mat) -> fmpq_mat:
    """Row j is matrix^j · column."""
    rows = []
    for _ in range(matrix.nrows()):
        rows.append(column.entries())
        column = matrix * column
    return fmpq_mat(rows)


class _Game:
    """a y = b u + w as x⁺ = Ax + Bu + Lw and y = x₁ + w, with the cost Σ y² + u² − γ²w².

    y reveals w, so this H∞ problem is one of full information and takes one Riccati equation.
    """

    def __init__(self, a: Poly, b: Poly) -> None:
        self.order = n = max(a.degree, b.degree)
        # Differences keep the digits of the poles that crowd z = 1.
        slow = int(np.count_nonzero(np.abs(1 - a.poles()) < 0.5))
        basis = delta_basis(n, slow)
        feedback, B, L = (expand(p, basis)[1:] for p in (a, b, ONE - a))
        A = fmpq_mat(n, n)
        for i in range(n):
            A[i, i] = int(i >= n - slow)
            A[i, 0] -= feedback[i]
            if i:
                A[i - 1, i] = 1
        self.A, self.B, self.L = map(_floats, (A, _column(B), _column(L)))
        # N = A − LC is nilpotent, so Ax + Lw = Σ (qN)^j (Ly + qNBu) is a finite sum.
        N = A - _column(L) * _column([fmpq(i == 0) for i in range(n)]).transpose()
        self.of_y, self.of_u = _powers(N, _column(L)), _powers(N, N * _column(B))

    def controller(self, level: float) -> tuple[Poly, Poly] | None:
        """R and T that keep γ below `level` if any do; None if the Riccati solver fails.

        An infinite level gives the H2 optimum.
        """
        from scipy.linalg import solve_discrete_are

        A, B, C = self.A, self.B, np.eye(1, self.order)
        inputs = np.hstack([B, self.L / level])
        weights, cross = np.diag([1.0, level**-2 - 1]), C.T * [0.0, 1 / level]
        try:
            with warnings.catch_warnings(action="ignore"):  # The caller checks the controller.
                cost = solve_discrete_are(A, inputs, C.T @ C, weights, s=cross)
                gain = (B.T @ cost / (1 + B.T @ cost @ B)).ravel()
        except (np.linalg.LinAlgError, ValueError):
            return None
        if not np.isfinite(gain).all():
            return None
        G = _column([binary(x) for x in gain])  # u = −G(Ax + Lw)
        R, T = (Poly((powers * G).entries()) for powers in (self.of_u, self.of_y))
        return ONE + R.shifted(1), T


def widest_margin(a: Poly, b: Poly) -> tuple[Poly, Poly]:
    """The R and T with the least γ, by bisection. Their order is below the plant's."""
    game = _Game(a, b)
    best = game.controller(math.inf)
    reached = coprime_norm(a, b, *best) if best else math.inf
    if best is None or math.isinf(reached):
        raise SolverError(
            "the Riccati equation gave no stabilising controller; check that num and den share no "
            'unstable root, sample more slowly, or use method = "shaped"'
        )
    low, high = 1.0, reached  # R/k is 1 at q = 0, so γ is at least 1.
    while high > low * (1 + _GAP):
        level = math.sqrt(low * high)
        found = game.controller(level)
        value = coprime_norm(a, b, *found) if found else math.inf
        if found and value < reached:
            best, reached = found, value
        low, high = (low, min(level, reached)) if value <= level * (1 + _GAP) else (level, high)
    return best
