"""The whole certificate: the linear bounds, then scenarios, recovery and moving setpoints."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import reduce

from ....designer.errors import UnstableError
from ....designer.models.loop_model import LoopModel
from ....designer.models.scenario import Scenario, extremes, is_lower, within_name
from ....designer.polynomials.rationals import binary, rational, short
from ...structure.implementation import Program
from ...structure.releases import REASONS
from .certificate import Certificate, Following, ScenarioClaim, conditions, in_words
from .envelopes.clamped_loop import LoopTubes
from .envelopes.envelope import REFUSALS, Attempt, Envelope, ScenarioProof
from .envelopes.known_inputs import roundings
from .error_bounds import ErrorBounds, total
from .recovery import Recovery, recovery

_log = logging.getLogger(__name__)
# Makes attempts on a scenario, and returns those to use. It may raise one of `REFUSALS`.
Plan = Callable[[ScenarioProof], Iterable[Attempt]]


def complete(linear: Certificate, plan: Plan, risk: Callable[[], str]) -> Certificate:
    """Add to the result of `small_signal`. `risk` is as for `recovery`."""
    bounds, linear = linear.working, replace(linear, working=None)
    if bounds is None:
        return linear
    model, program = bounds.model, bounds.program
    _log.info("proving recovery")
    try:
        found = replace(linear, recovery=recovery(bounds, risk))
    except UnstableError:
        found = replace(linear, recovery=Recovery(False, REASONS["rounding"]))
    if model.arrays:
        return found
    if model.outputs[0].setpoint:
        found = replace(found, following=_following(bounds))
    scenarios, envelopes = model.scenarios or model.steps, []
    for number, each in enumerate(scenarios, 1):
        _log.info("proving envelope %d of %d", number, len(scenarios))
        envelopes.append(envelope_by(bounds, each, plan))
    stated = [each.widened(model) for each in envelopes]
    tight, whole = (_with_envelopes(model, program, found, each) for each in (envelopes, stated))
    return replace(whole, envelopes=tuple(envelopes), tight=tight)


def envelope_by(bounds: ErrorBounds, scenario: Scenario, plan: Plan) -> Envelope:
    """The envelope of one scenario that the attempts of `plan` prove."""
    found = []
    try:
        for rounded in roundings(bounds.model, bounds.program, scenario):
            proof = ScenarioProof(bounds, scenario, rounded)
            if not (tubes := proof.tubes(plan(proof))):
                return Envelope(scenario, "the attempts do not cover every plant")
            if key := proof.misread(tubes):
                return Envelope(scenario, in_words(bounds.model, [key]))
            found.append(tubes)
    except REFUSALS as error:
        return Envelope(scenario, str(error))
    return proof.measured(reduce(LoopTubes.hull, found))


def _following(bounds: ErrorBounds) -> Following:
    model, u = bounds.model, bounds.program.scaling.inputs[0]
    try:
        totals = bounds.following(
            *(rational(x) - rational(model.outputs[0].rest) for x in model.setpoints)
        )
    except UnstableError as error:
        return Following(None, None, str(error))
    if keys := conditions(bounds, totals):
        return Following(None, None, in_words(model, keys))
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
        [stated(x, figures[x]) for x in map(within_name, range(len(envelope.scenario.within)))],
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
    own = replace(
        found, for_step=found, condition=found.about_unproved, conditions=(), largest_step=None
    )
    if not all(each.metrics for each in envelopes):
        return replace(own, bounds={}, budget={})
    bounds = {
        name: short(binary(max(each.figures[name] for each in envelopes)))
        for name in ("tracking_error", "steady_error")
    }
    bounds["control"] = max(abs(end or 0.0) for x in claims for end in (x.u_min, x.u_max))
    return replace(own, bounds=bounds, budget={})
