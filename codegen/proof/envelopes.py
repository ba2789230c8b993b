"""Prove an envelope of y and u for one scenario, at every sample and for every covered plant.

This file turns the scenario into the inputs that the code gets, and the tubes into metrics.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from flint import fmpq

from ...designer.errors import UnstableError
from ...designer.models.loop_model import LoopModel
from ...designer.models.scenario import MAX_SAMPLES, Metrics, Scenario, meets
from ...designer.polynomials.poly import Floats
from ...designer.polynomials.rationals import rational
from ..structure.implementation import Program
from .attempts import Attempts, Loops, Rank
from .clamped_loop import ClampedLoop, LostError, Signals
from .error_bounds import ErrorBounds, total
from .tubes import NOTHING, Tube, held


class Work(NamedTuple):
    """The work allowed, as `Attempts` counts it."""

    most: float
    for_tightness: float  # once the requirements are proved


FOR_SCENARIO, FOR_STEP = Work(200e6, 6e6), Work(5e6, 0.0)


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

    @property
    def proved(self) -> bool:
        return self.metrics is not None and not any(self.scenario.missed(self.metrics))

    def widened(self, rest: float, sample_time: float) -> Envelope:
        """A little wider, for stating: another machine's round-off may merge other symbols."""
        if not self.metrics:
            return self
        y, u = (x + Tube.around(0.0, x.width / 200) for x in (self.y, self.u))
        wider = self.scenario.measure(y.low, y.high, rest, sample_time)
        kept = {
            name: self.scenario.requirements[name]
            for name in set(self.scenario.missed(wider)) - set(self.scenario.missed(self.metrics))
        }
        return replace(self, y=y, u=u, metrics=wider._replace(**kept))


def setpoint_counts(model: LoopModel, program: Program, r: Floats) -> list[float]:
    """Each r as the code is given it: the nearest count, and the higher one at a tie."""
    counts, kind = program.scaling.outputs[0], program.format
    given = {model.outputs[0].rest: float(counts.rest)}
    for value in set(r.tolist()) - given.keys():
        count = kind.nearest((rational(value) - counts.offset) / counts.lsb)
        given[value] = float(min(max(count, -counts.limit), counts.limit - (not kind.is_float)))
    return [given[value] for value in r.tolist()]


def _shaped(model: LoopModel, program: Program, r: Floats) -> Floats:
    """The setpoint that the control law gets, from rest, up to the sample from which it stays."""
    counts, given = program.scaling.outputs[0], setpoint_counts(model, program, r)
    rest = float(counts.rest)
    if profile := counts.profile:
        given = profile.shaped(rest, given, MAX_SAMPLES)
        if len(given) == len(r) + MAX_SAMPLES:
            raise LostError(f"the setpoint profile takes more than {MAX_SAMPLES} samples")
    return np.asarray((np.array(given, float) - rest) * float(counts.lsb))


class Prover:
    """Envelopes for the scenarios of one single loop, whose linear bounds are given."""

    def __init__(self, model: LoopModel, program: Program, bounds: ErrorBounds) -> None:
        self._model, self._program, self._bounds = model, program, bounds
        self._loops: dict[object, Loops] = {}

    def envelope(
        self, scenario: Scenario, work: Work, wanted: Mapping[str, float] | None = None
    ) -> Envelope:
        """The envelope, refined within `work` until it meets the requirements and `wanted`."""
        model, found = self._model, Envelope(scenario, "it was not tried")
        r, load = scenario.inputs(model.outputs[0].rest, model.plant.sample_time)
        left, limits = work.most, [*scenario.requirements.items(), *(wanted or {}).items()]

        def rank(signals: Signals) -> Rank:
            metrics = self._measured(scenario, r, signals).metrics
            assert metrics
            return Rank(sum(not meets(x, metrics, limit) for x, limit in limits), metrics.overshoot)

        for reach in self._reaches(r):
            try:
                if reach not in self._loops:
                    loop = ClampedLoop.of(model, self._program, self._bounds, *reach)
                    self._loops[reach] = Loops(loop, self._bounds.boxes)
                shaped = _shaped(model, self._program, r)
            except (LostError, UnstableError) as error:
                return Envelope(scenario, str(error))
            known = np.column_stack([shaped, held(load, len(shaped))])
            attempts = Attempts(self._loops[reach], known, rank, left)
            for signals in attempts.refinements():
                found = self._measured(scenario, r, signals)
                if not rank(signals).missed:
                    attempts.allowed = min(attempts.allowed, attempts.spent + work.for_tightness)
            if found.metrics:
                return found
            found, left = Envelope(scenario, attempts.failure), left - attempts.spent
            if not attempts.escaped:
                break
        return found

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
        metrics = scenario.measure(output.low, output.high, y.rest, self._model.plant.sample_time)
        return Envelope(scenario, "", Tube(r, r), output, effort, metrics, signals.linear)
