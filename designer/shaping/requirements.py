"""The user's limits and the defaults, turned into objectives and constraints for the search."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..analysis.frequency_response import evaluate
from ..analysis.limit_measurement import LEAST_OVERSHOOT
from ..analysis.loop import Loop
from ..models.controller import Controller
from ..models.limits import NO_LIMITS, OVERSHOOT, Band, Limits, first_sample
from ..models.problem import Problem
from ..models.setpoint import Setpoint
from ..models.signals import Output
from ..models.structure import Structure
from ..plants.plant import Plant
from ..plants.uncertainty import nearby_delays
from ..polynomials.response import MAX_TERMS
from ..saturation.large_moves import compensation, sensor_errors
from . import constraints, scenario_limits
from .constraints import Criterion, Metrics
from .scenario_limits import AFTER_MOVES, Demand
from .trust_region import FEASIBLE, Goal

OBJECTIVES = {"load": "load", "persistent": "disturbance", "peak-error": "peak"}
BALL = "l1_small_gain"  # num_l1·‖T/k‖₁ + den_l1·‖R/k‖₁; the loop is robustly stable below 1
BALL_CEILING = 0.96  # leaves room below 1 for the proof's conservatism
ON_REFERENCE = {"overshoot", "settling_time", "control_peak", "tracking_error", AFTER_MOVES}

# The defaults.
_SENSITIVITY = 1.6  # gives a gain margin of 2.6 and a phase margin of 36°
_NOISE_GAIN = 20  # noise may use 1/20 of u's range; without signals, 20 over the plant's gain
_BALL = 0.8
_USUAL_NOISE, _LEAST_NOISE = 1e-3, 1e-5  # of y's range: if nothing is stated; however fine a count

# Penalty weights. From 12 up, they exceed the usual Lagrange multiplier of a constraint.
_WEIGHT, HARD_WEIGHT = 12.0, 300.0  # of any limit; of the user's, once not all can be met
_SOFT = {"sensitivity": 40.0, BALL: 40.0, "control_peak": 20.0}  # of the defaults then
DEMANDED_WEIGHT = 150.0  # of the scenarios' demands then, if the search insists on them
_WISHED = 3.0  # of the scenarios' demands until it does; they yield to every limit and default
_YIELDING = 13.0  # of the limit that is to give way first
_SAFEGUARD = 3.0  # of the constraints that only keep the search away from fragile loops

_INSIDE = 5e-4  # room for the gaps between frequencies, and for rounding the coefficients
_INSIDE_BAND = 0.99  # of a band in time; a response that grazes it would settle much later
_OF_RANGE = 0.93  # of u's range; leaves room for rounding
_OF_SENSOR = 0.8  # of a further sensor's range, for the setpoint step
_ABOVE_HOLDING = 1.1  # the least default control peak, over the u that holds the step
_PROOF_SLACK = 1.03  # the proof's conservatism over many plants


def default_limits(problem: Problem) -> dict[str, float]:
    """Default values for limits that the user did not set. They are relaxed if out of reach."""
    limits, signals, found = problem.limits, problem.signals, {}
    if limits.sensitivity is None:
        found["sensitivity"] = _SENSITIVITY
    if limits.noise_gain is None and signals:
        found["noise_gain"] = default_noise_gain(problem, signals.y)
    elif limits.noise_gain is None:
        found["noise_gain"] = _NOISE_GAIN / _typical_gain(problem.plant)
    for band in _sensor_bands(problem, {}):
        found[band.name] = band.max
    if problem.uncertainty.has_ball:
        found[BALL] = _BALL
    return found


def default_noise_gain(problem: Problem, y: Output) -> float:
    """The noise gain at which a sensor's noise uses a small part of the actuator's range."""
    (u,), noise = problem.model.inputs, _assumed_noise(y, y.name not in problem.unstated)
    if u.rate and problem.scenarios:  # It must not keep u at its rate limit.
        return min(u.span / _NOISE_GAIN / noise, u.rate * problem.plant.sample_time / 6 / noise)
    return u.span / _NOISE_GAIN / noise


def _assumed_noise(y: Output, stated: bool) -> float:
    """The sensor's noise and half its resolution; a usual value if the spec states neither."""
    rounding = (y.lsb or 0) / 2
    if y.noise:
        return y.noise + rounding
    if not (y.lsb and stated):
        return _USUAL_NOISE * y.span + rounding
    return max(rounding, _LEAST_NOISE * y.span)


def _sensor_bands(problem: Problem, defaults: Mapping[str, float]) -> Iterator[Band]:
    """The noise gains of the further sensors for which the user has set none."""
    given = {band.sensor[1] for band in problem.limits.bands}
    for i, sensor in enumerate(problem.sensors):
        if sensor.name not in given:
            band = Band.of_sensor(i, sensor.name, default_noise_gain(problem, sensor))
            yield replace(band, max=defaults.get(band.name, band.max))


def holding_gain(plants: Sequence[Plant]) -> float:
    """The u that holds a unit of y on the weakest plant: the least noise gain of an integrator."""
    return max(abs(float(x.a(1) / x.b(1))) if x.b(1) else 0.0 for x in plants)


def _typical_gain(plant: Plant) -> float:
    """The static gain; without one, the gain at a frequency that the sampling resolves well."""
    if plant.a(1) and plant.b(1) and (np.abs(plant.a.poles()) < 1).all():
        return abs(float(plant.b(1) / plant.a(1)))
    omega = np.array([0.04, 0.05, 0.06])
    return float(np.median(np.abs(evaluate(plant.b, omega) / evaluate(plant.a, omega))))


@dataclass(frozen=True)
class Requirements:
    """The problem and default limits, with the corrections that the search has made to them."""

    problem: Problem
    objective: str
    defaults: Mapping[str, float]
    extra_plants: tuple[Plant, ...] = ()  # found to be worse than the corners of the ranges
    # Plants that missed the delay margin, each with the fraction of a sample that was added to it.
    delayed_plants: tuple[tuple[Plant, float], ...] = ()
    tightening: Mapping[str, float] = field(default_factory=dict)  # limit → extra margin
    priorities: Mapping[str, float] = field(default_factory=dict)  # limit → penalty weight
    demands: Mapping[str, Sequence[Demand]] = field(default_factory=dict)  # of the scenarios
    widening: Mapping[str, float] = field(default_factory=dict)  # demand → factor on its room
    insists: bool = False  # whether the demands come before the defaults
    gave_up: bool = False  # whether the feedback misses the demands, which are then only approached
    # Where a move saturates anyway: from 0, which keeps u near its range, to 1, as fast as it can.
    boldness: float = 1.0

    @cached_property
    def limits(self) -> Limits:
        given, defaults = self.problem.limits, self.defaults
        return replace(
            given,
            sensitivity=defaults.get("sensitivity", given.sensitivity),
            noise_gain=defaults.get("noise_gain", given.noise_gain),
            control_peak=defaults.get("control_peak", given.control_peak),
            bands=(*given.bands, *_sensor_bands(self.problem, defaults)),
        )

    @cached_property
    def _centres(self) -> list[Plant]:
        uncertainty = replace(self.problem.uncertainty, gain=0.0)
        return uncertainty.members(self.problem.plant, delays=3)

    @cached_property
    def plants(self) -> list[Plant]:
        """Each plant at the middle of the gain range, then at its ends, then the extra ones."""
        gains = self.problem.uncertainty.gains() if self.problem.uncertainty.gain else []
        ends = [plant.with_gain(gain) for plant in self._centres for gain in gains]
        return [*self._centres, *ends, *self.extra_plants]

    @cached_property
    def widened_demands(self) -> dict[str, list[Demand]]:
        return {
            name: [x._replace(room=x.room * self.widening.get(name, 1.0)) for x in wanted]
            for name, wanted in self.demands.items()
        }

    @property
    def asks_of_reference(self) -> bool:
        """Whether any limit concerns the setpoint response."""
        given = (getattr(self.limits, name, None) for name in ON_REFERENCE)
        return AFTER_MOVES in self.demands or any(limit is not None for limit in given)

    def within_actuator(self, controller: Controller) -> Requirements:
        """Add a default `control_peak`, or a prefilter could meet the limits with a huge u."""
        if self.problem.signals is None or self.problem.limits.control_peak is not None:
            return self
        peak = self._available(Loop(self.problem.plant, controller))
        return replace(self, defaults={**self.defaults, "control_peak": peak})

    def prioritised(self, yielding: str = "") -> Requirements:
        """A copy that puts the user's limits first, the defaults next, and `yielding` last."""
        names = (criterion.name for criterion in self._limits(with_reference=True))
        weights = {x: _SOFT.get(x, _YIELDING) if x in self.defaults else HARD_WEIGHT for x in names}
        weights |= dict.fromkeys(self.demands, DEMANDED_WEIGHT)
        return replace(self, priorities=weights | ({yielding: _YIELDING} if yielding else {}))

    def goal(self, structure: Structure, stable_controller: bool, with_reference: bool) -> Goal:
        """The goal for the feedback. `with_reference` adds the limits on the setpoint response."""
        objectives = [Criterion("objective", constraints.objective(OBJECTIVES[self.objective]))]
        if self.objective == "peak-error":
            # The first sample of the error is always 1, so many controllers tie.
            objectives.append(Criterion("tie", constraints.objective("disturbance"), 0.01))
            objectives = objectives if with_reference else [replace(objectives[1], weight=1.0)]
        if structure.model.degree > 1:
            # A step barely excites the model's other modes, so they need their own term to decay.
            objectives.append(Criterion("modes", constraints.objective("modes"), 0.1))
        limits = list(self._limits(with_reference))
        for of in ["k", "F"] if stable_controller else ["k"]:
            limits.append(Criterion("decay", constraints.decay(of), _SAFEGUARD))
        if others := nearby_delays(self.problem.plant):
            limits.append(Criterion("dead time", constraints.dead_time_guard(others), _SAFEGUARD))
        noise_gain = self.limits.noise_gain or math.inf
        further = sorted((x for x in self.limits.bands if x.sensor[0]), key=lambda x: x.sensor)
        effort = (self.limits.control_peak or math.inf) / (self.problem.step or 1.0)
        gains, effort = (noise_gain, *(band.max for band in further)), min(effort, noise_gain)
        return Goal(tuple(objectives), tuple(limits), stable_controller, gains, effort)

    def prefilter_goal(self, loop: Loop) -> tuple[Goal, float]:
        """The goal for optimising S alone, and the control peak that it allows."""
        step, signals = self.problem.step or 1.0, self.problem.signals
        weights = dict.fromkeys(self.defaults, _WEIGHT) | dict.fromkeys(
            self.demands, DEMANDED_WEIGHT
        )
        limits = [
            replace(criterion, weight=weights.get(criterion.name, HARD_WEIGHT), yields=False)
            for criterion in self._limits(with_reference=True)
            if criterion.name in ON_REFERENCE
        ]
        peak = self.limits.control_peak
        if peak is None:
            peak = self._available(loop)
            inside = constraints.envelope("effort", peak / step)
            limits.append(Criterion("actuator", inside, _WEIGHT))
        if self.problem.limits == NO_LIMITS:
            modest = constraints.envelope("error", OVERSHOOT, sides=[-1])
            limits.append(Criterion("modest", modest, _WEIGHT / 4))
        if signals and signals.u_rate and not (self.boldness and self.saturates(loop)):
            rate = signals.u_rate * loop.plant.sample_time / step
            # Leave the other half to noise and disturbances, if there are any.
            rate *= 0.5 if signals.noise or signals.disturbance else 0.95
            limits.append(Criterion("rate", constraints.envelope("effort change", rate), _WEIGHT))
        for j, sensor in enumerate(self.problem.sensors, start=1):  # It must stay in its range.
            room = min(abs(end - sensor.rest) for end in sensor.range) or sensor.span
            inside = constraints.envelope(f"sensor#{j}", _OF_SENSOR * room / step)
            limits += [Criterion("sensor", inside, _WEIGHT)] * (not self.problem.setpoint)
        objectives = [Criterion("tracking", constraints.objective("error"))]
        if self.objective == "peak-error":
            objectives.append(Criterion("objective", constraints.objective("peak"), 30.0))
        goal = Goal(tuple(objectives), tuple(limits), prefilter_only=True, effort=peak / step)
        return goal, peak

    def _steady(self) -> float:
        """How far u must move to hold y after the setpoint step."""
        plant, step = self.problem.plant, self.problem.step or 1.0
        return abs(float(plant.a(1) / plant.b(1))) * step if plant.b(1) else 0.0

    def _free(self, loop: Loop) -> float:
        """How far the step may move u, if the loop is to be proved free of saturation."""
        signals, controller, used = self.problem.signals, loop.controller, 0.0
        assert signals is not None
        for member in self.plants:
            other = Loop(member, controller)
            loads = controller.forward([member.c, *member.numerators[1:]])
            own = signals.disturbance * float(other.inverse.impulse(loads).l1)
            noises = enumerate(sensor_errors(self.problem.model))
            used = max(used, own + sum(x * float(other.noise_gain_of(j).l1) for j, x in noises))
        measured = [w.size for w in self.problem.model.disturbances[1:]]
        used += float(np.abs(compensation(self.problem.model)) @ measured)
        return _OF_RANGE * signals.headroom - _PROOF_SLACK * used

    def saturates(self, loop: Loop) -> bool:
        """Whether u may saturate, since no proof that it does not is wanted, or to be had."""
        problem = self.problem
        if problem.signals is None or problem.limits.control_peak is not None:
            return False
        # The simulated moves watch y alone, so saturation could let a further sensor run away.
        bold = not (problem.claims_step or problem.sensors)
        return bold or self._free(loop) <= 1.02 * self._steady()

    def _available(self, loop: Loop) -> float:
        """The default `control_peak`: how far the setpoint step may move u."""
        signals, step = self.problem.signals, self.problem.step or 1.0
        own = float(loop.inverse.step(loop.plant.a * loop.controller.T).peak)
        bold = max(self.limits.noise_gain or 0.0, own) * step
        if signals is None:
            return bold
        if not self.saturates(loop):
            return bold if (self.problem.setpoint or Setpoint()).rate else self._free(loop)
        low, high = signals.u_range
        one_way = max(high - signals.u_rest, signals.u_rest - low)
        gentle = max(min(_OF_RANGE * one_way, signals.u_span), 1.5 * self._steady())
        holding = _ABOVE_HOLDING * holding_gain(self.plants) * step
        return max(float(gentle * max(bold / gentle, 1.0) ** self.boldness), holding)

    def _limits(self, with_reference: bool) -> Iterator[Criterion]:
        for name, metrics, inside in self._metrics(with_reference):
            shift = inside + self.tightening.get(name, 0.0)
            yields = name in self.demands and not self.insists
            weight = _WISHED if yields else self.priorities.get(name, _WEIGHT)
            yield Criterion(name, metrics, weight, shift, yields)

    def _metrics(self, with_reference: bool) -> Iterator[tuple[str, Metrics, float]]:
        """Yield each limit's name, metrics and safety margin."""
        limits, problem = self.limits, self.problem
        h, step, uncertainty = problem.plant.sample_time, problem.step, problem.uncertainty
        spreads = dict.fromkeys(range(len(self._centres)), uncertainty.gain)
        spreads |= dict.fromkeys(
            range(len(self.plants) - len(self.extra_plants), len(self.plants)), 0.0
        )
        for band in limits.all_bands:
            yield band.name, constraints.band(band, h, spreads), _INSIDE
        if limits.rejection_time is not None:
            start = first_sample(limits.rejection_time, h)
            rejection = constraints.rejection(limits.rejection_band * _INSIDE_BAND, start)
            yield "rejection_time", rejection, _INSIDE
        if limits.delay_margin is not None:
            samples = min(limits.delay_margin / h, MAX_TERMS)
            margin = constraints.delay_margin(samples, self.delayed_plants)
            yield "delay_margin", margin, 4 * _INSIDE
        if uncertainty.has_ball:
            weights = {"T": uncertainty.num_l1, "R": uncertainty.den_l1}
            yield BALL, constraints.norms(weights, self.defaults.get(BALL, BALL_CEILING)), _INSIDE
        yield from self._error_metrics(with_reference)
        for name, wanted in self.widened_demands.items():
            if with_reference or name not in ON_REFERENCE:
                yield name, scenario_limits.metrics(problem, name, wanted), 10 * _INSIDE
        if not with_reference:
            return
        if limits.overshoot is not None:
            allowed = max(limits.overshoot * 0.995, LEAST_OVERSHOOT * 0.7)
            yield "overshoot", constraints.envelope("error", allowed, sides=[-1]), FEASIBLE
        if limits.settling_time is not None:
            start = first_sample(limits.settling_time, h)
            within = constraints.envelope("error", limits.settling_band * _INSIDE_BAND, start)
            yield "settling_time", within, _INSIDE
        if limits.control_peak is not None and step:
            within = constraints.envelope("effort", limits.control_peak / step)
            yield "control_peak", within, 2 * _INSIDE

    def _error_metrics(self, with_reference: bool) -> Iterator[tuple[str, Metrics, float]]:
        signals, limits = self.problem.signals, self.limits
        if signals is None or not (signals.disturbance or signals.noise or with_reference):
            return
        weights = {"disturbance": signals.disturbance, "noise": signals.noise}
        weights |= {f"noise#{j}": x.noise for j, x in enumerate(self.problem.sensors, start=1)}
        if limits.steady_error is not None and any(weights.values()):
            yield "steady_error", constraints.norms(weights, limits.steady_error), _INSIDE
        if limits.tracking_error is not None and with_reference:
            total = constraints.norms(weights, limits.tracking_error, signals.step)
            yield "tracking_error", total, _INSIDE
        elif limits.tracking_error is not None and limits.tracking_error > signals.step:
            rest = constraints.norms(weights, limits.tracking_error - signals.step)
            yield "tracking_error", rest, _INSIDE
