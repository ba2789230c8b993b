"""What gives way when not everything can be met, and the notes that tell the user so.

The user's limits never do. A default gives way to them, and to the scenarios if those are then
met. Otherwise the defaults stay, and the design comes as near the scenarios as they allow.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from ..analysis.loop import Loop
from ..models.limits import NO_LIMITS
from ..saturation.large_moves import persistent_error
from .exact_check import evaluate_exactly
from .order_search import OrderSearch, SearchResult
from .requirements import BALL, BALL_CEILING, Requirements, default_limits, holding_gain
from .scenario_limits import AFTER_MOVES, AT_REST, USED, Demand, undisturbed

_ROOM, _NOISE_ROOM = 1.1, 1.5  # a missed default becomes this multiple of the value reached
_NOISIEST = 10.0  # times the default noise gain; noise then moves u by half of its range
_NEARLY = 1.06  # a demand that is missed by less still leaves the proof some of its room
_REFUSED = 0.05  # a feedback that misses the limits by more is asked nothing for the scenarios
_BEYOND_HELP = 0.3  # a miss of the limits that the room in the defaults will not mend
_WIDER = 1.01  # such a demand is widened to this multiple of the value reached
SCENARIOS_MISSED = "no controller was found that meets the scenarios"  # begins that note


class GivenUp(NamedTuple):
    """The feedback misses the scenarios' demands; `error` is its largest `persistent_error`."""

    error: float
    room: float  # the least that a scenario leaves for it


def for_scenarios(search: OrderSearch, found: SearchResult) -> SearchResult:
    """A result that meets the scenarios at the cost of the defaults; `found` if there is none.

    A narrow miss counts too, and the demands are then widened to match.
    """
    evaluation = found.evaluation
    if found.requirements.gave_up or evaluation.missed_limits or not evaluation.missed_demands:
        return found
    # The error falls at most about in proportion as the gain rises.
    if any(m.name == AT_REST and m.value > _NOISIEST for m in evaluation.missed_demands):
        return found
    if not (other := search.insisting(found)) or other.evaluation.missed_limits:
        return found
    noisy = (m for m in other.evaluation.missed_defaults if "noise_gain" in m.name)
    missed = {m.name: m.value for m in other.evaluation.missed_demands}
    if any(m.value > _NOISIEST * m.limit for m in noisy):
        return found
    if not missed:
        return other
    if max(missed.values()) > _NEARLY:
        return found
    widening = {name: _WIDER * value for name, value in missed.items()}
    requirements = replace(other.requirements, widening={**other.requirements.widening, **widening})
    evaluation = evaluate_exactly(requirements, other.controller, search.joint)
    return replace(other, evaluation=evaluation, requirements=requirements)


def given_up(feedback: SearchResult) -> GivenUp | None:
    """None if the feedback meets what the scenarios demand of it."""
    if AT_REST not in (m.name for m in feedback.evaluation.missed_demands):
        return None
    requirements = feedback.requirements
    loops = (Loop(plant, feedback.controller) for plant in requirements.plants)
    error = float(max(persistent_error(requirements.problem.model, loop) for loop in loops))
    return GivenUp(error, float(min(x.room for x in requirements.demands[AT_REST])))


def asking(
    feedback: SearchResult, wanted: Mapping[str, Sequence[Demand]], lost: GivenUp | None
) -> SearchResult:
    """The feedback with the demands that are still worth asking of its setpoint response."""
    if feedback.evaluation.rank.limits > _REFUSED:
        wanted = {}
    elif lost:
        wanted = {x: undisturbed(wanted[x], lost.error) for x in wanted if x == AFTER_MOVES}
    kept = [m for m in feedback.evaluation.measurements if m.name in wanted or m.name not in USED]
    return replace(
        feedback,
        evaluation=replace(feedback.evaluation, measurements=kept),
        requirements=replace(feedback.requirements, demands=wanted, gave_up=bool(lost)),
    )


def with_room_to_integrate(requirements: Requirements) -> Requirements:
    """Raise a default noise gain that no controller with an integrator can meet."""
    least, defaults = holding_gain(requirements.plants), requirements.defaults
    if requirements.problem.sensors or defaults.get("noise_gain", least) >= least:
        return requirements
    return replace(requirements, defaults={**defaults, "noise_gain": _NOISE_ROOM * least})


def with_defaults_relaxed(search: OrderSearch, found: SearchResult) -> SearchResult:
    """Loosen each missed default beyond the value reached, and optimise again with that room."""
    defaults = dict(found.requirements.defaults)
    for missed in found.evaluation.missed_defaults:
        room = _NOISE_ROOM if "noise_gain" in missed.name else _ROOM
        defaults[missed.name] = missed.value * room
    if defaults.get(BALL, 0) > BALL_CEILING:
        del defaults[BALL]  # BALL_CEILING then applies as a hard limit.
    relaxed = replace(found.requirements, defaults=defaults)
    if found.evaluation.rank.limits > _BEYOND_HELP:
        return replace(found, requirements=relaxed)
    return replace(search, requirements=relaxed).resumed(found) or found


def default_notes(requirements: Requirements) -> Iterator[str]:
    """Say of each default that was raised by how much, and why."""
    problem = requirements.problem
    if requirements.insists:
        why = "to meet the scenarios"
    elif problem.limits == NO_LIMITS:
        why = "since no controller was found within it"
    else:
        why = "since no controller was found within it and the limits"
    for name, wanted in default_limits(problem).items():
        if (used := requirements.defaults.get(name, BALL_CEILING)) != wanted:
            raised = f"was raised {round(used / wanted, 1):g} times, to {used:.3g}"
            least = holding_gain(requirements.plants)
            held = name == "noise_gain" and math.isclose(used, _NOISE_ROOM * least)
            cause = f"since holding y takes {least:.3g} of u for each unit of y" if held else why
            yield f"the default {name} of {wanted:.3g} {raised}, {cause}"


def scenario_notes(found: SearchResult, lost: GivenUp | None) -> list[str]:
    """Say that the design does not meet the scenarios, and why, if so."""
    if lost and lost.error > USED[AT_REST] * lost.room:
        cause = (
            f"at worst, disturbance and noise alone move y by {lost.error:.3g}, and a scenario "
            f"leaves room for {lost.room:.3g}"
        )
        cause += ", of which the proof needs a part" * (lost.error <= lost.room)
        advice = "state a smaller disturbance or its disturbance_rate, or loosen the scenario"
    elif lost:
        cause, advice = "a load moves y too far", "loosen y_min and y_max"
    elif found.evaluation.missed_demands:
        cause = "y overshoots or settles late even where the actuator does not saturate"
        advice = "loosen the scenario or the limits"
    else:
        return []
    return [
        f"{SCENARIOS_MISSED} within the limits, so this one only comes near them: {cause}; {advice}"
    ]
