"""The trust-region iteration: linearise, solve an LP, and keep the step if the true merit fell.

If k₀ is stable and k/k₀ stays in the right half-plane on the unit circle, k is stable. That holds
whenever k/k₀ is super-stable, and the LP's box is sized for it, so every iterate is stable.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..errors import InfeasibleError
from ..polynomials.poly import Complexes, Floats
from ..solvers.linear_program import LinearProgram
from .constraints import Demand
from .linearisation import Figure, summits
from .parameters import missing_points
from .responses import Point

FEASIBLE = 2e-4  # an excess that the demands' own shifts absorb


@dataclass(frozen=True)
class Goal:
    """Minimise Σ weight·log(objective) + Σ weight·(excess of a limit)."""

    objectives: tuple[Demand, ...]
    limits: tuple[Demand, ...] = ()
    stable_controller: bool = False
    prefilter_only: bool = False
    stabilising: bool = False  # only the poles matter
    noise_gain: float = math.inf  # the sizes of T and S that count as large
    effort: float = math.inf


@dataclass(frozen=True)
class Trial:
    goal: Goal
    point: Point

    @cached_property
    def _figures(self) -> tuple[list[list[Figure]], list[list[Figure]]]:
        goal = self.goal
        with np.errstate(all="ignore"):
            return (
                [list(demand.figures(self.point)) for demand in goal.objectives],
                [list(demand.figures(self.point)) for demand in goal.limits],
            )

    @cached_property
    def sizes(self) -> list[float]:
        return [max(figure.value for figure in figures) for figures in self._figures[0]]

    @cached_property
    def excesses(self) -> list[float]:
        return [
            max((figure.value for figure in figures), default=-math.inf) + demand.shift
            for demand, figures in zip(self.goal.limits, self._figures[1], strict=True)
        ]

    @property
    def feasible(self) -> bool:
        return max(self.excesses, default=0.0) <= FEASIBLE

    @cached_property
    def _penalty(self) -> float:
        pairs = zip(self.goal.limits, self.excesses, strict=True)
        return sum(demand.weight * max(excess, 0.0) for demand, excess in pairs)

    @cached_property
    def merit(self) -> float:
        logs = np.log(np.array(self.sizes) + 1e-300)
        pairs = zip(self.goal.objectives, logs, strict=True)
        merit = sum(demand.weight * float(size) for demand, size in pairs) + self._penalty
        return merit if math.isfinite(merit) else math.inf

    def guarded(self) -> Complexes:
        """The polynomials that must stay stable, on the circle."""
        values = self.point.circle
        return np.vstack([values.k, values.F]) if self.goal.stable_controller else values.k

    @cached_property
    def _directions(self) -> Floats:
        """Columns in θ, each of which changes the loop by about its own size at most."""
        goal, point = self.goal, self.point
        values, at, space = point.circle, point.frame.circle, point.frame.space
        rows = slice(None, None, len(at.omega) // 160 + 1)
        R, T, S = at.R[:, rows], at.T[:, rows], at.S[:, rows]
        # Each frequency is weighed for the plant whose k is relatively smallest there.
        parts = np.abs(at.a[:, rows] * values.R[rows]) + np.abs(at.b[:, rows] * values.T[rows])
        worst = np.argmin(np.abs(values.k[:, rows]) / parts, axis=0)
        pick = worst, np.arange(len(at.omega))[rows]
        a, b, c = (p[pick] / values.k[pick] for p in (at.a, at.b, at.c))
        load = c * at.summing[rows] if space.structure.integrators else c
        # k must change little; its two parts may change in proportion to their own peaks.
        fragility = max(np.abs(a * values.R[rows]).max(), 1.0) * (4 if goal.stabilising else 1)
        blocks = [a * R + b * T, (a * R - b * T) / fragility]
        blocks += [] if goal.stabilising else [load * R / np.abs(load * values.R[rows]).max()]
        noise_gain = max(goal.noise_gain, np.abs(a * values.T[rows]).max())
        blocks += [a * T / noise_gain] if noise_gain < math.inf else []
        blocks += [at.F[:, rows] / values.F[rows]] if goal.stable_controller else []
        blocks += [b * S, a * S / goal.effort] if space.size > space.feedback else []
        free = slice(space.feedback if goal.prefilter_only else 0, None)
        effects = np.ascontiguousarray(np.hstack(blocks)[free])
        sizes = np.abs(effects).max(axis=1)
        triangle = np.linalg.qr((effects / sizes[:, None]).view(float).T, mode="r")
        _, strengths, axes = np.linalg.svd(triangle)
        basis = axes.T / np.maximum(strengths, 1e-12 * strengths[0]) / sizes[:, None]
        if not goal.prefilter_only:  # Scaling θ changes nothing, so that direction is left out.
            along = strengths * (axes @ (point.theta * sizes))
            basis = basis @ np.linalg.qr(along[:, None], mode="complete")[0][:, 1:]
        directions = np.zeros((space.size, basis.shape[1]))
        directions[free] = basis / np.abs(basis.T @ effects).max(axis=1)
        return directions

    def proposal(self, radius: float) -> tuple[Trial, float, float]:
        """The LP's step within the box, the fall in merit that it predicts, and its length."""
        goal, directions = self.goal, self._directions
        lp = LinearProgram()
        z = lp.unknowns(directions.shape[1], -radius, radius)
        levels = lp.unknowns(len(goal.objectives))
        slacks = lp.unknowns(max(len(goal.limits), 1), lower=0.0)
        scales = [1 / size for size in self.sizes]
        for i, (figures, scale) in enumerate(zip(self._figures[0], scales, strict=True)):
            for figure in figures:
                if rows := figure.model(z, directions, radius, -math.inf):
                    lp.require(rows * scale <= levels[i : i + 1])
        for i, (demand, figures) in enumerate(zip(goal.limits, self._figures[1], strict=True)):
            for figure in figures:
                near = figure.value > -min(0.1 + 4 * radius, 0.9)
                if near and (rows := figure.model(z, directions, radius, -demand.shift)):
                    lp.require(rows <= slacks[i : i + 1] - demand.shift)
        weights = np.array([[demand.weight for demand in goal.objectives]])
        penalties = np.array([[demand.weight for demand in goal.limits] or [0.0]])
        cost = weights @ levels + penalties @ slacks
        solution = lp.minimize(cost, scale=False)
        now = float(weights[0] @ (np.array(self.sizes) * scales)) + self._penalty
        step = solution[z]
        theta = self.point.theta + directions @ step
        trial = Trial(goal, Point(self.point.frame, theta / abs(theta[0])))
        return trial, now - float(solution[cost][0]), float(np.abs(step).max()) / radius

    def reaches(self, other: Trial) -> bool:
        """Whether the other point is stable if this one is."""
        ratio = other.guarded() / self.guarded()
        return bool(other.point.theta[0] > 0 and (np.abs(ratio.imag) < 2 * ratio.real).all())

    def resolved(self) -> Trial:
        """The same controller, with enough frequencies and a long enough span to judge it."""
        trial = self
        for _ in range(40):
            frame = trial.point.frame
            if len(extra := missing_points(frame.omega, trial.guarded())):
                frame = replace(frame, omega=np.union1d(frame.omega, extra))
            elif trial.merit < math.inf and (length := trial.point.wanted_length()) != frame.length:
                frame = frame.lasting(length)
            else:
                break
            trial = Trial(self.goal, Point(frame, self.point.theta))
        return trial

    def sharpened(self) -> Trial:
        """The same controller, with more frequencies round each peak that is near its limit."""
        frame, extra = self.point.frame, []
        omega, values = frame.omega, self.point.circle
        gains = np.abs(np.vstack([frame.circle.a * values.R, frame.circle.a * values.T]))
        for size in np.log(gains / np.abs(np.vstack([values.k, values.k])) + 1e-300):
            tops = summits(size)
            tops = tops[(tops > 0) & (tops < len(size) - 1)]
            blunt = 2 * size[tops] - size[tops - 1] - size[tops + 1] > 4e-4
            tops = tops[blunt][np.argsort(-size[tops][blunt], kind="stable")[:8]]
            extra += [*tops, *(tops - 1)]
        where = np.unique(np.array(extra, dtype=int))
        points = omega[where] + np.array([[0.25], [0.5], [0.75]]) * np.diff(omega)[where]
        if not points.size:
            return self
        finer = replace(frame, omega=np.union1d(omega, points))
        return Trial(self.goal, Point(finer, self.point.theta))


def descend(trial: Trial, steps: int, tolerance: float, radius: float = 0.1) -> Trial:
    """Lower the merit until `steps` are used, or five in a row gain less than `tolerance`."""
    trial = trial.resolved()
    gains: list[float] = []
    for _ in range(steps):
        try:
            proposed, predicted, length = trial.proposal(radius)
            if predicted < tolerance / 25:
                break
            gain = trial.merit - proposed.merit if trial.reaches(proposed) else -math.inf
            if -math.inf < gain < 0.6 * predicted:
                # Limits curve, so a good step lands just outside them; a short one leads back.
                second = proposed.proposal(radius / 3)[0]
                if second.merit < proposed.merit and trial.reaches(second):
                    proposed, gain = second, trial.merit - second.merit
        except InfeasibleError:  # The solver failed on this box; try a smaller one.
            gain, predicted, length = -math.inf, 1.0, 1.0
        if gain > 0:
            trial = proposed.resolved()
            gains.append(gain)
        if gain < 0.2 * predicted:
            radius *= 0.4 * max(length, 0.25)
        elif gain > 0.6 * predicted and length > 0.9:
            radius = min(2 * radius, 30.0 if trial.goal.prefilter_only else 0.5)
        if radius < 1e-6 or (len(gains) >= 5 and sum(gains[-5:]) < tolerance):
            break
    return trial
