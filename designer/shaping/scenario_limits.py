"""The scenarios' requirements as limits on the linear loop, with room for disturbance and noise.

The limits hold while nothing saturates. What saturation adds is left to the anti-windup.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..analysis.loop import Loop
from ..models.limits import first_sample
from ..models.problem import Problem
from ..models.scenario import Scenario
from ..saturation.large_moves import persistent_error, sensor_errors
from . import constraints
from .constraints import Metrics
from .linearisation import Metric
from .responses import Candidate

AT_REST, AFTER_MOVES = "scenarios at rest", "scenarios after moves"
USED = {AT_REST: 0.85, AFTER_MOVES: 0.92}  # of the room; the proof needs the remainder
_OF_SENSOR = 0.85  # of a further sensor's room; the rest is for disturbance and noise
_OF_ROOM_ALONE = 0.5  # for a move that is judged without them; the rest is for those that do occur


class Demand(NamedTuple):
    """From sample `start` on, `size` times a step response, plus `persistent_error`, ≤ `room`."""

    response: str  # "error", "load" or "sensor#j"
    size: float
    room: float
    start: int = 0
    disturbed: bool = True  # whether `persistent_error` counts
    slope: float = 0.0  # of a ramp, per sample; it adds this times the ℓ1 norm of the step's error

    def implies(self, other: Demand) -> bool:
        """Whether any loop that meets this demand meets `other` too."""
        alike = self.response == other.response and self.size * other.size > 0
        tighter = self.room <= other.room and self.start <= other.start
        return alike and tighter and self.room * abs(other.size) <= other.room * abs(self.size)


def _of_scenario(problem: Problem, scenario: Scenario, hurry: float) -> Iterator[Demand]:
    (y,), h = problem.model.outputs, problem.plant.sample_time
    profile = y.setpoint if y.setpoint and y.setpoint.rate else None
    r, load = scenario.inputs(y.rest, h)
    ends = [(x, side) for x, side in ((scenario.y_max, 1), (scenario.y_min, -1)) if x is not None]
    for _, _, target, size in scenario.moves(y.rest, h):
        # A shaped move overshoots less than a step, by an amount that only a run can tell.
        rooms = [side * (x - target) for x, side in ends if side * size > 0]
        rooms += [] if scenario.overshoot is None else [scenario.overshoot * abs(size)]
        yield from (Demand("error", 0.0 if profile else -abs(size), room) for room in rooms)
        if scenario.settling_time is not None:
            due = first_sample(scenario.settling_time * hurry, h)
            if profile:
                due = max(due - len(profile.shaped(np.array([size]), h, y.span, due)), due // 4)
            room = scenario.settling_band * abs(size)
            yield from (Demand("error", side * size, room, due) for side in (1, -1))
        names = [sensor.name for sensor in problem.sensors]
        for name, *limits in scenario.sensors if not profile else ():
            j, rest = names.index(name) + 1, problem.sensors[names.index(name)].rest
            for x, side in zip(limits, (-1, 1), strict=True):
                room = _OF_SENSOR * side * (x - rest)
                yield Demand(f"sensor#{j}", side * size, room, disturbed=False)
    # A load that changes at every sample is no step, so only a run can judge it.
    changes = np.diff(load, prepend=0.0) * bool(scenario.load)
    for window in scenario.within:
        part, band = window.samples(h), window.band
        ramps = (
            np.diff(r, prepend=r[0])[part] for x in scenario.curves if x.is_ramp and not profile
        )
        yield Demand("error", 0.0, band, slope=float(np.abs(next(ramps, [])).max(initial=0.0)))
        for start, end, _, size in scenario.moves(y.rest, h) if not profile else ():
            if start < part.start < (end or math.inf):
                due = first_sample((part.start - start) * h * hurry, h)
                yield from (Demand("error", side * size, band, due) for side in (1, -1))
        for t in np.flatnonzero(changes[: part.stop]).tolist():
            since = max(part.start - t, 0)
            yield from (Demand("load", side * changes[t], band, since) for side in (1, -1))
    for t in [*np.flatnonzero(changes), len(r) - 1]:
        yield from (Demand("load", side * changes[t], side * (x - r[t])) for x, side in ends)


def demands(problem: Problem, hurry: float) -> dict[str, list[Demand]]:
    """Turn the scenarios into demands on the feedback (AT_REST) and on the setpoint response.

    Each settling time is cut to the fraction `hurry`, which leaves the rest for saturation.
    """
    scenarios = problem.model.scenarios if problem.scenarios else ()
    every = {x for each in scenarios for x in _of_scenario(problem, each, hurry) if x.room > 0}
    every -= {x for x in every for other in every if other != x and other.implies(x)}
    moves = sorted(x for x in every if x.response != "load" and (x.size or x.slope))
    rest = sorted(x for x in every if x.response == "load" and x.size)
    rooms = [x.room for x in every if x.disturbed]
    if rooms and problem.signals and (problem.signals.disturbance or problem.signals.noise):
        rest.append(Demand("load", 0.0, min(rooms)))
    return {name: each for name, each in ((AT_REST, rest), (AFTER_MOVES, moves)) if each}


def undisturbed(wanted: Sequence[Demand], error: float) -> list[Demand]:
    """Where a `persistent_error` of `error` leaves a move no room, demand it of the move alone."""
    return [
        x._replace(room=_OF_ROOM_ALONE * x.room, disturbed=False)
        if x.disturbed and error > USED[AT_REST] * x.room
        else x
        for x in wanted
    ]


def metrics(problem: Problem, name: str, wanted: Sequence[Demand]) -> Metrics:
    """The fraction of its room that each demand uses, less 1, on every plant."""
    w = problem.model.disturbances[0]

    def found(candidate: Candidate) -> Iterator[Metric]:
        weights = {"disturbance": w.size}
        if w.rate and candidate.grid.space.structure.integrators:
            slow = {"load": w.rate * problem.plant.sample_time}
            plain, slowed = (x * candidate.norm(key, 0) for key, x in (weights | slow).items())
            weights = weights if plain < slowed else slow
        weights |= {f"noise#{j}": x for j, x in enumerate(sensor_errors(problem.model))}
        for response, size, room, start, disturbed, slope in wanted:
            own = (weights if disturbed else {}) | ({"error": slope} if slope else {})
            yield from constraints.within(own, room * USED[name], response, size, start)(candidate)

    return found


def used(problem: Problem, name: str, wanted: Sequence[Demand], loop: Loop) -> float:
    """The largest fraction of its room that any demand uses in one loop."""
    margin, fractions = persistent_error(problem.model, loop), []
    for response, size, room, start, disturbed, slope in wanted:
        step, sensor = loop.error if response == "error" else loop.load, response.partition("#")[2]
        if sensor:
            step = loop.inverse.step(loop.plant.numerators[int(sensor)] * loop.controller.S)
        later = step.after(start)
        peak = size * float(later.highest if size > 0 else later.lowest)
        if slope:
            peak += math.inf if step.final else slope * float(step.l1)
        fractions.append((peak + margin * disturbed) / (room * USED[name]))
    return float(max(fractions))
