"""The whole certificate: the linear bounds, then scenarios, recovery and moving setpoints."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from ....designer.errors import UnstableError
from ....designer.models.loop_model import LoopModel
from ....designer.models.problem import Problem
from ....designer.models.scenario import extremes, is_lower
from ....designer.polynomials.rationals import binary, rational, short
from ...structure.implementation import Code, Program
from ..kernel.certificate import (
    AND,
    Certificate,
    Following,
    ScenarioClaim,
    certify_linear,
    conditions,
)
from ..kernel.error_bounds import ErrorBounds, total
from ..kernel.recovery import REASONS, Recovery, recovery
from .envelopes import Envelope, Prover

_log = logging.getLogger(__name__)
Wanted = Mapping[str, Mapping[str, float]]  # scenario → metric → value


def certify(problem: Problem | LoopModel, implementation: Code) -> Certificate:
    """Prove what can be proved, from the rounded coefficients alone.

    Args:
        problem: the plants and the sizes of the signals. It needs `signals`.
        implementation: the controller, as `implement` or a manifest gives it.
    """
    return completed(problem.model, implementation.program, certify_linear(problem, implementation))


def completed(
    model: LoopModel, program: Program, linear: Certificate, wanted: Wanted | None = None
) -> Certificate:
    """Add to the result of `certify_linear`. Envelopes are refined until they show `wanted`."""
    bounds, linear = linear.working, replace(linear, working=None)
    if bounds is None:
        return linear
    _log.info("proving recovery")
    try:
        found = replace(linear, recovery=recovery(model, program, bounds))
    except UnstableError:
        found = replace(linear, recovery=Recovery(False, REASONS["rounding"]))
    if model.arrays:
        return found
    if model.outputs[0].setpoint:
        found = replace(found, following=_following(model, program, bounds))
    prover = Prover(model, program, bounds)
    scenarios, envelopes = model.scenarios or model.steps, []
    for number, each in enumerate(scenarios, 1):
        _log.info("proving envelope %d of %d", number, len(scenarios))
        envelopes.append(prover.envelope(each, (wanted or {}).get(each.name)))
    stated = [each.widened(model) for each in envelopes]
    tight, whole = (_with_envelopes(model, program, found, each) for each in (envelopes, stated))
    return replace(whole, envelopes=tuple(envelopes), tight=tight)


def _following(model: LoopModel, program: Program, bounds: ErrorBounds) -> Following:
    rest, u = rational(model.outputs[0].rest), program.scaling.inputs[0]
    try:
        totals = bounds.following(*(rational(end) - rest for end in model.setpoints))
    except UnstableError as error:
        return Following(None, None, str(error))
    if condition := AND.join(conditions(model, program.scaling, totals)):
        return Following(None, None, condition)
    control = max(abs(u.value(u.rest) + end) for end in totals.ends[:, 1])
    return Following(short(total(totals.tracking_error)[0]), short(control))


def _claim(model: LoopModel, program: Program, envelope: Envelope) -> ScenarioClaim:
    if not (metrics := envelope.metrics):
        return ScenarioClaim(envelope.scenario.name, False)
    limits, figures = envelope.scenario.requirements, envelope.figures
    # With a float, the actuator rounds u after the clamp.
    slack = (model.inputs[0].lsb or 0.0) / 2 * program.format.is_float
    low, high = figures["u_min"] - slack, figures["u_max"] + slack

    def stated(name: str, value: float, up: bool = True) -> float:
        rounded = value if float(f"{value:.7g}") == value else short(binary(value), up)
        limit = limits.get(name, math.nan)  # Rounding must not cross a requirement that is met.
        return limit if min(value, rounded) <= limit <= max(value, rounded) else rounded

    settling = float(f"{metrics.settling_time:.13g}")
    return ScenarioClaim(
        envelope.scenario.name,
        envelope.proved,
        stated("y_min", metrics.y_min, up=False),
        stated("y_max", metrics.y_max),
        stated("overshoot", metrics.overshoot),
        settling if math.isfinite(settling) else None,
        stated("", low, up=False),
        stated("", high),
        {
            x.name: [
                stated(key, metrics.sensors[key], not is_lower(key))
                for key in extremes({x.name: x.range})
            ]
            for x in model.sensors
        },
    )


def _with_envelopes(
    model: LoopModel, program: Program, found: Certificate, envelopes: Sequence[Envelope]
) -> Certificate:
    claims = tuple(_claim(model, program, each) for each in envelopes)
    decide = model.scenarios and (program.release.scenarios_decide or not model.claims_step)
    unproved = tuple(x.name for x in claims if decide and not x.proved)
    found = replace(found, scenarios=claims, unproved=unproved)
    if model.claims_step:
        return found
    own = replace(found, for_step=found, condition=found.about_unproved, largest_step=None)
    if not all(each.metrics for each in envelopes):
        return replace(own, bounds={}, budget={})
    bounds = {
        name: short(binary(max(each.figures[name] for each in envelopes)))
        for name in ("tracking_error", "steady_error")
    }
    bounds["control"] = max(abs(end or 0.0) for x in claims for end in (x.u_min, x.u_max))
    return replace(own, bounds=bounds, budget={})
