"""Minimise a bound on the response to persistent disturbances.

F. Blanchini and M. Sznaier, "A convex optimization approach to fixed-order controller design for
disturbance rejection in SISO systems", IEEE Trans. Automatic Control 45, pp. 784–789, 2000.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from ..errors import InputError
from ..models.controller import Controller
from ..models.structure import Design, Structure
from ..plants.plant import Plant
from ..plants.uncertainty import CERTAIN, Uncertainty
from ..polynomials.poly import ZERO, Poly, PolyLike
from ..polynomials.rationals import rational
from ..solvers.linear_program import LinearProgram, l1
from .ratio_program import (
    MARGIN,
    FeedbackUnknowns,
    Ratios,
    checked_objective,
    minimize_ratio,
    robust_margin,
    with_order_advice,
)


@dataclass(frozen=True, init=False)
class GeneralPlant:
    """d e = n11 w + n12 u and d y = n21 w + n22 u, in q; e is to be kept small, y is measured.

    d must be the characteristic polynomial, so that it divides n11·n22 − n12·n21. Under
    R u = −T y the loop is (dR + n22·T) e = (n11·R + cross·T) w, with `cross` that quotient.

    Args:
        d: the common denominator. Like the numerators, it ascends in q.
        n11, n12: the numerators from w and from u to e.
        n21, n22: the numerators from w and from u to y.
    """

    loop: Plant  # a = d, b = n22, c = n11
    cross: Poly

    def __init__(self, d: PolyLike, n11: PolyLike, n12: PolyLike, n21: PolyLike, n22: PolyLike):
        d, n11, n12, n21, n22 = map(Poly, (d, n11, n12, n21, n22))
        if d[0] == 0:
            raise InputError("d(0) must not be zero; powers of q ascend", "d")
        determinant = n11 * n22 - n12 * n21
        # Dividing from the low powers up does not hinge on a small last coefficient of d.
        top = max(determinant.degree, d.degree)
        cross = (determinant.mirrored(top) // d.mirrored(d.degree)).mirrored(top - d.degree)
        scale = n11.l1() * n22.l1() + n12.l1() * n21.l1()
        if (determinant - cross * d).l1() > scale * rational(1e-9):
            raise InputError(
                "must divide n11·n22 − n12·n21; use the characteristic polynomial", "d"
            )
        object.__setattr__(self, "loop", Plant(d / d[0], n22 / d[0], n11 / d[0], 1.0, False))
        object.__setattr__(self, "cross", cross / d[0])


def equalized(
    plant: Plant | GeneralPlant | Sequence[Plant | GeneralPlant],
    structure: Structure,
    uncertainty: Uncertainty = CERTAIN,
    margin: float = MARGIN,
) -> Design:
    """Minimise γ = ‖cR‖₁/(1 − μ), the level that y never leaves once inside it, for |w| ≤ 1.

    Args:
        plant: one plant or several. The largest γ is minimised, and holds for their convex hull.
        structure: the controller's orders and internal model.
        uncertainty: applies to each `Plant`; not allowed with a `GeneralPlant`.
        margin: μ = ‖k − 1‖₁ is kept at or below 1 − margin, as in the paper's (30).
    """
    cases = _cases(plant, uncertainty)

    def solve(structure: Structure) -> tuple[Poly, Poly]:
        def pose(lp: LinearProgram) -> tuple[Ratios, FeedbackUnknowns]:
            feedback = FeedbackUnknowns.unknown(lp, structure)
            R, T = feedback.R, feedback.T
            pairs = []
            for p, cross in cases:
                size = l1(R * p.c + T * cross) + _ball_on_w(p, uncertainty) * l1(R)
                pairs.append((size, feedback.margin(p, uncertainty)))
            return Ratios(pairs, R.head + T.head * float(b0)), feedback

        solution, feedback = minimize_ratio(pose, margin)
        return feedback.solved(solution)

    nominal = cases[0][0]
    b0 = nominal.b[0]
    R, T = with_order_advice(solve, structure, [p for p, _ in cases])
    controller = Controller(R, T, structure.plain_prefilter(nominal, R, T))
    R, T = (p / (R[0] + b0 * T[0]) for p in (R, T))
    sizes = [
        float((p.c * R + cross * T).l1()) + _ball_on_w(p, uncertainty) * float(R.l1())
        for p, cross in cases
    ]
    margins = [robust_margin(p, R, T, uncertainty) for p, _ in cases]
    return Design("equalized", controller, checked_objective(sizes, margins), super_stable=True)


def _ball_on_w(plant: Plant, uncertainty: Uncertainty) -> float:
    """The bound on ‖δc‖₁: `num_l1` if w adds to u, since c is then b, and otherwise 0."""
    return uncertainty.num_l1 if plant.input_disturbance else 0.0


def _cases(
    plant: Plant | GeneralPlant | Sequence[Plant | GeneralPlant], uncertainty: Uncertainty
) -> list[tuple[Plant, Poly]]:
    listed = [plant] if isinstance(plant, Plant | GeneralPlant) else list(plant)
    if not listed:
        raise InputError("give at least one plant", "plant")
    cases = []
    for item in listed:
        if isinstance(item, Plant):
            cases += [(member, ZERO) for member in uncertainty.members(item)]
        elif uncertainty != CERTAIN:
            raise InputError("list the vertices of a general plant instead", "uncertainty")
        else:
            cases.append((item.loop, item.cross))
    if len({p.b[0] for p, _ in cases}) > 1:
        raise InputError("the plants must agree in n22(0)", "plant")
    return cases
