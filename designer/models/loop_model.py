"""One description of a loop, with any number of sensors and actuators.

The code generator, the prover and the simulator all work from it. `Problem.model` gives it for a
single loop.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from flint import fmpq

from ..blocks.block import ACTUATOR, DEMAND, OUTPUT, READING, Block, BlockError
from ..blocks.saturation import Clamp, Clip, Slew
from ..errors import InputError
from ..plants.family import GainAndDelay, PlantFamily
from ..plants.matrix_plant import MatrixPlant
from ..plants.plant import Plant
from ..plants.uncertainty import CERTAIN, Uncertainty
from ..polynomials.poly import Floats
from ..polynomials.rationals import binary
from .curves import MAX_SAMPLES
from .further_inputs import Feedforward, Further, Sensor
from .limits import NO_LIMITS, Limits
from .scenario import Metrics, Scenario, extremes
from .signals import Input, Output

TURNS = 10**9  # either way, for the setpoints of a loop that `turns`


@dataclass(frozen=True)
class Disturbance:
    size: float  # the largest |w|
    place: str = ""  # where it enters, in words, if there is more than one choice
    rate: float | None = None  # its largest change per second
    ends: tuple[float, float] | None = None  # the range of a measured one, which holds 0


class Known(NamedTuple):
    """A scenario's inputs in physical units, with a row for each sample up to its last event."""

    r: Floats
    loads: Floats  # each disturbance
    limits: Floats  # of u


@dataclass(frozen=True)
class LoopModel:
    """The nominal plant, its signals, the other plants that it stands for, and the limits."""

    plant: Plant | MatrixPlant
    outputs: tuple[Output, ...]
    inputs: tuple[Input, ...]
    disturbances: tuple[Disturbance, ...]
    uncertainty: Uncertainty = CERTAIN
    limits: Limits = NO_LIMITS
    assumptions: tuple[str, ...] = ()  # about the plant, beyond those of the theorem
    scenarios: tuple[Scenario, ...] = ()
    claims_step: bool = True  # if not, each `step` only gives the size of a typical move
    # Of a single loop: the sensors, then the measured disturbances, which follow its own w.
    further: tuple[Further, ...] = ()
    added: tuple[Block, ...] = ()  # on `ACTUATOR`, besides the blocks that the signals give

    def __post_init__(self) -> None:
        more = self.uncertainty
        if self.arrays and (more.has_ball or more.delay or more.plants):
            raise InputError("for a matrix plant, only the gains can be uncertain", "uncertainty")
        if self.arrays and (self.scenarios or any(y.setpoint for y in self.outputs)):
            raise InputError("a matrix plant has no scenarios and no [setpoint]", "scenarios")

    @property
    def model(self) -> LoopModel:
        """Itself, so that a function can take a `Problem` or a `LoopModel` alike."""
        return self

    @cached_property
    def family(self) -> PlantFamily:
        return GainAndDelay(self.plant, self.uncertainty)

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        """All that acts on the linear loop, before it is rounded to a number format."""
        found = list[Block]()
        for j, y in enumerate(self.readings):
            # The range of a measured disturbance is assumed, and an angle's is only a convention.
            own = not (y.wrap or y in self.feedforward)
            ranges = (y.within("range", OUTPUT.at(j)),) * own
            found.append(Clip(y.its("range"), READING.at(j), ranges))
        for j, u in enumerate(self.inputs):
            if u.rate:
                rate = binary(u.rate * self.plant.sample_time)
                found.append(Slew(f"{u.name}.rate", j, rate, fmpq()))
            found.append(Clamp(u.within("range", DEMAND.at(j))))
        for block in self.added:
            if block.writes != ACTUATOR or self.arrays:
                raise BlockError(block, "must act on the actuator of a single loop")
        return *found, *self.added

    @property
    def arrays(self) -> bool:
        """Whether users see r, y and u as arrays, as they do for a matrix plant of any size."""
        return isinstance(self.plant, MatrixPlant)

    @property
    def readings(self) -> tuple[Output, ...]:
        """All that the controller measures."""
        return *self.outputs, *self.further

    @property
    def sensors(self) -> tuple[Sensor, ...]:
        return tuple(each for each in self.further if isinstance(each, Sensor))

    @property
    def feedforward(self) -> tuple[Feedforward, ...]:
        return tuple(each for each in self.further if isinstance(each, Feedforward))

    def known(self, scenario: Scenario) -> Known:
        h, (r, load) = (
            self.plant.sample_time,
            scenario.inputs(self.outputs[0].rest, self.plant.sample_time),
        )
        measured = (
            (scenario.levels(f"feedforward.{f.name}", [f.rest], h) - f.rest) * f.factor
            for f in self.feedforward
        )
        limits = scenario.levels("u_range", self.inputs[0].range, h)
        return Known(r, np.column_stack([load, *measured]), limits)

    def followed(self, scenario: Scenario) -> Floats:
        """About the r that the control law gets, until it stays constant."""
        y, h, r = self.outputs[0], self.plant.sample_time, self.known(scenario).r
        if not (y.setpoint and y.setpoint.rate):
            return r
        return y.rest + y.setpoint.shaped(r - y.rest, h, y.span, MAX_SAMPLES)

    def measured(
        self, scenario: Scenario, ends: Sequence[tuple[Floats, Floats]], r: Sequence[Floats] = ()
    ) -> Metrics:
        """The worst of any signals between these `ends`: y, and then each further sensor.

        The bands of `within` lie around each of `r`, by default `followed`.
        """
        h, bands = self.plant.sample_time, {}
        ends = [(low[: scenario.judged(h)], high[: scenario.judged(h)]) for low, high in ends]
        if scenario.within:
            rows = [*ends[0], *(x[: scenario.judged(h)] for x in r or [self.followed(scenario)])]
            count = max(map(len, rows))
            low, high, *held = (np.pad(x, (0, count - len(x)), "edge") for x in rows)
            bands = scenario.bands(np.maximum(high - held, held - low).max(axis=0), h)
        pairs = zip(self.sensors, ends[1:], strict=True)
        found = {x.name: (float(low.min()), float(high.max())) for x, (low, high) in pairs}
        own = scenario.measure(*ends[0], self.outputs[0].rest, self.plant.sample_time)
        return own._replace(sensors=extremes(found) | bands)

    def shaped(self, values: Iterable[object]) -> Any:
        """One value for each signal as users see it: a list, or a number for a single loop."""
        listed = list(values)
        return listed if self.arrays else listed[0]

    def scaled(self, step: float, others: float = 1.0) -> LoopModel:
        """The loop with its steps multiplied by `step`, and its noise and loads by `others`."""
        outputs = (replace(y, step=y.step * step, noise=y.noise * others) for y in self.outputs)
        loads = (
            Disturbance(
                w.size * others,
                w.place,
                w.rate and w.rate * others,
                w.ends and (w.ends[0] * others, w.ends[1] * others),
            )
            for w in self.disturbances
        )
        further = tuple(replace(x, noise=x.noise * others) for x in self.further)
        return replace(self, outputs=tuple(outputs), disturbances=tuple(loads), further=further)

    @property
    def steps(self) -> tuple[Scenario, ...]:
        """A single loop's `step` as scenarios: up and down, as far as its range allows."""
        y = self.outputs[0]
        sizes = dict.fromkeys(y.steps)
        return tuple(
            Scenario(name, ((0.0, y.rest + size),), settling_band=self.limits.settling_band)
            for name, size in zip(("step", "step down"), sizes, strict=False)
        )

    @property
    def turns(self) -> bool:
        """Whether the shaped setpoint of an angle may go round and round.

        It may if two setpoints can be half a turn apart; by default also if the plant integrates.
        """
        y, setpoint = self.outputs[0], self.outputs[0].setpoint
        if not (y.wrap and setpoint and setpoint.rate and isinstance(self.plant, Plant)):
            return False
        wide = np.ptp([*self._held, y.rest]) > 0.49 * y.wrap
        return bool(wide) or not (setpoint.range or self.plant.a(1))

    @property
    def setpoints(self) -> tuple[float, float]:
        """Where a single loop's r may be held: its range, or else the span of those named."""
        far = TURNS * (self.outputs[0].wrap or 0)
        return (-far, far) if self.turns else self._held

    @property
    def _held(self) -> tuple[float, float]:
        y = self.outputs[0]
        if y.setpoint and y.setpoint.range:
            return y.setpoint.range
        scenarios = self.scenarios + self.steps * self.claims_step
        values = [y.rest, *(value for each in scenarios for value in each.values("setpoint"))]
        return min(values), max(values)

    def extremes(self) -> Sequence[Plant | MatrixPlant]:
        """The nominal plant, then plants at the ends of the family's ranges."""
        return self.family.samples(delays=2)
