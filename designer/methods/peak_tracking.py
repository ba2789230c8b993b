"""Minimise a bound on the peak tracking error.

M. E. Halpern and B. T. Polyak, "Optimal tracking with fixed order controllers", Proc. 39th IEEE
Conference on Decision and Control, 2000, theorems 1 to 5.
"""

from __future__ import annotations

from ..errors import InfeasibleError, InputError
from ..models.controller import Controller
from ..models.reference_signal import STEP, Command
from ..models.structure import Design, Structure, following, refuse_blocked_command
from ..plants.plant import Plant
from ..plants.uncertainty import CERTAIN, Uncertainty
from ..polynomials.poly import Poly
from ..polynomials.rationals import rational
from ..solvers.linear_program import Affine, LinearProgram, linf
from .ratio_program import (
    MARGIN,
    FeedbackUnknowns,
    Ratios,
    checked_objective,
    minimize_ratio,
    robust_margin,
    with_order_advice,
)


def peak_tracking(
    plant: Plant,
    structure: Structure,
    uncertainty: Uncertainty = CERTAIN,
    margin: float = MARGIN,
    command: Command = STEP,
) -> Design:
    """Minimise β = ‖n‖∞/(1 − μ), where n/k is the error after a unit step: (1 − q)n = k − bS.

    Args:
        plant: the nominal plant.
        structure: the controller's orders and internal model.
        uncertainty: the plants for which β must hold.
        margin: μ = ‖k − 1‖₁ is kept at or below 1 − margin.
        command: another reference num/den. Then den·n = num·(k − bS), and its poles join the
            internal model.

    >>> plant = Plant.from_q([0, 5, -10], [1, -10.5, 5])
    >>> round(peak_tracking(plant, Structure(4, 3, dof=1)).objective, 4)
    21.6017
    """
    plants = uncertainty.members(plant)
    structure = following(structure, command)
    if command == STEP:
        _refuse_steady_error(plants, structure, uncertainty)
    else:
        for p in plants:
            refuse_blocked_command(p.b, command)

    def solve(structure: Structure) -> Controller:
        def pose(lp: LinearProgram) -> tuple[Ratios, tuple[FeedbackUnknowns, Affine | None]]:
            feedback = FeedbackUnknowns.unknown(lp, structure)
            R, V = feedback.R, _prefilter(lp, feedback.T, structure)
            # `own` and `other` are R and T − S, each times the command.
            if command == STEP:
                gap = V and V * structure.followed
                own, other = R.running_sum()[:-1], gap and gap.running_sum()[:-1]
            else:
                own = feedback.F * (command.num * (structure.model // command.den))
                other = V and V * (command.num * (structure.followed // command.den))
            pairs = []
            for p in plants:
                if command == STEP:
                    n = (R * p.a + gap * p.b if gap else R * p.a).running_sum()
                    if not structure.integrators:
                        lp.require(n[-1:].equals(0.0))
                    size = linf(n[:-1])
                else:
                    size = linf(own * p.a + other * p.b if other else own * p.a)
                if uncertainty.den_l1:
                    size += uncertainty.den_l1 * linf(own)
                if uncertainty.num_l1 and other:
                    size += uncertainty.num_l1 * linf(other)
                pairs.append((size, feedback.margin(p, uncertainty)))
            return Ratios(pairs, R.head), (feedback, V)

        solution, (feedback, V) = minimize_ratio(pose, margin)
        R, T = feedback.solved(solution)
        if structure.dof == 1:
            return Controller(R, T)
        # The solver meets the conditions on S only to within its tolerance; make them exact.
        S = T - structure.followed * solution.poly(V) if V else T
        S = Poly(S.coefficients[: structure.s_degree + 1])
        S += (T - S) % structure.followed
        if command == STEP and not structure.integrators and not structure.sinusoids:
            S += structure.plain_prefilter(plant, R, T)(1) - S(1)
        return Controller(R, T, S)

    controller = with_order_advice(solve, structure, plants)
    sizes = [_size(p, controller, uncertainty, command) for p in plants]
    margins = [robust_margin(p, controller.R, controller.T, uncertainty) for p in plants]
    return Design("peak-tracking", controller, checked_objective(sizes, margins), super_stable=True)


def _prefilter(lp: LinearProgram, T: Affine, structure: Structure) -> Affine | None:
    """The V of S = T − followed · V; None where S must be T."""
    if structure.dof == 1:
        return None
    if structure.s_degree < structure.followed.degree - 1:
        raise InputError(f"must be at least {structure.followed.degree - 1}", "s_order")
    count = max(structure.s_degree, structure.t_order) - structure.followed.degree + 1
    if count < 1:
        return None
    V = lp.unknowns(count)
    lp.require((T - V * structure.followed)[structure.s_degree + 1 :].equals(0.0))
    return V


def _size(
    plant: Plant, controller: Controller, uncertainty: Uncertainty, command: Command
) -> float:
    R, gap = controller.R * command.num, (controller.T - controller.S) * command.num
    size = ((plant.a * R + plant.b * gap) // command.den).linf()
    size += rational(uncertainty.den_l1) * (R // command.den).linf()
    return float(size + rational(uncertainty.num_l1) * (gap // command.den).linf())


def _refuse_steady_error(
    plants: list[Plant], structure: Structure, uncertainty: Uncertainty
) -> None:
    if structure.integrators:
        return
    integrating = all(p.a(1) == 0 for p in plants)
    by_prefilter = structure.dof == 2 and len(plants) == 1 and not structure.sinusoids
    if uncertainty.has_ball or not (integrating or by_prefilter) or plants[0].b(1) == 0:
        raise InfeasibleError(
            "without an integrator the error after a step does not die out for this plant, so β "
            'is not defined; set integrators = 1 or use method = "equalized"'
        )
