"""Prove an envelope of y and u for one scenario, at every sample and for every covered plant.

This file runs the attempts on a scenario's known inputs, and turns their tubes into metrics.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np
from flint import fmpq

from ....designer.errors import UnstableError
from ....designer.models.closed_loop import MatrixLoop
from ....designer.models.loop_model import LoopModel
from ....designer.models.scenario import Metrics, Scenario, meets
from ....designer.polynomials.poly import Floats
from ...structure.implementation import Program
from ..kernel.envelopes.clamped_loop import ClampedLoop, LostError, Signals, readable
from ..kernel.envelopes.known_inputs import known_inputs, roundings
from ..kernel.error_bounds import ErrorBounds, total
from ..kernel.loop_gains import vector
from ..kernel.sets.tubes import LONGEST_KERNEL, NOTHING, Tube
from .attempts import Attempts, Loops, Rank, Work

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
    u_ends: tuple[float, float] = (-np.inf, np.inf)  # what the actuator can apply at most

    @property
    def figures(self) -> dict[str, float]:
        """Every number that is stated of it, by its key in the manifest."""
        if not self.metrics:
            return {}
        error = (self.y + Tube(-self.r.high, -self.r.low)).size
        low, high = max(self.u.low.min(), self.u_ends[0]), min(self.u.high.max(), self.u_ends[1])
        own = {
            "u_min": low,
            "u_max": high,
            "tracking_error": error.max(),
            "steady_error": error[-1],
        }
        return self.metrics.figures | {name: float(value) for name, value in own.items()}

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
        """The envelope, refined until it meets the requirements, or the work runs out.

        `wanted` are stored `Envelope.figures`. If they are missed, it is refined further than a
        build would, since another processor's round-off leads the search another way.
        """
        r, each = self._model.known(scenario).r, []
        try:
            for rounded in roundings(self._model, self._program, scenario):
                known = known_inputs(self._model, self._program, rounded)
                each.append(self._signals(scenario, r, known, wanted or {}))
        except (LostError, UnstableError) as error:
            return Envelope(scenario, str(error))
        return self._measured(scenario, r, reduce(Signals.hull, each))

    def _signals(
        self, scenario: Scenario, r: Floats, known: Floats, wanted: Mapping[str, float]
    ) -> Signals:
        """Raises `LostError` if nothing is proved."""
        model, y = self._model, self._model.outputs[0]
        work = self._work.for_stored_claims() if wanted else self._work
        limits, left = [*scenario.requirements.items(), *wanted.items()], work.most

        def rank(signals: Signals) -> Rank:
            envelope = self._measured(scenario, r, signals)
            metrics, figures = envelope.metrics, envelope.figures
            assert metrics
            missed = sum(not meets(x, figures[x], limit) for x, limit in limits if x in figures)
            spans = {
                f"{x.name}_{end}": x.span for x in (y, *model.sensors) for end in ("min", "max")
            }
            shortfall = sum(
                abs(figures[x] - scenario.requirements[x]) / spans.get(x, 1.0)
                for x in scenario.missed(metrics)
                if x != "settling_time"
            )
            misread = bool(self._misread(known[:, 0], signals))
            return Rank(missed + misread, metrics.overshoot, shortfall)

        for reach in self._reaches(known[:, 0] + y.rest if y.wrap else r):
            if reach not in self._loops:
                loop = ClampedLoop.of(model, self._program, self._bounds, *reach)
                self._loops[reach] = Loops(loop, self._bounds.boxes)
            attempts = Attempts(self._loops[reach], known, rank, work._replace(most=left))
            last = None
            for last in attempts.refinements():
                if not rank(last).missed:
                    attempts.allowed = min(attempts.allowed, attempts.spent + work.for_tightness)
            if last and (misread := self._misread(known[:, 0], last)):
                raise LostError(misread)
            if last:
                return last
            left -= attempts.spent
            if not attempts.escaped:
                break
        raise LostError(attempts.failure)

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
        ends = self._model.inputs[0].range
        return Envelope(
            scenario, "", Tube(r, r), output, effort, metrics, signals.linear, sensors, ends
        )
