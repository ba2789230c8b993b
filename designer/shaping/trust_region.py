"""The trust-region iteration: linearise, solve an LP, and keep the step if the true merit fell.

If k₀ is stable and k/k₀ stays in the right half-plane on the unit circle, k is stable. That holds
whenever k/k₀ is super-stable, and the LP's box is sized for it, so every iterate is stable.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..analysis.frequency_response import missing_points
from ..errors import InfeasibleError
from ..polynomials.poly import Complexes, Floats
from ..solvers.linear_program import LinearProgram
from .constraints import Criterion
from .linearisation import TINY, Metric, local_maxima
from .parameters import LoopValues
from .responses import Candidate, SearchGrid

FEASIBLE = 2e-4  # a violation this small is within the constraints' safety margins
_SAME = 0.25  # the relative difference within which two descents are taken to end alike
# A step's true gain over its predicted gain: below the first the region shrinks, and above the
# second it grows. Below the second, a correcting step is tried.
_POOR, _GOOD = 0.2, 0.6
_LEAST_RADIUS, _MOST_RADIUS = 1e-6, 0.5  # k changes by about the radius, and must stay clear of 0
_PREFILTER_RADIUS = 30.0  # the most where only S moves, which cannot affect stability
_SCALING_POINTS = 160  # frequencies that suffice to scale the directions
_MOST_NORMS = 3  # plants on which a limit on ℓ1 norms enters the LP; each takes dozens of rows
_STEP_POINTS = 8_000  # a step on a grid with more `points` counts as that many times more steps
_ROUGHLY = 1e-3  # of the penalty: a step that promises less is not worth taking
_BLUNT, _SHARPENED = 4e-4, 8  # a peak's second difference in log gain; how many get more points


class Effort(NamedTuple):
    """How far a descent goes: `steps` at most, or until five together gain under `tolerance`.

    A step on a large grid counts as several, so the work is bounded and the result reproducible.
    """

    steps: int
    tolerance: float
    radius: float = 0.1  # of the first trust region


@dataclass(frozen=True)
class Goal:
    """The merit function to minimise: Σ weight·log(objective) + Σ weight·(violation of a limit)."""

    objectives: tuple[Criterion, ...]
    limits: tuple[Criterion, ...] = ()
    stable_controller: bool = False
    noise_gains: tuple[float, ...] = ()  # by sensor; these and `effort` scale the steps in T and S
    effort: float = math.inf
    prefilter_only: bool = False
    stabilising: bool = False  # only the poles matter


@dataclass(frozen=True)
class Iterate:
    """A candidate controller, scored against a goal."""

    goal: Goal
    candidate: Candidate

    @cached_property
    def _metrics(self) -> tuple[list[list[Metric]], list[list[Metric]]]:
        """The metrics of each objective, and of each limit."""
        with np.errstate(all="ignore"):
            objectives = [list(x.metrics(self.candidate)) for x in self.goal.objectives]
            return objectives, [list(x.metrics(self.candidate)) for x in self.goal.limits]

    @cached_property
    def sizes(self) -> list[float]:
        """The value of each objective."""
        return [max(metric.value for metric in metrics) for metrics in self._metrics[0]]

    @cached_property
    def excesses(self) -> list[float]:
        """The violation of each constraint, margin included; negative if there is room."""
        return [
            max((metric.value for metric in metrics), default=-math.inf) + criterion.shift
            for criterion, metrics in zip(self.goal.limits, self._metrics[1], strict=True)
        ]

    @property
    def feasible(self) -> bool:
        return max(self.excesses, default=0.0) <= FEASIBLE

    @property
    def admissible(self) -> bool:
        """Whether every constraint is met, apart from those that yield."""
        pairs = zip(self.goal.limits, self.excesses, strict=True)
        return all(criterion.yields or excess <= FEASIBLE for criterion, excess in pairs)

    @cached_property
    def _violations(self) -> Floats:
        return np.maximum(self.excesses, 0.0)

    @cached_property
    def penalty(self) -> float:
        """A constraint that yields counts by its logarithm, so that it never outweighs another."""
        pairs = zip(self.goal.limits, self._violations.tolist(), strict=True)
        return sum(limit.weight * (math.log1p(x) if limit.yields else x) for limit, x in pairs)

    @cached_property
    def _prices(self) -> Floats:
        """The slope of the penalty in each violation."""
        pairs = zip(self.goal.limits, self._violations, strict=True)
        return np.array([limit.weight / (1 + x * limit.yields) for limit, x in pairs])

    @cached_property
    def merit(self) -> float:
        logs = np.log(np.array(self.sizes) + TINY)
        pairs = zip(self.goal.objectives, logs, strict=True)
        merit = sum(criterion.weight * float(size) for criterion, size in pairs) + self.penalty
        return merit if math.isfinite(merit) else math.inf

    def must_be_stable(self) -> Complexes:
        """The frequency responses of each k, and of F if the controller must be stable."""
        values = self.candidate.circle
        return np.vstack([values.k, values.F]) if self.goal.stable_controller else values.k

    @cached_property
    def _directions(self) -> Floats:
        """Columns in θ, scaled so that a unit step along one changes the loop by about 100 %."""
        goal, candidate = self.goal, self.candidate
        values, at, space = candidate.circle, candidate.grid.circle, candidate.grid.space
        rows = slice(None, None, len(at.omega) // _SCALING_POINTS + 1)
        R, S = at.R[:, rows], at.S[:, rows]
        # Each frequency is weighed for the plant whose k is relatively smallest there.
        back = at.a[:, rows] * values.R[rows]
        parts = np.abs(back) + np.abs(values.k[:, rows] - back)
        worst = np.argmin(np.abs(values.k[:, rows]) / parts, axis=0)
        pick = worst, np.arange(len(at.omega))[rows]
        a, b, c = (p[pick] / values.k[pick] for p in (at.a, at.b, at.c))
        load = c * at.summing[rows] if space.structure.integrators else c
        # k must change little; its two parts may change in proportion to their own peaks.
        fragility = max(np.abs(a * values.R[rows]).max(), 1.0) * (4 if goal.stabilising else 1)
        forward = at.forward(*pick) / values.k[pick]
        blocks = [a * R + forward, (a * R - forward) / fragility]
        blocks += [] if goal.stabilising else [load * R / np.abs(load * values.R[rows]).max()]
        sensors = zip(goal.noise_gains, values.feedbacks, at.feedbacks, strict=False)
        for limit, own, columns in sensors:
            if (noise_gain := max(limit, np.abs(a * own[rows]).max())) < math.inf:
                blocks.append(a * columns[:, rows] / noise_gain)
        blocks += [at.F[:, rows] / values.F[rows]] if goal.stable_controller else []
        blocks += [b * S, a * S / goal.effort] if space.size > space.feedback else []
        free = slice(space.feedback if goal.prefilter_only else 0, None)
        effects = np.ascontiguousarray(np.hstack(blocks)[free])
        sizes = np.abs(effects).max(axis=1)
        triangle = np.linalg.qr((effects / sizes[:, None]).view(float).T, mode="r")
        _, strengths, axes = np.linalg.svd(triangle)
        basis = axes.T / np.maximum(strengths, 1e-12 * strengths[0]) / sizes[:, None]
        if not goal.prefilter_only:  # Scaling θ changes nothing, so that direction is left out.
            along = strengths * (axes @ (candidate.theta * sizes))
            basis = basis @ np.linalg.qr(along[:, None], mode="complete")[0][:, 1:]
        directions = np.zeros((space.size, basis.shape[1]))
        directions[free] = basis / np.abs(basis.T @ effects).max(axis=1)
        return directions

    def proposal(self, radius: float) -> tuple[Iterate, float, float]:
        """Solve the LP. Returns the next iterate, the predicted fall in merit, and step/radius."""
        goal, directions = self.goal, self._directions
        lp = LinearProgram()
        z = lp.unknowns(directions.shape[1], -radius, radius)
        levels = lp.unknowns(len(goal.objectives))
        slacks = lp.unknowns(len(goal.limits), lower=0.0)
        scales = [1 / size for size in self.sizes]
        for i, (metrics, scale) in enumerate(zip(self._metrics[0], scales, strict=True)):
            for metric in metrics:
                if rows := metric.linearised(z, directions, radius, -math.inf):
                    lp.require(rows * scale <= levels[i : i + 1])
        for i, (criterion, metrics) in enumerate(zip(goal.limits, self._metrics[1], strict=True)):
            for metric in _near_the_top(metrics, min(0.1 + 4 * radius, 0.9)):
                if rows := metric.linearised(z, directions, radius, -criterion.shift):
                    lp.require(rows <= slacks[i : i + 1] - criterion.shift)
        weights = np.array([[criterion.weight for criterion in goal.objectives]])
        cost = weights @ levels + self._prices[None] @ slacks
        solution = lp.minimize(cost, scale=False)
        now = float(weights.sum() + self._prices @ self._violations)
        step = solution[z]
        theta = self.candidate.theta + directions @ step
        iterate = Iterate(goal, Candidate(self.candidate.grid, theta / abs(theta[0])))
        return iterate, now - float(solution[cost][0]), float(np.abs(step).max()) / radius

    def sloped_as(self, near: Iterate) -> Iterate:
        """A copy that reuses the costly derivatives of a nearby iterate on the same grid."""
        iterate = Iterate(self.goal, self.candidate.sloped_as(near.candidate))
        vars(iterate)["_directions"] = near._directions
        return iterate

    def stays_stable(self, other: Iterate) -> bool:
        """Whether `other` must be stable if this one is: Re k/k₀ > 0, with a margin."""
        ratio = other.must_be_stable() / self.must_be_stable()
        return bool(other.candidate.theta[0] > 0 and (np.abs(ratio.imag) < 2 * ratio.real).all())

    def approaches(self, other: Iterate) -> bool:
        """Whether `other` is better, and has nearly the same poles and gains."""
        if other.merit > self.merit:
            return False
        mine = self.candidate.circle
        theirs = LoopValues(mine.at, other.candidate.theta)
        ratio = mine.k[0] / theirs.k[0]
        pairs = zip((mine.R, *mine.feedbacks), (theirs.R, *theirs.feedbacks), strict=True)
        changes = [ratio / ratio[0] - 1, *(x / (y * ratio + TINY) - 1 for x, y in pairs)]
        return bool(np.abs(changes).max() < _SAME)

    def on(self, grid: SearchGrid) -> Iterate:
        """This controller and goal on another grid."""
        return Iterate(self.goal, Candidate(grid, self.candidate.theta))

    def resolved(self) -> Iterate:
        """This controller on a grid that is fine and long enough to evaluate it accurately."""
        iterate = self
        for _ in range(40):
            grid = iterate.candidate.grid
            if len(extra := missing_points(grid.omega, iterate.must_be_stable())):
                iterate = self.on(replace(grid, omega=np.union1d(grid.omega, extra)))
                continue
            now = grid.length, grid.dense
            if iterate.merit == math.inf or (wanted := iterate.candidate.wanted_lengths()) == now:
                break
            iterate = self.on(grid.with_length(*wanted))
        return iterate

    def thinned(self) -> Iterate:
        """This controller without the dense samples that an earlier one may have needed."""
        if not (grid := self.candidate.grid).dense or grid.length < 4096:
            return self
        return self.on(grid.with_length(grid.length, grid.dense // 4 * (grid.dense > 2048)))

    def sharpened(self) -> Iterate:
        """This controller with more frequencies at the sensitivity and noise-gain peaks."""
        grid, extra = self.candidate.grid, []
        omega, values = grid.omega, self.candidate.circle
        gains = [np.abs(values.at.a * x) / np.abs(values.k) for x in (values.R, *values.feedbacks)]
        for size in np.log(np.vstack(gains) + TINY):
            tops = local_maxima(size)
            tops = tops[(tops > 0) & (tops < len(size) - 1)]
            blunt = 2 * size[tops] - size[tops - 1] - size[tops + 1] > _BLUNT
            tops = tops[blunt][np.argsort(-size[tops][blunt], kind="stable")[:_SHARPENED]]
            extra += [*tops, *(tops - 1)]
        where = np.unique(np.array(extra, dtype=int))
        points = omega[where] + np.array([[0.25], [0.5], [0.75]]) * np.diff(omega)[where]
        return self.on(replace(grid, omega=np.union1d(omega, points))) if points.size else self


def _near_the_top(metrics: list[Metric], window: float) -> list[Metric]:
    """The metrics of one constraint that a step could make both the largest and positive."""
    top = max([0.0, *(metric.value for metric in metrics)])
    near = [metric for metric in metrics if metric.value > top - window * (1 + top)]
    norms = sorted((metric for metric in near if metric.sums), key=lambda metric: -metric.value)
    return [metric for metric in near if not metric.sums] + norms[:_MOST_NORMS]


def descend(
    iterate: Iterate, effort: Effort, known: Sequence[Iterate] = (), polishing: bool = False
) -> Iterate:
    """Return the best iterate that this effort reaches from a stable one.

    `known` are the ends of other descents. If this one is about to join one, that is returned, and
    it gives up once it is far too slow to catch up with them. `polishing` also ends at the first
    admissible iterate from which a step promises less than the tolerance.
    """
    iterate, best = iterate.thinned().resolved(), min((x.merit for x in known), default=math.inf)
    (steps, tolerance, radius), gains = effort, list[float]()
    work = 0.0
    while work < steps:
        work += max(iterate.candidate.grid.points / _STEP_POINTS, 1.0)
        try:
            proposed, predicted, length = iterate.proposal(radius)
            polished = polishing and iterate.admissible
            least = tolerance + iterate.penalty / 100 if polished else tolerance / 25
            if predicted < max(least, _ROUGHLY * iterate.penalty * (length < 0.9)):
                break
            gain = iterate.merit - proposed.merit if iterate.stays_stable(proposed) else -math.inf
            if -math.inf < gain < _GOOD * predicted:
                # Constraints are curved, so a good step overshoots them; a short one corrects it.
                second = proposed.sloped_as(iterate).proposal(radius / 3)[0]
                if second.merit < proposed.merit and iterate.stays_stable(second):
                    proposed, gain = second, iterate.merit - second.merit
        except InfeasibleError:  # The solver failed on this box; try a smaller one.
            gain, predicted, length = -math.inf, 1.0, 1.0
        if gain > 0:
            gains.append(gain)
            iterate = (proposed if len(gains) % 10 else proposed.thinned()).resolved()
            if joined := next(filter(iterate.approaches, known), None):
                return joined
        if gain < _POOR * predicted:
            radius *= 0.4 * max(length, 0.25)
        elif gain > _GOOD * predicted and length > 0.9:
            most = _PREFILTER_RADIUS if iterate.goal.prefilter_only else _MOST_RADIUS
            radius = min(2 * radius, most)
        # A limit that stays missed needs to be approached only roughly.
        stalled = len(gains) >= 5 and sum(gains[-5:]) < tolerance + iterate.penalty / 100
        if stalled or radius < _LEAST_RADIUS:
            break
        if len(gains) >= 8 and iterate.merit - 4 * sum(gains[-8:]) > best:
            break
    return iterate
