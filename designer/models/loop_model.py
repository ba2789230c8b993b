"""One description of a loop, with any number of sensors and actuators.

The code generator, the prover and the simulator all work from it. `Problem.model` gives it for a
single loop.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

from ..errors import InputError
from ..plants.matrix_plant import MatrixPlant
from ..plants.plant import Plant
from ..plants.uncertainty import CERTAIN, Uncertainty
from .limits import NO_LIMITS, Limits
from .scenario import Scenario
from .signals import Input, Output


@dataclass(frozen=True)
class Disturbance:
    size: float  # the largest |w|
    place: str = ""  # where it enters, in words, if there is more than one choice
    rate: float | None = None  # its largest change per second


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

    @property
    def arrays(self) -> bool:
        """Whether users see r, y and u as arrays, as they do for a matrix plant of any size."""
        return isinstance(self.plant, MatrixPlant)

    def shaped(self, values: Iterable[object]) -> Any:
        """One value for each signal as users see it: a list, or a number for a single loop."""
        listed = list(values)
        return listed if self.arrays else listed[0]

    def scaled(self, step: float, others: float = 1.0) -> LoopModel:
        """The loop with its steps multiplied by `step`, and its noise and loads by `others`."""
        outputs = (replace(y, step=y.step * step, noise=y.noise * others) for y in self.outputs)
        loads = (
            replace(w, size=w.size * others, rate=w.rate and w.rate * others)
            for w in self.disturbances
        )
        return replace(self, outputs=tuple(outputs), disturbances=tuple(loads))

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
    def setpoints(self) -> tuple[float, float]:
        """Where a single loop's r may be held: its range, or else the span of those named."""
        y = self.outputs[0]
        if y.setpoint and y.setpoint.range:
            return y.setpoint.range
        scenarios = self.scenarios + self.steps * self.claims_step
        values = [y.rest, *(value for each in scenarios for _, value in each.setpoint)]
        return min(values), max(values)

    def extremes(self) -> Sequence[Plant | MatrixPlant]:
        """The nominal plant, then plants at the ends of the ranges of gain and dead time.

        With several actuators, the gains are all low, all high, or alternate between the two.
        """
        if isinstance(self.plant, Plant):
            return self.uncertainty.members(self.plant, delays=2)
        spreads = self.uncertainty.spreads(len(self.inputs))
        patterns = (
            tuple(1 + signs[j % 2] * spread for j, spread in enumerate(spreads))
            for signs in ((0, 0), *product((-1, 1), repeat=2))
        )
        return [self.plant.with_gains(gains) for gains in dict.fromkeys(patterns)]
