"""The theorem in sentences, with the numbers of one loop, for the header and the report."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from ....designer.models.curves import DIGITS
from ....designer.models.further_inputs import Further
from ....designer.models.loop_model import TURNS, LoopModel
from ....designer.models.scenario import Scenario
from ....designer.models.signals import Signal
from ....designer.plants.plant import Plant
from ....designer.plants.transfer import Transfer
from ...structure.implementation import Program
from ..kernel.certificate import BOUNDS, Certificate, Following, ScenarioClaim
from ..kernel.envelopes.known_inputs import has_many_ties
from ..kernel.recovery import Recovery


def _label(signal: Signal) -> str:
    if isinstance(signal, Further):
        return f"{signal.name}: "
    return "" if signal.index is None else f"{type(signal).__name__} {signal.index}: "


def proved(model: LoopModel, certificate: Certificate) -> Iterator[str]:
    """What a certificate without a failure claims of the loop."""
    start = "The loop" if model.claims_step else "While no clamp acts, the loop"
    yield f"{start} is stable with {certificate.covers}."
    if model.claims_step:
        yield from _of_the_step(certificate)
    if certificate.bounds:
        tracking, steady, control = (certificate.each(name).tolist() for name in BOUNDS)
        where = "" if model.claims_step else "In each scenario, "
        for y, peak, limit in zip(model.outputs, tracking, steady, strict=True):
            yield (
                f"{where}{_label(y)}|r - y| <= {peak} at every sample, and <= {limit} in the long "
                "run."
            )
        for u, peak in zip(model.inputs, control, strict=True):
            yield f"{where}{_label(u)}|u| <= {peak}."
    for scenario, claim in _scenarios(model, certificate):
        if claim.y_max is not None:
            yield f"{_described(scenario)}, clamps included: {_of_scenario(scenario, claim)}."
    if certificate.following and certificate.following.error is not None:
        yield of_following(model, certificate.following)
    if certificate.recovery and certificate.recovery.setpoints:
        yield _of_return(certificate.recovery)


def unproved(model: LoopModel, certificate: Certificate) -> Iterator[str]:
    """What a reader might expect among the claims, and is not there."""
    for scenario, claim in _scenarios(model, certificate):
        if claim.y_max is None:
            yield f"{_described(scenario)}: it has no envelope."
        elif not claim.proved:
            yield f'The requirements of the scenario "{scenario.name}".'
    if certificate.following and certificate.following.error is None:
        yield f"A bound for {_histories(model)}."
    if certificate.recovery and not certificate.recovery.proved:
        yield f"Recovery from saturation: {certificate.recovery.reason}."


def _scenarios(
    model: LoopModel, certificate: Certificate
) -> Iterator[tuple[Scenario, ScenarioClaim]]:
    scenarios = model.scenarios or (model.steps if certificate.scenarios else ())
    return zip(scenarios, certificate.scenarios, strict=False)


def _of_the_step(certificate: Certificate) -> Iterator[str]:
    if certificate.condition:
        steps = ", ".join(f"{x:.7g}" for x in np.ravel(certificate.largest_step or []))
        scope = f"cannot happen for steps up to {steps}" if steps else "may happen even at rest"
        yield (
            f"CONDITIONAL: {certificate.condition}. Stability and the bounds on |r - y| and |u| "
            f"hold only while none of that happens. It {scope}."
        )
    else:
        yield "u is never clamped."


def _described(scenario: Scenario) -> str:
    events = [f"r = {value:.10g} from {time:.10g} s" for time, value in scenario.setpoint]
    events += [f"a load of {value:.10g} from {time:.10g} s" for time, value in scenario.load]
    for name, levels in scenario.feedforward:
        events += [f"{name} = {value:.10g} from {time:.10g} s" for time, value in levels]
    events += [
        f"{low:.10g} <= u <= {high:.10g} from {time:.10g} s" for time, low, high in scenario.u_range
    ]
    events[8:] = ["and so on"] * (len(events) > 8)
    for key, _, text, _ in scenario.curves:
        events.append(f"{'r' if key == 'setpoint' else key.rpartition('.')[2]} = {text}")
    if scenario.duration is not None:
        events.append(f"for {scenario.duration:.10g} s")
    return f'Scenario "{scenario.name}" ({", ".join(events) or "at rest"})'


def _of_scenario(scenario: Scenario, claim: ScenarioClaim) -> str:
    parts = [f"{claim.y_min} <= y <= {claim.y_max}", f"{claim.u_min} <= u <= {claim.u_max}"]
    parts += [f"{low} <= {name} <= {high}" for name, (low, high) in (claim.sensors or {}).items()]
    if claim.overshoot or claim.settling_time:
        parts.append(f"overshoot <= {claim.overshoot} of each move")
    if claim.settling_time:
        parts.append(f"within {scenario.settling_band:g} of it after {claim.settling_time} s")
    for (start, end, _), bound in zip(scenario.within, claim.within or (), strict=False):
        until = "on" if math.isinf(end) else f"to {end:.10g} s"
        parts.append(f"|r - y| <= {bound} from {start:.10g} s {until}")
    return ", ".join(parts)


def _of_curves(model: LoopModel) -> Iterator[str]:
    if any(each.curves for each in model.scenarios):
        yield (
            f"A ramp or an expression is taken at each sample, to {DIGITS} digits of its largest "
            "value. It keeps its last value after its end, and does not end a move of r."
        )
    if any(each.duration for each in model.scenarios):
        yield "What a scenario with a duration says of y and the sensors holds for that long."
    shaped = (limits := model.outputs[0].setpoint) and limits.rate
    if shaped and any(each.within for each in model.scenarios):
        yield "In a scenario's windows of time, r is the shaped one."


def _histories(model: LoopModel) -> str:
    low, high = model.setpoints
    if model.turns:
        return f"any history of setpoints, within {TURNS:g} turns either way"
    return f"any history of setpoints from {low:.10g} to {high:.10g}"


def of_following(model: LoopModel, following: Following) -> str:
    start = f"For {_histories(model)}"
    if following.error is None:
        return f"{start}, no bound is proved."
    r = "shaped r" if (limits := model.outputs[0].setpoint) and limits.rate else "r"
    return (
        f"{start}, u is never clamped, |{r} - y| <= {following.error} and |u| <= "
        f"{following.control}."
    )


def of_recovery(recovery: Recovery) -> str:
    start = (
        "" if recovery.proved else f"Recovery from saturation is NOT PROVED: {recovery.reason}. "
    )
    return start + _of_return(recovery) if recovery.setpoints else start.rstrip()


def _of_return(recovery: Recovery) -> str:
    assert recovery.setpoints
    low, high = recovery.setpoints
    need = "" if recovery.proved else f" and the demand within {recovery.excess} of u_range"
    return (
        f"From any state, with r held from {low} to {high}: if in the end y stays in "
        f"y_range{need}, u leaves its limits for good, and |r - y| <= {recovery.steady_error} in "
        "the long run."
    )


def _of_further_inputs(model: LoopModel) -> Iterator[str]:
    y = model.outputs[0]
    if y.wrap:
        yield (
            f"r and y are given from {y.range[0]:.10g} up to {y.range[0] + y.wrap:.10g}. The "
            "figures above count on through the turns."
        )
    if model.sensors:
        yield "Where y must stay in y_range, each further sensor must stay in its range."
        if isinstance(model.plant, Plant) and model.plant.delay:
            yield "The dead time of plant.delay lies between u and every sensor."
    for f in model.feedforward:
        yield (
            f"{f.name} stays in its range, and may jump at any sample. In a scenario it takes "
            "only the values given there."
        )
        if not isinstance(f.path, Transfer):
            how = "passes through the plant's dead time, as u does"
            how = how if f.delayed else "acts at once, without the plant's dead time"
            yield f"{f.path:.10g} times {f.name} adds to u, and {how}."
    if model.inputs[0].variable:
        yield "The limits of u are those of u_range, except where a scenario changes them."


def _of_ties(model: LoopModel, program: Program) -> Iterator[str]:
    kind = program.format
    yield f"r and y are rounded to the nearest {'value' if kind.is_float else 'count'}."
    if kind.is_float or model.arrays:
        return
    if model.inputs[0].variable:
        yield "So are the limits of u."
    if not program.release.any_tie:
        yield "In a scenario, r takes the higher count at a tie."
    if any(has_many_ties(model, program, each) for each in model.scenarios):
        yield (
            "All ties of a scenario are rounded by one rule: up, down, to even, or to or away from "
            "zero."
        )


def assumed(name: str, model: LoopModel, program: Program) -> Iterator[str]:
    """Everything that the claims of `proved` need. `name` is the controller's."""
    kind = program.format
    yield f"The plant is linear, does not change, and is as the spec in {name}.json describes it."
    yield from (f'The block "{block.name}" acts in the loop too.' for block in model.added)
    yield from (f"{text[0].upper()}{text[1:]}." for text in model.assumptions)
    rests = ", ".join(f"r{y.at} = {y.name} = {y.rest:.10g}" for y in model.outputs)
    rests += " and " + ", ".join(f"{u.name} = {u.rest:.10g}" for u in model.inputs)
    steps = ", ".join(f"{y.step:.10g}" for y in model.outputs)
    rests += "".join(f", {x.name} = {x.rest:.10g}" for x in model.further)
    start = f"The loop starts at rest, after {name}_init, with {rests}."
    if model.claims_step:
        start += (
            f" Then {'each ' * model.arrays}r steps once, by at most {steps}, and stays there. A "
            "second step, or a start from anywhere else, is covered only where a line above says "
            "so."
        )
    yield start
    for w in (w for w in model.disturbances if not w.ends):
        yield f"{w.place}{': ' * bool(w.place)}|disturbance| <= {w.size:.10g}."
        if w.rate:
            yield f"It starts from 0, and changes by at most {w.rate:.10g} per second."
    if model.arrays:
        yield "There is no other disturbance."
    if any(w.size for w in model.disturbances) or any(x.load for x in model.scenarios):
        yield (
            "Disturbances and loads change only at the sampling instants, and are held between "
            "them. One that changes between samples can move y further."
        )
    for y in model.readings:
        steps = f" in steps of {y.lsb:.10g}" if y.lsb and kind.is_float else ""
        yield (
            f"{_label(y)}|sensor noise| <= {y.noise:.10g}. The sensor reads every "
            f"{'value' if y in model.further else 'y'} from "
            f"{y.range[0]:.10g} to {y.range[1]:.10g}{steps}, and does not fail."
        )
    yield from _of_further_inputs(model)
    for u in model.inputs if kind.is_float else ():
        how = f"to the nearest {u.lsb:.10g}" if u.lsb else "exactly"
        yield f"{_label(u)}The actuator applies u {how}."
    yield from _of_ties(model, program)
    yield from _of_curves(model)
    if not model.arrays:
        yield (
            "In a scenario, each event acts from the first sample at or after its time, and a y "
            "beyond the sensor's range reads as anything from that end to y. Overshoot and "
            "settling count from a move until the next change of r, a load or a limit."
        )
    yield (
        "Each step's u is applied in that sample, and held. The bounds are for the sampling "
        "instants."
    )
    if kind.is_float:
        yield (
            "Floats are IEEE 754, rounded to nearest, and not reordered: compile without "
            "-ffast-math, -Ofast, -funsafe-math-optimizations and -fassociative-math."
        )
