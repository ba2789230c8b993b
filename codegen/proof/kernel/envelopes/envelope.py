"""Prove an envelope of y and u for one scenario, at every sample and for every covered plant.

Each `Attempt` is a proof by itself for one box of plants. Any attempts whose boxes cover the family
give an envelope, so choosing them affects only how tight it is.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from .....designer.blocks.block import ERROR, OUTPUT, TURN, BlockError
from .....designer.errors import UnstableError
from .....designer.models.loop_model import LoopModel
from .....designer.models.scenario import Metrics, Scenario
from .....designer.polynomials.poly import Floats
from .....designer.polynomials.rationals import above
from .....designer.workers import each
from ..error_bounds import ErrorBounds
from ..loop_gains import vector
from ..plant_boxes import Path, PlantBox, over_family
from ..sets.tubes import NOTHING, LostError, Tube
from .affine_run import AffineRun, Guide
from .cell_equations import Cell
from .clamped_loop import ClampedLoop, LoopTubes
from .known_inputs import followed, known_inputs
from .linear_envelope import LinearEnvelope
from .timeline import Timeline

LINEAR_WORK = 1e5  # of one `LinearEnvelope`, in the units of a `Meter`
_WIDENING = 1 / 200  # of a tube's width, on each side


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
    followed: Sequence[Floats] = ()  # as the function of that name gives it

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
        tubes = self.u, self.y, *self.sensors
        u, y, *sensors = (x + Tube.around(0.0, x.width * _WIDENING) for x in tubes)
        wider = model.measured(
            self.scenario, [(x.low, x.high) for x in (y, *sensors)], self.followed
        )
        lost = set(self.scenario.missed(wider)) - set(self.scenario.missed(self.metrics))
        metrics = Metrics.of(wider.figures | {x: self.scenario.requirements[x] for x in lost})
        return replace(self, y=y, u=u, sensors=tuple(sensors), metrics=metrics)


class Pilot(Guide, Protocol):
    def follow(self, timeline: Timeline) -> None:
        """Take the timeline to its close, or raise `LostError`."""


class Attempt(NamedTuple):
    """One try at the plants that `path` leads to, for a y within `margin` of the setpoints.

    Without a `pilot` it is a `LinearEnvelope`. Otherwise a `Timeline` follows it.
    """

    path: Path
    margin: float
    timed: bool = False  # as for `LinearEnvelope`
    pilot: Callable[[Cell], Pilot] | None = None
    leak: float = 1.0  # the usual one of `Slopes`


class Finding(NamedTuple):
    """What one attempt shows."""

    tubes: LoopTubes | None
    spent: float = 0.0  # work
    legs: int = 1
    failure: LostError | None = None


class OutOfWorkError(Exception):
    """An attempt has taken more work than it was allowed."""


_linear = lru_cache(maxsize=8)(LinearEnvelope)  # Scenarios share its responses.


def _attempted(
    loop: ClampedLoop, box: PlantBox, known: Floats, attempt: Attempt, allowed: float
) -> Finding:
    if not attempt.pilot:
        envelope = LinearEnvelope(loop, box, timed=True) if attempt.timed else _linear(loop, box)
        return Finding(envelope.tubes(known), LINEAR_WORK * attempt.timed)
    spent, proved, failure = 0.0, list[LoopTubes](), None

    def spend(work: float) -> None:
        nonlocal spent
        if (spent := spent + work) > allowed:
            raise OutOfWorkError

    cell = Cell(loop, box.enclosure, known, attempt.leak, spend)
    timeline = Timeline(AffineRun.at_rest(cell, pilot := attempt.pilot(cell)), known)
    try:
        with np.errstate(all="ignore"):  # A bound that is not finite confirms nothing.
            pilot.follow(timeline)
        proved.append(timeline.tubes())
    except LostError as error:
        failure = error.with_traceback(None)
    except OutOfWorkError:
        return Finding(None, spent)
    if attempt.leak < 1 and timeline.cut is not None:
        # In the long run, a leak overstates both w and its rate. The linear loop does not.
        spent += LINEAR_WORK
        proved += filter(None, [LinearEnvelope(loop, box).tubes(known, timeline.cut)])
    tubes = proved[0].intersection(proved[-1]) if proved else None
    return Finding(tubes, spent, timeline.legs, failure)


class ScenarioProof:
    """The attempts on one scenario so far. Each method may raise one of `REFUSALS`.

    Args:
        bounds: of the linear loop.
        scenario: as the spec gives it.
        rounded: one of its `roundings`.
    """

    def __init__(self, bounds: ErrorBounds, scenario: Scenario, rounded: Scenario) -> None:
        self.bounds, self.scenario, self._findings = bounds, scenario, dict[Attempt, Finding]()
        model, y = bounds.model, bounds.model.outputs[0]
        self._r, self._known = model.known(scenario).r, known_inputs(model, bounds.program, rounded)
        r = self._known[:, 0] + y.rest if y.wrap else self._r
        values = np.array([r.min(), r.max(), y.rest, np.clip(y.rest, *y.range)]) - y.rest
        self.span = float(values.min()), float(values.max())  # of r and the start, about rest
        self._followed = followed(model, bounds.program, scenario)
        self._boxes = {box.path: box for box in bounds.boxes}

    def loop(self, margin: float) -> ClampedLoop:
        return _loop(self.bounds, self.span, margin)

    def box(self, path: Path) -> PlantBox:
        blank = PlantBox(self.bounds.model.family, self.bounds.program.law, path)
        return self._boxes.setdefault(path, blank)

    def tried(self, attempts: Sequence[Attempt], allowed: float) -> Iterator[Finding]:
        """Make attempts, on several cores if there are any. Each is `allowed` this much work."""
        tasks = [(self.loop(x.margin), self.box(x.path), self._known, x, allowed) for x in attempts]
        for attempt, finding in zip(attempts, each(_attempted, tasks), strict=True):
            self._findings[attempt] = finding
            yield finding

    def tubes(self, attempts: Iterable[Attempt]) -> LoopTubes | None:
        """What these attempts, which have been made, show together; None if a plant is left out."""
        proofs = ((x.path, tubes) for x in attempts if (tubes := self._findings[x].tubes))
        return over_family(self.bounds.model.family, proofs, LoopTubes.intersection, LoopTubes.hull)

    def misread(self, tubes: LoopTubes) -> str:
        """The key of a watched condition that the tubes may break; empty if there is none.

        A sample's reading follows from the earlier ones. So by induction none is misread if the
        tubes of the loop without misreadings show none.
        """
        bounds, readings, y = (
            self.bounds,
            self.bounds.model.readings,
            tubes.y.padded(len(tubes.y) + 1),
        )
        noises = vector(x.noise for x in readings) + bounds.sensor
        extents = bounds.in_range[0] + vector(abs(x.rest) for x in readings)
        errors = [1.01 * float(x) for x in noises + extents * bounds.program.format.roundoff]
        before = Tube(-np.append(0, y.high), -np.append(0, y.low))
        signals = {ERROR: y + Tube.around(-self._known[:, 0]), TURN: y + before}
        signals |= {OUTPUT.at(j): tube for j, tube in enumerate(tubes.sensors, 1)}
        for name, port, low, high in ClampedLoop.watched(bounds):
            tube, error = signals[port], errors[port.signal] * (1 if port.signal else 2)
            if not above(low) < tube.low.min() - error <= tube.high.max() + error < -above(-high):
                return name
        return ""

    def measured(self, tubes: LoopTubes) -> Envelope:
        """The tubes about the operating point, with their metrics."""
        model, r, u = self.bounds.model, self._r, self.bounds.program.scaling.inputs[0]
        output = tubes.y.padded(len(r) + 1) + Tube.around(model.outputs[0].rest)
        effort, ends = tubes.u + Tube.around(float(u.value(u.rest))), model.inputs[0].range
        pairs = zip(tubes.sensors, model.sensors, strict=True)
        sensors = tuple(tube + Tube.around(x.rest) for tube, x in pairs)
        metrics = model.measured(
            self.scenario, [(x.low, x.high) for x in (output, *sensors)], self._followed
        )
        return Envelope(
            self.scenario,
            "",
            Tube(r, r),
            output,
            effort,
            metrics,
            tubes.linear,
            sensors,
            ends,
            self._followed,
        )


_loop = lru_cache(maxsize=8)(ClampedLoop.of)
REFUSALS = LostError, UnstableError, BlockError
