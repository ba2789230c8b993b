"""Warnings about a design or its proof, and the refusal of gains too high for any real sensor."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from flint import fmpq

from ...codegen.proof.kernel.certificate import Certificate
from ...codegen.proof.kernel.error_bounds import SOURCES
from ...codegen.proof.strategy.scenarios import NOT_ASKED
from ...codegen.structure.implementation import Program
from ...designer.errors import InfeasibleError
from ...designer.models.closed_loop import MatrixLoop
from ...designer.models.controller import Controller, Law
from ...designer.models.loop_model import LoopModel
from ...designer.models.problem import Problem, loop_of
from ...designer.models.setpoint import Setpoint
from ...designer.plants.matrix_plant import MatrixPlant
from ...designer.plants.plant import Plant
from ...designer.plants.uncertainty import nearby_delays
from ...designer.polynomials.rationals import rational
from ...designer.polynomials.response_bounds import is_stable
from ...designer.shaping.requirements import default_noise_gain

_HIGH_PEAK = 2.0  # peak sensitivity
_RINGING = 0.1  # the distance of a pole from z = −1
_QUIET = 0.1  # of u_range: noise that moves u by less can only matter to a rate limit
_HELD = 1e-9  # of u_range: round-off in the u that holds a setpoint
_ABSURD = 1e9  # a gain, in spans of u per span of y


def _absurd_gain(problem: Problem | LoopModel, controller: Law) -> str:
    """Describe a gain so high that any sensor noise would saturate u; empty if there is none."""
    loop = MatrixLoop.of(loop_of(problem).plant, controller)
    if (isinstance(problem, Problem) and problem.signals is None) or not loop.stable:
        return ""
    model = problem.model
    for u, row in zip(model.inputs, loop.noise[len(model.outputs) :], strict=False):
        for y, response in zip(model.readings, row, strict=True):
            if (gain := float(response.peak)) * y.span > _ABSURD * u.span:
                return (
                    f"{u.name} moves by {gain:.2g} per unit of {y.name}, so an error of "
                    f"{u.span / gain:.2g} swings it through its whole range"
                )
    return ""


def refuse_absurd_gains(problem: Problem | LoopModel, controller: Law) -> None:
    if gain := _absurd_gain(problem, controller):
        raise InfeasibleError(
            f"the design needs absurd gains: {gain}. A mode of the plant is almost uncontrollable "
            "or almost unobservable, as when a zero nearly cancels a pole, or the poles asked "
            "for are far too fast; cancel the pair exactly, or ask for slower poles"
        )


def design_warnings(
    problem: Problem | LoopModel, controller: Law, metrics: dict[str, Any]
) -> Iterator[str]:
    """Warnings about the unrounded loop. `metrics` is what `checks.analysis` returns."""
    yield from problem.assumptions
    if not metrics["stable"]:
        return
    if metrics.get("sensitivity", 0) > _HIGH_PEAK * 1.001:
        yield (
            f"the peak sensitivity is {metrics['sensitivity']:.4g}, above {_HIGH_PEAK:g}: a model "
            f"error of {100 / metrics['sensitivity']:.2g} % of the loop gain can destabilise it"
        )
    loop = MatrixLoop.of(loop_of(problem).plant, controller)
    if isinstance(problem, LoopModel) or problem.signals:
        outputs, inputs = problem.model.outputs, problem.model.inputs
        unshaped = problem.model.claims_step and not (outputs[0].setpoint or Setpoint()).rate
        for u, row in zip(inputs, loop.steps[len(outputs) :] * unshaped, strict=False):
            needed = max(
                float(response.peak) * y.step for response, y in zip(row, outputs, strict=True)
            )
            if needed > (available := max(u.range[1] - u.rest, u.rest - u.range[0])):
                yield (
                    f"the step asks {u.name} to move by {needed:.4g}, {needed / available:.3g} "
                    f"times what {u.its('range')} gives: it will saturate"
                )
    if gain := _absurd_gain(problem, controller):
        yield f"the gains are absurd: {gain}"
    if (np.abs(loop.controller.R.inverse()[1].poles()) > 1 + 1e-9).any():
        yield "the controller is itself unstable: with the loop open, u runs to a limit"
    if isinstance(problem, Problem) and isinstance(controller, Controller):
        yield from _fragility(problem.plant, controller)
        yield from _chatter(problem, metrics["noise_gain"])


def _chatter(problem: Problem, gain: float) -> Iterator[str]:
    """Warn of a noise gain far above the default of `shaped`, unless the spec allows it."""
    if not (signals := problem.signals) or gain <= (problem.limits.noise_gain or 0) * 1.001:
        return
    if gain > 2 * (usual := default_noise_gain(problem, signals.y)):
        noise = signals.noise + (signals.y_lsb or 0) / 2 or signals.y_span / 1000
        effect = (
            f"{100 * gain * noise / signals.u_span:.0f} % of u_range, and the actuator chatters"
        )
        if gain * noise < _QUIET * signals.u_span and signals.u_rate:
            effect = f"{gain * noise:.2g} in a sample, and keep it at u_rate"
        yield (
            f"the noise gain is {gain:.3g}, so sensor noise of {noise:.3g} can move u by {effect}; "
            f"filter or lower the derivative, to a noise gain of about {usual:.2g}"
        )


def _fragility(plant: Plant, controller: Controller) -> Iterator[str]:
    if ringing := [z for z in controller.R.poles() if abs(z + 1) < _RINGING and abs(z) <= 1]:
        z = min(ringing, key=lambda z: abs(z + 1))
        yield (
            f"the controller has a pole at z = {z if z.imag else z.real:.4g}, near -1, so u rings "
            "at half the sample rate; lower limits.noise_gain, or give uncertainty.delay"
        )
    for other in nearby_delays(plant):
        if not is_stable(controller.characteristic(other)):
            change = float(other.delay - plant.delay)
            yield (
                f"the loop is unstable with {abs(change):g} of a sample "
                f"{'more' if change > 0 else 'less'} dead time; give uncertainty.delay"
            )


def _cold_start(model: LoopModel) -> Iterator[str]:
    """Say how to write a step that can only go one way, from an idle actuator, as a scenario."""
    y, u = model.outputs[0], model.inputs[0]
    if model.arrays or not y.step or (u.headroom > 0 and len(y.steps) == 2):
        return
    if u.headroom <= 0 or y.step > y.span / 4:
        example = f'name = "start" and setpoint = [[0, {y.rest + y.steps[0]:g}]]'
        yield (
            f"the step of {y.step:g} looks like a cold start, and a step is proved only if it is "
            "free of saturation both up and down. To prove the start itself, remove signals.step"
            + f", and add [[scenarios]] with {example}"
            * (not model.scenarios)
        )


def out_of_reach(model: LoopModel, name: str = "", disturbed: bool = False) -> Iterator[str]:
    """Name each scenario that ends at a setpoint which the actuator cannot hold on some plant.

    With a `name`, only that scenario is looked at. If `disturbed`, w may be at either end.
    """
    (y, *_), (u, *_) = model.outputs, model.inputs
    for scenario in (x for x in model.scenarios if name in ("", x.name)):
        r, loads, (low, high) = (x[-1] for x in model.known(scenario))
        needs = []
        for plant in model.extremes():
            assert isinstance(plant, Plant)
            paths = plant.c, *(x.numerator or plant.b for x in plant.feeds)
            load = sum(float(c(1)) * size for c, size in zip(paths, loads, strict=True))
            if gain := float(plant.b(1)):
                w = float(plant.c(1)) * model.disturbances[0].size * disturbed
                held = u.rest + (float(plant.a(1)) * (r - y.rest) - load) / gain
                needs += [held + w / gain, held - w / gain]
        worst = max(needs, key=lambda x: max(low - x, x - high), default=low)
        if not low - _HELD * u.span <= worst <= high + _HELD * u.span:
            yield (
                f'the actuator cannot hold the setpoint of "{scenario.name}": {r:g} needs u = '
                f"{worst:.4g}{' under the disturbance' * disturbed}, outside {low:g} to {high:g}"
            )


def _rounded_setpoints(model: LoopModel, program: Program) -> Iterator[str]:
    """Name the first setpoint of each scenario that the code cannot be given closely enough."""
    for scenario in model.scenarios if not program.format.is_float else ():
        y, counts = model.outputs[0], program.scaling.outputs[0]
        for _, _, target, size in scenario.moves(y.rest, model.plant.sample_time):
            given = float(
                counts.value(
                    program.format.nearest((rational(target) - counts.offset) / counts.lsb)
                )
            )
            if abs(given - target) > scenario.settling_band * abs(size) / 2:
                yield (
                    f'in "{scenario.name}", the setpoint {target:g} is rounded to {given:g}, since '
                    f"r comes in counts of {float(counts.lsb):g}; give a finer y_lsb"
                )
                break


def proof_warnings(model: LoopModel, program: Program, certificate: Certificate) -> Iterator[str]:
    """Warnings about the rounded controller and its certificate."""
    if certificate.failure:
        return
    if (
        (phase := program.scaling.outputs[0].phase)
        and (phase.period + 1).bit_count() == 1
        and phase.period > 200
    ):
        yield (
            f"y_wrap is {phase.period} counts. A counter that runs from 0 to {phase.period} has a "
            f"period of {phase.period + 1}"
        )
    for envelope in certificate.envelopes if model.scenarios else ():
        if envelope.failure not in ("", NOT_ASKED) and not envelope.scenario.requirements:
            yield f'the scenario "{envelope.scenario.name}" has no envelope: {envelope.failure}'
    yield from out_of_reach(model)
    yield from _rounded_setpoints(model, program)
    ranged = model.claims_step or (model.outputs[0].setpoint or Setpoint()).range
    if certificate.following and certificate.following.condition and ranged:
        yield (
            f"following_error is not proved, since {certificate.following.condition}; lower the "
            "rate or acceleration in [setpoint], or narrow its range"
        )
    certificate = certificate.linear
    if certificate.condition and model.claims_step:
        yield from _cold_start(model)
        for u in (u for u in model.inputs if u.headroom <= 0):
            yield (
                f"at rest {u.name} is on or beyond an end of {u.its('range')}, so any noise or "
                f"downward step saturates it; give the operating point as {u.key('rest')} and "
                f"{model.outputs[0].key('rest')}"
            )
        if (np.abs(MatrixPlant.of(model.plant).poles()) > 1 + 1e-9).any():
            yield "the plant is unstable: once a signal saturates, it may not come back"
    droop, steady = (
        certificate.each("steady_error", "operating_point"),
        certificate.each("steady_error"),
    )
    if (droop > steady / 10).any() and not program.law.integrators:
        yield (
            f"without an integrator the controller does not hold u_rest, which adds "
            f"{droop.max():.3g} "
            "to the error; add one, or work in deviations from the operating point"
        )
    for j, (y, swing) in enumerate(zip(model.outputs, np.ravel(certificate.output), strict=True)):
        if not y.holds(fmpq()):
            yield f"the proof starts from y = 0, outside y_range; give {y.key('rest')}"
        elif model.claims_step and not y.holds(rational(swing), -rational(swing)):
            cause = max(SOURCES, key=lambda source: certificate.each("tracking_error", source)[j])
            far = f" and {swing / y.span:.3g} times as wide" if swing > 2 * y.span else ""
            yield (
                f"{y.name} may move {swing:.4g} either way from {y.rest:g}, beyond {y.its('range')}"
                f"{far}, mostly through the {cause.replace('_', ' ')}; a sensor that clips there "
                "voids the bounds"
            )
