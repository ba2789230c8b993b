"""What the super-stable methods share: unknowns, the ratio LP, and advice when it is infeasible.

Each method minimises N/(1 − μ), where N and μ are norms of expressions linear in the controller.
With R(0) left free as a scale t, that is: minimise N subject to t − μ ≥ 1.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from ..analysis.frequency_response import evaluate
from ..errors import InfeasibleError, InputError, SolverError
from ..models.controller import MAX_ORDER
from ..models.structure import Structure
from ..plants.plant import Plant
from ..plants.uncertainty import Uncertainty
from ..polynomials.poly import Poly
from ..polynomials.rationals import rational
from ..solvers.linear_program import Affine, LinearProgram, Solution, l1

MARGIN = 1e-6  # μ ≤ 1 − MARGIN keeps the loop stable even where N can be made zero
_Extra = TypeVar("_Extra")


@dataclass(frozen=True)
class FeedbackUnknowns:
    """The unknowns of R = model · F and T."""

    F: Affine
    T: Affine
    model: Poly

    @classmethod
    def unknown(cls, lp: LinearProgram, structure: Structure) -> FeedbackUnknowns:
        F = lp.unknowns(structure.r_order - structure.model.degree + 1)
        return cls(F, lp.unknowns(structure.t_order + 1), structure.model)

    @cached_property
    def R(self) -> Affine:
        return self.F * self.model

    def solved(self, solution: Solution) -> tuple[Poly, Poly]:
        return self.model * solution.poly(self.F), solution.poly(self.T)

    def margin(self, plant: Plant, uncertainty: Uncertainty) -> Affine:
        """t − μ, for the worst plant within `num_l1` and `den_l1` of this one."""
        k = self.R * plant.a + self.T * plant.b
        margin = k.head - l1(k.tail)
        if uncertainty.has_ball:
            margin -= uncertainty.num_l1 * l1(self.T) + uncertainty.den_l1 * l1(self.R)
        return margin


def robust_margin(plant: Plant, R: Poly, T: Poly, uncertainty: Uncertainty) -> float:
    """The value of `FeedbackUnknowns.margin` for a loop with k(0) = 1, in exact arithmetic."""
    ball = rational(uncertainty.num_l1) * T.l1() + rational(uncertainty.den_l1) * R.l1()
    return float(2 - (plant.a * R + plant.b * T).l1() - ball)


@dataclass(frozen=True)
class Ratios:
    """Minimise the largest `size/margin`; all are homogeneous, and `scale` is k(0)."""

    pairs: Sequence[tuple[Affine, Affine]]
    scale: Affine


def minimize_ratio(
    pose: Callable[[LinearProgram], tuple[Ratios, _Extra]], margin: float
) -> tuple[Solution, _Extra]:
    """Solve the program that `pose` builds. Returns the solution and `pose`'s second result.

    One ratio takes one LP. With several, that LP minimises the largest size over the smallest
    margin, which can exceed the largest ratio. A few more LPs (Dinkelbach's iteration) close the
    gap.
    """
    if not 0 < margin < 1:
        raise InputError("must lie between 0 and 1", "margin")

    def posed() -> tuple[LinearProgram, Ratios, _Extra]:
        lp = LinearProgram()
        ratios, extra = pose(lp)
        for _, room in ratios.pairs:
            lp.require(margin * ratios.scale <= room)
        return lp, ratios, extra

    lp, ratios, extra = posed()
    lp.require(*(-room <= -1.0 for _, room in ratios.pairs))
    if len(ratios.pairs) == 1:
        return lp.minimize(ratios.pairs[0][0]), extra
    worst = lp.unknowns(1)
    lp.require(*(size <= worst for size, _ in ratios.pairs))
    solution = lp.minimize(worst)
    for _ in range(30):
        level = max(solution[size][0] / solution[room][0] for size, room in ratios.pairs)
        weights = [solution[room][0] / solution[ratios.scale][0] for _, room in ratios.pairs]
        if level <= 0:
            break
        lp, ratios, extra = posed()
        gain = lp.unknowns(1)
        lp.require(ratios.scale.equals(1.0))
        for (size, room), weight in zip(ratios.pairs, weights, strict=True):
            lp.require(size * (1 / level) - room <= weight * gain)
        solution = lp.minimize(gain)
        if solution[gain][0] > -1e-8:
            break
    return solution, extra


def refuse_blocked_model(plants: Sequence[Plant], structure: Structure) -> None:
    """Refuse a plant with a zero at a pole of the internal model: no feedback moves that pole."""
    for plant in plants:
        if structure.integrators and abs(plant.b(1)) <= plant.b.l1() * plant.error:
            raise InfeasibleError(
                "the plant has a zero at s = 0 (z = 1), so a steady u has no steady effect on y "
                "and no controller with an integrator can stabilise it; set integrators = 0"
            )
        sizes = (
            np.abs(evaluate(plant.b, np.pi * f * np.array([2, 1.98]))) for f in structure.sinusoids
        )
        if any(at <= 1e-10 * beside for at, beside in sizes):
            raise InfeasibleError(
                "the plant has a zero at one of sinusoids_hz, so no controller with that "
                "internal model can stabilise it; remove that frequency"
            )


def with_order_advice(
    solve: Callable[[Structure], _Extra], structure: Structure, plants: Sequence[Plant]
) -> _Extra:
    """Return `solve(structure)`; if infeasible, the error names the least feasible order."""
    refuse_blocked_model(plants, structure)
    try:
        return solve(structure)
    except SolverError:
        raise
    except InfeasibleError:
        pass

    def feasible(order: int) -> bool:
        try:
            solve(replace(structure, r_order=order, t_order=order, s_order=None))
        except InfeasibleError:
            return False
        return True

    low = max(min(structure.r_order, structure.t_order), structure.model.degree - 1)
    full = max(max(p.a.degree, p.b.degree) for p in plants) + structure.model.degree
    high = min(max(2 * full, low + 8), MAX_ORDER)
    cause = (
        f"no controller with r_order = {structure.r_order} and t_order = {structure.t_order} "
        "makes the loop super-stable"
    )
    if not feasible(high):
        raise InfeasibleError(
            f"{cause}, and none was found at order = {high}; reduce [uncertainty], sample more "
            'slowly, or use method = "shaped", which asks only for stability'
        )
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if feasible(middle) else (middle, high)
    raise InfeasibleError(f"{cause}; order = {high} would do")


def checked_objective(sizes: Sequence[float], margins: Sequence[float]) -> float:
    """The largest size/margin, from exact values. Raises unless every margin is positive."""
    if min(margins) <= 0:
        raise SolverError(
            "the solver's answer is not super-stable when recomputed exactly; the problem is too "
            'badly conditioned for this method, so sample more slowly or use method = "shaped"'
        )
    return max(size / margin for size, margin in zip(sizes, margins, strict=True))
