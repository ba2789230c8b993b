"""Judge a controller against a spec: figures, warnings, and the checks that need no compiler."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...codegen.proof.certificate import Certificate
from ...designer.analysis.frequency_response import peak_gain
from ...designer.analysis.limit_measurement import Measurement, measure, rounded, sampled_loops
from ...designer.analysis.loop import Loop, beta, contraction, gamma
from ...designer.errors import InfeasibleError, UnstableError
from ...designer.methods.ratio_program import robust_margin
from ...designer.models.controller import Controller
from ...designer.models.problem import Problem
from ...designer.polynomials.poly import DIFFERENCE
from ...firmware_sim.checks.result import Check
from ...firmware_sim.targets.costs import Costs
from ..spec.load import Spec

BUDGETS = ("instructions", "flash_bytes", "ram_bytes", "stack_bytes")
_FRAGILE = 2.0  # peak sensitivity
_ABSURD = 1e9  # a gain, in spans of u per span of y


def _figure(value: float) -> float | None:
    return float(f"{value:.8g}") if math.isfinite(value) else None


def analysis(problem: Problem, controller: Controller) -> dict[str, Any]:
    """Figures of the nominal loop, for a unit step or disturbance. None stands for infinity."""
    loop = Loop(problem.plant, controller)
    found: dict[str, Any] = {"stable": loop.stable, "super_stable": contraction(loop.k) < 1}
    figures = {"contraction": contraction(loop.k)}
    if loop.stable:
        error, load, margins = loop.error, loop.load, loop.margins
        tracks = abs(float(error.final)) < 1e-9
        numerator = (loop.k - problem.plant.b * controller.S) // DIFFERENCE
        figures |= {
            "beta": beta(numerator, loop.k) if tracks else math.inf,
            "gamma": gamma(problem.plant.c * controller.R, loop.k),
            "peak_error": float(error.peak),
            "overshoot": round(max(-float(error.lowest), 0.0), 7),
            "control_peak": float(loop.effort.peak),
            "load_error": math.inf if load.final else float(load.l1),
            "disturbance_l1": float(loop.disturbance.l1),
            "sensitivity": rounded(peak_gain(loop.sensitivity), 8, up=True),
            "noise_gain": rounded(peak_gain(loop.noise_gain), 8, up=True),
            "gain_margin": rounded(margins.gain_up, 8, up=False),
            "gain_reduction_margin": rounded(margins.gain_down, 8, up=True),
            "phase_margin": rounded(margins.phase, 8, up=False),
            "delay_margin": rounded(margins.delay, 8, up=False),
        }
    return found | {name: _figure(value) for name, value in figures.items()}


def _limit_check(measurement: Measurement, remark: str = "") -> Check:
    detail = ", ".join(filter(None, [str(measurement), measurement.scope])) + remark
    return Check(f"limits.{measurement.name}", measurement.met, detail)


def design_checks(problem: Problem, controller: Controller) -> list[Check]:
    """Stability and the limits. Each line says which plants of [uncertainty] it holds for."""
    uncertainty = problem.uncertainty
    loops = sampled_loops(problem.plant, uncertainty, controller)
    try:
        measurements = measure(loops, problem.limits, problem.step, uncertainty)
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
    problem: Problem, controller: Controller, certificate: Certificate, super_stable: bool
) -> list[Check]:
    """What holds for the rounded controller."""
    if certificate.ranges is None:
        return [Check("overflow", False, certificate.failure)]
    checks = [Check("overflow", True, "no value overflows, for any inputs in any order")]
    if certificate.failure:
        return [*checks, Check("stability", False, f"not proved: {certificate.failure}")]
    checks.append(Check("stability", True, f"proved for {certificate.covers}"))
    if super_stable:
        uncertainty, R, T = problem.uncertainty, controller.R, controller.T
        margin = robust_margin(problem.plant, R, T, uncertainty)
        detail = f"the rounded loop has mu = {1 - margin:.6g}, which must be below 1"
        checks.append(Check("super_stability", margin > 0, detail))
    checks += [
        c for c in design_checks(problem, controller) if c.name != "stability" or not c.passed
    ]
    for name in ("tracking_error", "steady_error"):
        if (limit := getattr(problem.limits, name)) is not None:
            checks.append(_limit_check(Measurement(name, certificate.bounds[name], limit)))
    return checks


def budget_checks(spec: Spec, costs: Costs) -> list[Check]:
    checks = []
    for name in BUDGETS:
        if (limit := getattr(spec.tables.code, f"max_{name}")) is not None:
            used = getattr(costs, name)
            detail = f"{used} on {costs.name}, at most {limit}"
            checks.append(Check(f"code.max_{name}", used <= limit, detail))
    return checks


def design_warnings(problem: Problem, controller: Controller, figures: dict[str, Any]) -> list[str]:
    found = list(_design_warnings(problem, controller, figures)) if figures["stable"] else []
    return found + problem.assumptions


def _design_warnings(
    problem: Problem, controller: Controller, figures: dict[str, Any]
) -> Iterator[str]:
    if figures["sensitivity"] > _FRAGILE * 1.001:
        yield (
            f"the peak sensitivity is {figures['sensitivity']:.4g}, above {_FRAGILE:g}: a model "
            f"error of {100 / figures['sensitivity']:.2g} % of the loop gain can destabilise it"
        )
    if signals := problem.signals:
        needed = figures["control_peak"] * signals.step
        low, high = signals.u_range
        available = max(high - signals.u_rest, signals.u_rest - low)
        if needed > available:
            yield (
                f"a step of {signals.step:g} asks the actuator for {needed:.4g}, "
                f"{needed / available:.3g} times what u_range gives: it will saturate"
            )
        if figures["noise_gain"] * signals.y_span > _ABSURD * signals.u_span:
            yield (
                f"the gains are absurd: an error of {signals.u_span / figures['noise_gain']:.2g} "
                "in y swings u through all of u_range"
            )
    if (np.abs(controller.R.poles()) > 1 + 1e-9).any():
        yield "the controller is itself unstable: with the loop open, u runs to a limit"


def proof_warnings(problem: Problem, controller: Controller, certificate: Certificate) -> list[str]:
    signals = problem.signals
    if certificate.failure or signals is None:
        return []
    found = []
    if certificate.condition and signals.headroom <= 0:
        found.append(
            "at rest u is on or beyond an end of u_range, so any noise or downward step saturates "
            "it; give the operating point as signals.u_rest and signals.y_rest"
        )
    if certificate.condition and (np.abs(problem.plant.a.poles()) > 1 + 1e-9).any():
        found.append("the plant is unstable: once a signal saturates, it may not come back")
    if (droop := certificate.budget["steady_error"]["operating_point"]) > certificate.bounds[
        "steady_error"
    ] / 10 and not controller.integrators:
        found.append(
            f"without an integrator the controller does not hold u_rest, which adds {droop:.3g} "
            "to the error; add one, or work in deviations from the operating point"
        )
    low, high = signals.y_range
    if not low <= signals.y_rest <= high:
        found.append("the proof starts from y = 0, outside y_range; give signals.y_rest")
    elif signals.y_rest - certificate.output < low or signals.y_rest + certificate.output > high:
        budget = certificate.budget["tracking_error"]
        cause = max(budget, key=lambda source: budget[source]).replace("_", " ")
        found.append(beyond_range("y", certificate.output, signals.y_rest, signals.y_range, cause))
    return found


def beyond_range(y: str, swing: float, rest: float, span: tuple[float, float], cause: str) -> str:
    """The warning for an output that may move `swing` from `rest`, mostly because of `cause`."""
    times = swing / (span[1] - span[0])
    return (
        f"{y} may move {swing:.4g} either way from {rest:g}, beyond its range of {span[0]:g} to "
        f"{span[1]:g}{f' and {times:.3g} times as wide' if times > 2 else ''}, mostly through the "
        f"{cause}; a sensor that clips there voids the bounds"
    )


def refuse_absurd_gains(problem: Problem, controller: Controller) -> None:
    loop = Loop(problem.plant, controller)
    if problem.signals and loop.stable:
        refuse_gain(float(loop.noise_gain.peak), problem.signals.y_span, problem.signals.u_span)


def refuse_gain(gain: float, y_span: float, u_span: float) -> None:
    """Refuse a designed loop in which no real sensor could keep u off its limits."""
    if gain * y_span > _ABSURD * u_span:
        raise InfeasibleError(
            f"the design needs absurd gains: u moves by {gain:.2g} per unit of y, so an error of "
            f"{u_span / gain:.2g} in y swings u through its whole range. A mode of the plant is "
            "almost out of reach of u or almost hidden from y, as when a zero nearly cancels a "
            "pole, or the poles asked for are far too fast; cancel the pair exactly, or ask for "
            "slower poles"
        )
