"""Measure a controller from its exact polynomials. The search's estimates are never reported."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..analysis.limit_measurement import Measurement, measure, sampled_loops, worst_of
from ..analysis.loop import Loop
from ..models.controller import Controller
from ..models.problem import Problem
from ..polynomials.poly import Poly
from . import scenario_limits
from .constraints import TIME_SCALE
from .requirements import BALL, BALL_CEILING, ON_REFERENCE, Requirements
from .scenario_limits import AFTER_MOVES, USED, Demand

_IN_TIME = (ON_REFERENCE - {AFTER_MOVES}) | {"rejection_time", "steady_error"}
_MOST_SHORTFALL = 10.0  # keeps ranks comparable where a value is infinite
_ALIKE = 0.01  # violations of the defaults are compared in steps of this size
_CLOSE = 0.8, 1.1  # a demand that uses this much at the ends of the ranges is tried between them
# The proof's bounds are about this much above the estimates here, with and without ranges.
_SLACK_OVER_RANGES, _SLACK, _LESS_ON_PEAK = 1.03, 1.01, 0.009


class Standing(NamedTuple):
    """A sort key. A default gives way to the scenarios only if they are then met."""

    limits: float  # the violation of the user's limits
    misses_scenarios: bool
    defaults: float  # the violation of the defaults
    scenarios: float  # the violation of the scenarios' demands
    objective: float

    @property
    def misses(self) -> tuple[float, ...]:
        """The key without the objective."""
        return self[:-1]


@dataclass(frozen=True)
class Evaluation:
    """A controller with its objective and the worst-case value of each limit."""

    controller: Controller
    objective: float
    measurements: list[Measurement]
    defaults: frozenset[str]  # the names of the limits that the user did not set

    def missed(self) -> list[Measurement]:
        return [m for m in self.measurements if not m.met]

    @property
    def missed_limits(self) -> list[Measurement]:
        """The user's own limits that are not met."""
        return [m for m in self.missed() if m.name not in self.defaults and m.name not in USED]

    @property
    def missed_defaults(self) -> list[Measurement]:
        return [m for m in self.missed() if m.name in self.defaults]

    @property
    def missed_demands(self) -> list[Measurement]:
        """The demands of the scenarios that are not met."""
        return [m for m in self.missed() if m.name in USED]

    @property
    def rank(self) -> Standing:
        kinds = self.missed_limits, self.missed_defaults
        limits, defaults = (sum(map(shortfall, missed)) for missed in kinds)
        if defaults > _ALIKE:  # Many controllers tie where a default is out of reach.
            defaults = round(defaults / _ALIKE) * _ALIKE
        demands = sum(math.log(m.value) for m in self.missed_demands)
        return Standing(limits, demands > 0, defaults, demands, self.objective)


def shortfall(measurement: Measurement) -> float:
    """The violation as a fraction of the limit; negative if there is room."""
    least = TIME_SCALE if measurement.name == "overshoot" else 0.0
    return min(measurement.excess / max(measurement.limit, least), _MOST_SHORTFALL)


def _ball_and_errors(requirements: Requirements, loop: Loop) -> Iterator[Measurement]:
    """Estimate the small-gain and error bounds that the proof will give after quantisation."""
    problem, limits = requirements.problem, requirements.limits
    uncertainty, signals = problem.uncertainty, problem.signals
    plant, R, T = loop.plant, loop.controller.R, loop.controller.T

    def gain(n: Poly) -> float:
        return float(loop.inverse.impulse(n).l1)

    small_gain = to_y = 0.0
    if uncertainty.has_ball:
        to_y = gain(R)
        small_gain = uncertainty.num_l1 * gain(T) + uncertainty.den_l1 * to_y
        yield Measurement(BALL, small_gain, requirements.defaults.get(BALL, BALL_CEILING))
    if signals is None or (limits.steady_error is None and limits.tracking_error is None):
        return
    sensor, w = (signals.y_lsb or 0) / 2, signals.disturbance
    y = w * gain(plant.c * R) + (signals.noise + sensor) * gain(plant.b * T) + sensor
    y += (signals.u_lsb or 0) * 0.5 * gain(plant.b * R)
    for other, own in zip(problem.sensors, loop.controller.further, strict=False):
        y += (other.noise + (other.lsb or 0) / 2) * gain(plant.b * own)
    u = w * gain(plant.c * T) + (signals.noise + sensor) * gain(plant.a * T) + w
    slack = _SLACK_OVER_RANGES if uncertainty.gain or uncertainty.delay else _SLACK
    for name, step in (("steady_error", 0.0), ("tracking_error", signals.step + sensor)):
        if (limit := getattr(limits, name)) is not None:
            peak = step * float(loop.error.peak)
            changed = uncertainty.num_l1 * (u + step * float(loop.effort.peak))
            changed += uncertainty.den_l1 * (y + step * float(1 - loop.error.lowest))
            changed *= to_y / (1 - small_gain) if small_gain < 1 else math.inf
            final = abs(float(loop.error.final)) * signals.step
            bound = slack * (y + changed) + max(peak * (slack - _LESS_ON_PEAK), final)
            yield Measurement(name, bound, limit)


def _most_used(
    problem: Problem, name: str, wanted: Sequence[Demand], loops: Sequence[Loop]
) -> Measurement:
    """The largest fraction of its room that any of these demands uses in any of the loops."""
    fractions = ((scenario_limits.used(problem, name, wanted, x), x.plant) for x in loops)
    value, plant = max(fractions, key=lambda pair: pair[0])
    return Measurement(name, value, 1.0, plant=plant)


def evaluate_exactly(
    requirements: Requirements, controller: Controller, with_reference: bool
) -> Evaluation:
    """Return the objective and the worst value of each limit across the uncertainty.

    If `with_reference` is true, include the limits on the setpoint response. Raises `UnstableError`
    unless the loop is proved stable across the ranges.
    """
    problem, limits = requirements.problem, requirements.limits
    left_out = set() if with_reference else ON_REFERENCE
    demands = {name: x for name, x in requirements.widened_demands.items() if name not in left_out}
    if not with_reference:
        limits = replace(limits, overshoot=None, settling_time=None, control_peak=None)
    # Limits in frequency are bounded over the ranges, and need no plants between the corners.
    in_time = any(getattr(limits, name) is not None for name in _IN_TIME)
    many = in_time or AFTER_MOVES in demands or problem.uncertainty.has_ball or not limits.all_bands
    loops = sampled_loops(problem.plant, problem.uncertainty, controller, bool(many))
    found = measure(loops, limits, problem.step, problem.uncertainty)
    found += worst_of(
        [replace(m, plant=loop.plant) for m in _ball_and_errors(requirements, loop)]
        for loop in loops
    )
    for name, wanted in demands.items():
        used = _most_used(problem, name, wanted, loops)
        if not many and _CLOSE[0] < used.value < _CLOSE[1]:
            between = sampled_loops(problem.plant, problem.uncertainty, controller)
            used = _most_used(problem, name, wanted, between)
        found.append(used)
    worst = [m for m in found if m.name not in left_out]
    nominal = loops[0]
    if requirements.objective == "peak-error" and with_reference:
        objective = nominal.error.peak
    else:
        objective = (nominal.load if requirements.objective == "load" else nominal.disturbance).l1
    return Evaluation(controller, float(objective), worst, frozenset(requirements.defaults))
