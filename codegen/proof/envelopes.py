"""Prove an envelope of y and u for one scenario, at every sample and for every covered plant.

`LinearTail` alone does it if no clamp can act. Otherwise `AffineRun` follows the scenario until the
tail can take over without loosening the envelope.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from flint import fmpq

from ...designer.errors import UnstableError
from ...designer.models.loop_model import LoopModel
from ...designer.models.scenario import MAX_SAMPLES, Metrics, Scenario, meets
from ...designer.polynomials.poly import Floats
from ...designer.polynomials.rationals import rational
from ..structure.implementation import Program
from .affine_run import AffineRun
from .clamped_loop import ClampedLoop, History, LostError, plant_of
from .error_bounds import ErrorBounds
from .linear_tail import LinearTail, Signals, sloped
from .plant_boxes import DELAY, PlantBox
from .slow_signals import disturbance_gains
from .tubes import NOTHING, Tube

# The work allowed, in `AffineRun.cost`. It is a count, so no result depends on the clock.
WORK_FOR_SCENARIO, WORK_FOR_STEP = 100e6, 3e6
_SPLITS = (1, 3, 5)  # how often each box is halved, in turn, until the requirements are proved
_NO_HISTORY = History(*[NOTHING.head(0)] * 3, np.zeros(0))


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
        return self.meets(self.scenario.requirements)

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

    def meets(self, limits: Mapping[str, float]) -> bool:
        found = self.metrics
        return found is not None and all(meets(x, found, limit) for x, limit in limits.items())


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
    return (np.array(given, float) - rest) * float(counts.lsb)


class Prover:
    """Envelopes for the scenarios of one single loop, whose linear bounds are given."""

    def __init__(self, model: LoopModel, program: Program, bounds: ErrorBounds) -> None:
        self._model, self._program, self._bounds = model, program, bounds
        self._tails: dict[tuple[tuple[float, float], int, fmpq], list[LinearTail]] = {}

    def envelope(
        self, scenario: Scenario, work: float, wanted: Mapping[str, float] | None = None
    ) -> Envelope:
        """The envelope, refined within `work` until it meets the requirements and `wanted`."""
        model, found = self._model, Envelope(scenario, "it was not tried")
        r, load = scenario.inputs(model.outputs[0].rest, model.plant.sample_time)
        for reach in self._reaches(r):
            try:
                loop = ClampedLoop.of(model, self._program, self._bounds, reach)
                attempt = _Attempt(self, loop, _shaped(model, self._program, r), load, work)
            except (LostError, UnstableError) as error:
                return Envelope(scenario, str(error))
            best: Signals | None = None
            for signals in attempt.refinements():
                best = signals if best is None else _common(best, signals)
                before, found = found, self._measured(scenario, r, best)
                if found.proved and found.meets(wanted or {}):
                    return found
                if before.metrics and attempt.followed > 1 and not _narrower(found, before):
                    break
            if found.metrics:
                return found
            found = Envelope(scenario, attempt.failure)
        return found

    def _reaches(self, r: Floats) -> Iterator[tuple[float, float]]:
        """Guesses of a range that y does not leave. A float's errors grow with it."""
        y, bounds = self._model.outputs[0], self._bounds
        values = np.append(r, [y.rest, np.clip(y.rest, *y.range)]) - y.rest
        margins = [10 * y.span]
        if self._program.format.is_float:
            linear = sum(bounds.totals(fmpq()).tracking_error.values())[0]
            margins = sorted({min(np.ptp(values) + 2 * float(linear), *margins), *margins})
        for margin in filter(None, margins):
            yield float(values.min() - margin), float(values.max() + margin)

    def _measured(self, scenario: Scenario, r: Floats, signals: Signals) -> Envelope:
        y, u = self._model.outputs[0], self._program.scaling.inputs[0]
        output = signals.y.padded(len(r) + 1) + Tube.around(y.rest)
        effort = signals.u + Tube.around(float(u.value(u.rest)))
        metrics = scenario.measure(output.low, output.high, y.rest, self._model.plant.sample_time)
        return Envelope(scenario, "", Tube(r, r), output, effort, metrics, signals.linear)

    @property
    def boxes(self) -> list[PlantBox]:
        return self._bounds.boxes

    def tails(self, loop: ClampedLoop, box: int, slope: fmpq) -> list[LinearTail]:
        """The linear loops with this slope that cover a box; none if they are not all stable."""
        key = loop.reach if self._program.format.is_float else (0.0, 0.0), box, slope
        if key not in self._tails:
            try:
                parts = (
                    [self.boxes[box]] if slope == 1 else list(sloped(loop, self.boxes[box], slope))
                )
            except UnstableError:
                parts = []
            self._tails[key] = [LinearTail(loop, part, slope) for part in parts]
        return self._tails[key]


def _common(first: Signals, second: Signals) -> Signals:
    y, u = (a.intersection(b) for a, b in zip(first[:2], second[:2], strict=True))
    return Signals(y, u, first.linear or second.linear)


def _narrower(new: Envelope, old: Envelope) -> bool:
    """Whether the last refinement gained enough for another to be worth its cost."""
    return bool((new.y.width < 0.9 * old.y.padded(len(new.y)).width[: len(new.y)]).any())


def _joined(parts: list[Signals]) -> Signals:
    y, u, linear = zip(*parts, strict=True)
    return Signals(reduce(Tube.hull, y), reduce(Tube.hull, u), all(linear))


def _cells(box: PlantBox, splits: int) -> list[PlantBox]:
    """The box cut along the gain, and every other time along the dead time too."""
    cells = [box]
    for i in range(splits):
        if box.gains[0][0] != box.gains[0][1] and (i % 2 == 0 or box.short is box.long or i == 1):
            cells = [half for cell in cells for half in cell.halves(0)]
        if box.short is not box.long and i % 2 == 0:
            cells = [half for cell in cells for half in cell.halves(DELAY)]
    return cells


class _Attempt:
    """Ever tighter envelopes of one scenario, while the work lasts."""

    def __init__(
        self, prover: Prover, loop: ClampedLoop, r: Floats, load: Floats, work: float
    ) -> None:
        self._prover, self._loop, self._r, self._load, self._work = prover, loop, r, load, work
        self._inputs = Tube.around(r), Tube.around(load)
        self._boxes = range(len(prover.boxes))
        self.failure, self.followed = "", 0

    def refinements(self) -> Iterator[Signals]:
        if linear := self._for_all(lambda box: self._tail(box, _NO_HISTORY, fmpq(1), False)):
            yield linear
        for splits in _SPLITS:
            cells = [_cells(box, splits) for box in self._prover.boxes]
            run = AffineRun(self._loop, cells, self._r, self._load, self._slow(), 32 + 8 * splits)
            try:
                self.followed += 1
                yield self._followed(run)
            except LostError as error:
                self.failure = self.failure or str(error)
            self._work -= run.time * run.cost
            if 4 * run.time * run.cost > self._work or not run.time:
                break

    def _for_all(self, bound: Callable[[int], Signals | None]) -> Signals | None:
        found = []
        for box in self._boxes:
            if (signals := bound(box)) is None:
                return None
            found.append(signals)
        return _joined(found)

    def _slow(self) -> bool:
        """Whether the limit on the change of w lowers its effect on y by much."""
        loop, box = self._loop, self._prover.boxes[0]
        if math.isinf(loop.drift):
            return False
        R = box.controller.R[0, 0]
        numerators, size = (
            [corner.plant.C[0, 0] * R for corner in box.corners],
            rational(loop.disturbance),
        )
        slow, plain = (
            max(disturbance_gains(box, numerators, size, x)) for x in (rational(loop.drift), None)
        )
        return bool(2 * slow < plain)

    def _tail(self, box: int, known: History, slope: fmpq, patient: bool) -> Signals | None:
        found = []
        for tail in self._prover.tails(self._loop, box, slope):
            if (signals := tail.bounds(*self._inputs, known, patient)) is None:
                return None
            found.append(signals)
        return _joined(found) if found else None

    def _followed(self, run: AffineRun) -> Signals:
        """Advance the run until a tail takes over in each box."""
        events, longest = max(len(self._r), len(self._load)), int(self._work / run.cost)
        if longest < 16:
            raise LostError("the plants are too many or too large to follow through the clamp")
        done: dict[int, Signals] = {}
        while len(done) < len(self._boxes):
            # Until u has reached y, a run stands still without being at rest.
            since = max(run.time - events, 0)
            run.advance(min(max(run.time, events) + since // 3 + 24, longest))
            for box in (box for box in self._boxes if box not in done):
                if signals := self._handed_over(box, run.history(box), events, run.time == longest):
                    done[box] = signals
                elif run.time == longest:
                    raise LostError(
                        f"the loop is not shown to come to rest within {longest} samples"
                    )
                else:
                    break
        return _joined(list(done.values()))

    def _handed_over(self, box: int, known: History, events: int, last: bool) -> Signals | None:
        """The signals for all time, if a tail gives them about as tightly as the run would."""
        loop, count = self._loop, len(known.y)
        low, high = known.v.low[-1], known.v.high[-1]
        scale = float(np.ptp(np.append(known.y.centre, self._r)) + known.y.width[-1])
        late = slice(max(count - (count - events) // 2, 0), None)
        waited = count - events > 4 * plant_of(self._prover.boxes[box]).b.degree + 64
        still = waited and max(np.ptp(known.y.low[late]), np.ptp(known.y.high[late])) <= scale / 100
        inside = loop.limits[0] < low and high < loop.limits[1] and not known.slewed[-1]
        found = self._tail(box, known, fmpq(1), False) if inside else None
        if found:
            widths = found.y.padded(count + 1).width
            tight = widths[count:].max() <= 1.05 * max(widths[-1], known.y.width[-1]) + scale / 500
            return found if tight or last else None
        if not (last or (still and not inside) or (still and count > 4 * events + 2000)):
            return None
        chord = max(min(high, loop.limits[1]) - max(low, loop.limits[0]), 0) / (high - low)
        slopes = dict.fromkeys(fmpq(x, 8) for x in (8, round(8 * chord), 4, 0))
        options = filter(None, (self._tail(box, known, slope, True) for slope in slopes))
        return reduce(_common, options, next(options, None))
