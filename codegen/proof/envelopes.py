"""Prove an envelope of y and u for one scenario, at every sample and for every covered plant.

This file turns the scenario into the inputs that the code gets, and the tubes into metrics.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from flint import fmpq

from ...designer.errors import UnstableError
from ...designer.models.closed_loop import MatrixLoop
from ...designer.models.loop_model import LoopModel
from ...designer.models.scenario import MAX_SAMPLES, Metrics, Scenario, meets
from ...designer.polynomials.poly import Floats
from ...designer.polynomials.rationals import binary, rational
from ..structure.implementation import Program
from .attempts import Attempts, Loops, Rank, Work
from .clamped_loop import ClampedLoop, LostError, Signals, readable
from .error_bounds import ErrorBounds, total
from .loop_gains import vector
from .tubes import LONGEST_KERNEL, NOTHING, Tube, held

HALF_A_TURN = "y may be half a turn from r, or from its last value"  # Manifests hold these words.


_FOR_SCENARIO, _FOR_STEP, _FOR_ROUGH_BOX = Work(200e6, 6e6), Work(5e6, 0.0), 0.25e6


@dataclass(frozen=True)
class Envelope:
    """What is proved of one scenario, in physical units. `failure` says why nothing is."""

    scenario: Scenario
    failure: str = ""
    r: Tube = NOTHING  # the setpoint as the spec gives it
    y: Tube = NOTHING
    u: Tube = NOTHING
    metrics: Metrics | None = None
    linear: bool = False  # whether in the end no clamp acts and the sensor does not clip
    sensors: tuple[Tube, ...] = ()

    @property
    def proved(self) -> bool:
        return self.metrics is not None and not any(self.scenario.missed(self.metrics))

    def widened(self, model: LoopModel) -> Envelope:
        """A little wider, for stating: another machine's round-off may merge other symbols."""
        if not self.metrics:
            return self
        u, y, *sensors = (
            x + Tube.around(0.0, x.width / 200) for x in (self.u, self.y, *self.sensors)
        )
        wider = model.measured(self.scenario, [(x.low, x.high) for x in (y, *sensors)])
        kept = {
            name: self.scenario.requirements[name]
            for name in set(self.scenario.missed(wider)) - set(self.scenario.missed(self.metrics))
        }
        return replace(
            self, y=y, u=u, sensors=tuple(sensors), metrics=Metrics.of(wider.figures | kept)
        )


def setpoint_counts(model: LoopModel, program: Program, r: Floats) -> list[float]:
    """Each r as the code is given it: the nearest count, and the higher one at a tie."""
    counts, kind = program.scaling.outputs[0], program.format
    given = {model.outputs[0].rest: float(program.scaling.resting(counts))}
    for value in set(r.tolist()) - given.keys():
        exact = (rational(value) - counts.offset) / counts.lsb
        count = kind.nearest(counts.given(exact if kind.is_float else kind.nearest(exact)))
        given[value] = float(min(max(count, -counts.limit), counts.limit - (not kind.is_float)))
    return [given[value] for value in r.tolist()]


def limit_counts(program: Program, limits: Floats) -> Floats:
    """The limits of u that the code holds, once it is given the nearest counts."""
    u, kind = program.scaling.inputs[0], program.format
    given = {
        x: kind.nearest((rational(x) - u.offset) / u.lsb) for x in set(limits.ravel().tolist())
    }
    return np.asarray(np.vectorize(lambda x: float(min(max(given[x], u.low), u.high)))(limits))


def shaped_setpoint(model: LoopModel, program: Program, r: Floats, more: int = 0) -> Floats:
    """The setpoint that the control law gets, as a deviation from rest, with an angle unwrapped.

    It goes on for up to `more` samples, until a profile has come to rest.
    """
    (y,), (counts,) = model.outputs, program.scaling.outputs
    rest, *given = setpoint_counts(model, program, np.append(y.rest, r))
    if phase := counts.phase:
        rest, *given = (float(phase.steps(x)) for x in (rest, *given))
    if counts.profile:
        given = counts.profile.shaped(rest, given, more)
    moved = np.array(given, float) - rest
    if phase and not counts.profile:
        moved += phase.period * np.round(((r - y.rest) / float(phase.unit) - moved) / phase.period)
    return np.asarray(moved * float(counts.unit))


def _known_inputs(model: LoopModel, program: Program, scenario: Scenario) -> Floats:
    """Those of `ClampedLoop`, with a row for each sample up to the one from which they stay."""
    (r, loads, limits), u = model.known(scenario), program.scaling.inputs[0]
    shaped = shaped_setpoint(model, program, r, MAX_SAMPLES)
    if len(shaped) == len(r) + MAX_SAMPLES:
        raise LostError(f"the setpoint profile takes more than {MAX_SAMPLES} samples")
    if (y := model.outputs[0]).wrap:  # A profile goes the short way from where it is.
        ahead = np.abs(held(r, len(shaped)) - y.rest - np.append(0, shaped[:-1])).max()
        if not 2 * ahead < y.wrap * (1 - 1e-6) - 8 * float(program.scaling.outputs[0].unit):
            raise LostError(
                "a setpoint is half a turn from where r is, so it may go either way round"
            )
    if u.variable:
        deviations = np.vectorize(cache(lambda x: float((binary(x) - u.rest) * u.lsb)))
        loads = np.hstack([loads, deviations(limit_counts(program, limits))])
    return np.column_stack([shaped, *(held(column, len(shaped)) for column in loads.T)])


class Prover:
    """Envelopes for the scenarios of one single loop, whose linear bounds are given."""

    def __init__(self, model: LoopModel, program: Program, bounds: ErrorBounds) -> None:
        self._model, self._program, self._bounds = model, program, bounds
        self._loops: dict[object, Loops] = {}

    @cached_property
    def _work(self) -> Work:
        """Little for a default step whose envelope cannot narrow, or not in the samples it has."""
        model, bounds = self._model, self._bounds
        if model.scenarios:
            return _FOR_SCENARIO
        loop = MatrixLoop.of(model.plant, self._program.law)
        at_rest, (y,), (u,) = bounds.totals(fmpq()), model.outputs, model.inputs
        restless = 2 * float(total(at_rest.control)[0]) > u.span
        swamped = float(total(at_rest.tracking_error)[0]) > y.step
        if restless or swamped or loop.noise[0][0].lifetime(0.1) > LONGEST_KERNEL:
            return Work(min(_FOR_ROUGH_BOX * len(bounds.boxes), _FOR_STEP.most), 0.0, rough=True)
        return _FOR_STEP

    def envelope(self, scenario: Scenario, wanted: Mapping[str, float] | None = None) -> Envelope:
        """The envelope, refined until it meets the requirements and `wanted`, or work runs out."""
        work = self._work
        model, y, found = (
            self._model,
            self._model.outputs[0],
            Envelope(scenario, "it was not tried"),
        )
        r, left = model.known(scenario).r, work.most
        limits = [*scenario.requirements.items(), *(wanted or {}).items()]
        try:
            known = _known_inputs(model, self._program, scenario)
        except LostError as error:
            return Envelope(scenario, str(error))

        def rank(signals: Signals) -> Rank:
            metrics = self._measured(scenario, r, signals).metrics
            assert metrics
            missed = sum(
                not meets(x, metrics, limit) for x, limit in limits if x in metrics.figures
            )
            spans = {
                f"{x.name}_{end}": x.span for x in (y, *model.sensors) for end in ("min", "max")
            }
            shortfall = sum(
                abs(metrics.figures[x] - scenario.requirements[x]) / spans.get(x, 1.0)
                for x in scenario.missed(metrics)
                if x != "settling_time"
            )
            misread = bool(self._misread(known[:, 0], signals))
            return Rank(missed + misread, metrics.overshoot, shortfall)

        for reach in self._reaches(known[:, 0] + y.rest if y.wrap else r):
            try:
                if reach not in self._loops:
                    loop = ClampedLoop.of(model, self._program, self._bounds, *reach)
                    self._loops[reach] = Loops(loop, self._bounds.boxes)
            except (LostError, UnstableError) as error:
                return Envelope(scenario, str(error))
            attempts, last = (
                Attempts(self._loops[reach], known, rank, work._replace(most=left)),
                None,
            )
            for last in attempts.refinements():
                if not rank(last).missed:
                    attempts.allowed = min(attempts.allowed, attempts.spent + work.for_tightness)
            if last and (misread := self._misread(known[:, 0], last)):
                return Envelope(scenario, misread)
            if last:
                return self._measured(scenario, r, last)
            found, left = Envelope(scenario, attempts.failure), left - attempts.spent
            if not attempts.escaped:
                break
        return found

    def _misread(self, shaped: Floats, signals: Signals) -> str:
        """How the code may read the loop otherwise than `ClampedLoop` does; empty if it cannot.

        A sample's reading follows from the earlier ones. So by induction none is misread if the
        tubes of the loop without misreadings show none.
        """
        model, scaling, y = self._model, self._program.scaling, signals.y.padded(len(signals.y) + 1)
        noises = vector(x.noise for x in model.readings) + self._bounds.sensor
        extents = self._bounds.in_range[0] + vector(abs(x.rest) for x in model.readings)
        errors = [1.01 * float(x) for x in noises + extents * scaling.format.roundoff]
        if turn := model.outputs[0].wrap:
            before = Tube(-np.append(0, y.high), -np.append(0, y.low))
            farthest = max((y + Tube.around(-shaped)).peak, (y + before).peak) + 2 * errors[0]
            if not 2 * farthest < turn * (1 - 1e-9) - float(scaling.outputs[0].unit):
                return HALF_A_TURN
        for tube, x, counts, error in zip(
            signals.sensors, model.sensors, scaling.further, errors[1:], strict=False
        ):
            low, high = readable(x, counts, scaling.format)
            if not low < tube.low.min() - error <= tube.high.max() + error < high:
                return f"{x.name} may leave its range"
        return ""

    def _reaches(self, r: Floats) -> Iterator[tuple[tuple[float, float], float]]:
        """The span of r, with guesses of how far y leaves it. A float's errors grow with that."""
        y, bounds = self._model.outputs[0], self._bounds
        values = np.array([r.min(), r.max(), y.rest, np.clip(y.rest, *y.range)]) - y.rest
        margins = [10 * y.span]
        if self._program.format.is_float:
            size, linear = np.ptp(values), float(total(bounds.totals(fmpq()).tracking_error)[0])
            guesses = size / 2 + 2 * linear + y.span / 1000, 4 * (size + linear) + y.span / 10
            margins[:0] = [guess for guess in guesses if guess < margins[0]]
        return (((float(values.min()), float(values.max())), margin) for margin in margins)

    def _measured(self, scenario: Scenario, r: Floats, signals: Signals) -> Envelope:
        y, u = self._model.outputs[0], self._program.scaling.inputs[0]
        output = signals.y.padded(len(r) + 1) + Tube.around(y.rest)
        effort = signals.u + Tube.around(float(u.value(u.rest)))
        pairs = zip(signals.sensors, self._model.sensors, strict=True)
        sensors = tuple(tube + Tube.around(x.rest) for tube, x in pairs)
        metrics = self._model.measured(scenario, [(x.low, x.high) for x in (output, *sensors)])
        return Envelope(scenario, "", Tube(r, r), output, effort, metrics, signals.linear, sensors)
