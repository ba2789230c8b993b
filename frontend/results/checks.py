"""Judge a controller against a spec: its figures, and the checks that need no compiler."""

from __future__ import annotations

import math
from typing import Any

from ...codegen.proof.kernel.certificate import Certificate
from ...codegen.structure.implementation import Program
from ...designer.analysis.limit_measurement import (
    DELAY_POINTS,
    GAIN_POINTS,
    Measurement,
    measure_limits,
    nominal_peak,
)
from ...designer.analysis.loop import Loop, beta, contraction, gamma
from ...designer.errors import UnstableError
from ...designer.methods.ratio_program import robust_margin
from ...designer.models.closed_loop import MatrixLoop
from ...designer.models.controller import Controller, Law
from ...designer.models.limits import Band
from ...designer.models.loop_model import LoopModel
from ...designer.models.problem import Problem, loop_of
from ...designer.polynomials.poly import DIFFERENCE
from ...designer.polynomials.rationals import rounded
from ...designer.polynomials.response_bounds import invert
from ...firmware_sim.checks.result import PROVED, SAMPLED, Check, Requirement
from ...firmware_sim.targets.costs import Costs
from ..spec.load import Spec
from .command_check import command_checks
from .measured_check import measured_checks
from .scenario_checks import error_checks, scenario_checks

BUDGETS = ("instructions", "flash_bytes", "ram_bytes", "stack_bytes")


def _figure(value: float) -> float | None:
    return float(f"{value:.8g}") if math.isfinite(value) else None


def analysis(problem: Problem | LoopModel, controller: Law) -> dict[str, Any]:
    """Figures of the nominal loop, for a unit step or disturbance. None stands for infinity."""
    if not (isinstance(problem, Problem) and isinstance(controller, Controller)):
        whole = MatrixLoop.of(problem.plant, controller)
        return {"stable": whole.stable, "l1": whole.l1 if whole.stable else None}
    loop = Loop(problem.plant, controller)
    found: dict[str, Any] = {"stable": loop.stable, "super_stable": contraction(loop.k) < 1}
    figures = {"contraction": contraction(loop.k)}
    if loop.stable:
        error, load, margins = loop.error, loop.load, loop.margins
        tracks = abs(float(error.final)) < 1e-9
        numerator = (loop.k - problem.plant.b * controller.S) // DIFFERENCE
        peaks = (Band(of, (0.0, math.inf), math.inf) for of in ("sensitivity", "noise_gain"))
        figures |= {
            "beta": beta(numerator, loop.k) if tracks else math.inf,
            "gamma": gamma(problem.plant.c * controller.R, loop.k),
            "peak_error": float(error.peak),
            "overshoot": round(max(-float(error.lowest), 0.0), 7),
            "control_peak": float(loop.effort.peak),
            "load_error": math.inf if load.final else float(load.l1),
            "disturbance_l1": float(loop.disturbance.l1),
            **{band.name: rounded(nominal_peak(loop, band), 8, up=True) for band in peaks},
            "gain_margin": rounded(margins.gain_up, 8, up=False),
            "gain_reduction_margin": rounded(margins.gain_down, 8, up=True),
            "phase_margin": rounded(margins.phase, 8, up=False),
            "delay_margin": rounded(margins.delay, 8, up=False),
        }
    return found | {name: _figure(value) for name, value in figures.items()}


def _limit_check(found: Measurement, remark: str) -> Check:
    """A limit on the linear loop. A `remark` names plants that the value does not hold for."""
    detail = ", ".join(filter(None, [str(found), found.scope])) + remark
    sampled = bool(remark) or found.scope.startswith("tried")
    grade = "failed" if not found.met else SAMPLED if sampled else PROVED
    bound = found.value if grade == PROVED else None
    row = Requirement("", found.name, found.limit, grade, found.value, bound, found.at_least)
    return Check(f"limits.{found.name}", found.met, detail, None, grade, (row,))


def design_checks(problem: Problem | LoopModel, controller: Law) -> list[Check]:
    """Stability and the limits. Each line says which plants of [uncertainty] it holds for."""
    plants, uncertainty = (
        loop_of(problem).family.samples(GAIN_POINTS, DELAY_POINTS),
        problem.uncertainty,
    )
    loops = [MatrixLoop.of(each, controller) for each in plants]
    try:
        for loop in loops:
            invert(loop.k)
        measurements = measure_limits(problem, controller)
    except UnstableError as error:
        which = "a plant of [uncertainty]" if loops[0].stable else "the nominal plant"
        return [Check("stability", False, f"the loop is not stable with {which}: {error}")]
    where = "the plant" if len(loops) == 1 else f"{len(loops)} plants across [uncertainty]"
    if uncertainty.ranges:
        where += f", tried at those points of the range of {uncertainty.ranges}"
    ball = "; not checked over the l1 ball" if uncertainty.has_ball else ""
    stable = Check("stability", True, f"the loop is stable with {where}{ball}")
    return [stable, *(_limit_check(measurement, ball) for measurement in measurements)]


def proof_checks(
    spec: Spec, program: Program, certificate: Certificate, super_stable: bool
) -> list[Check]:
    """What holds for the rounded controller, without compiling it."""
    if certificate.ranges is None:
        return [Check("overflow", False, certificate.failure)]
    checks = [
        Check("overflow", True, "no value overflows, for any inputs in any order", None, PROVED)
    ]
    if certificate.failure:
        return [*checks, Check("stability", False, f"not proved: {certificate.failure}")]
    linear = ", while nothing saturates" * bool(certificate.condition or spec.model.scenarios)
    checks.append(
        Check("stability", True, f"proved for {certificate.covers}{linear}", None, PROVED)
    )
    problem, controller = spec.described, program.controller
    if super_stable and isinstance(problem, Problem) and isinstance(controller, Controller):
        margin = robust_margin(problem.plant, controller.R, controller.T, problem.uncertainty)
        detail = f"the rounded loop has mu = {1 - margin:.6g}, which must be below 1"
        checks.append(Check("super_stability", margin > 0, detail))
    checks += [
        c for c in design_checks(problem, controller) if c.name != "stability" or not c.passed
    ]
    checks += [*error_checks(spec, certificate), *measured_checks(spec, controller)]
    return checks + scenario_checks(spec, certificate) + command_checks(spec, controller)


def budget_checks(spec: Spec, costs: Costs) -> list[Check]:
    checks = []
    for name in BUDGETS:
        if (limit := getattr(spec.tables.code, f"max_{name}")) is not None:
            used = getattr(costs, name)
            detail = f"{used} on {costs.name}, at most {limit}"
            row = Requirement(
                "", f"max_{name}", limit, "passed" if used <= limit else "failed", used
            )
            checks.append(Check(f"code.max_{name}", used <= limit, detail, requirements=(row,)))
    return checks
