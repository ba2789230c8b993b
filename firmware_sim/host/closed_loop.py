"""What every way of closing the loop shares: its inputs, its sensor and its trace."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...codegen.structure.formats import Scaling
from ...codegen.structure.implementation import Code
from ...designer.plants.matrix_plant import MatrixPlant
from ...designer.plants.plant import Plant
from ...designer.polynomials.poly import Floats
from ...designer.polynomials.rationals import rational
from ..calls import INIT, PRESET, Answers, Calls, Values, floats, rows, steps, table
from .plant_model import PlantModel, plant_model


@dataclass(frozen=True)
class Trace:
    """A closed-loop run. `output` is the true y less its rest value; the others are in counts.

    Each has an entry per sample: a number for a single loop, else a row. `rest` is each y and each
    u at which the controller started.
    """

    output: Floats
    r: Values
    y: Values
    u: Values
    rest: Values

    @property
    def calls(self) -> Calls:
        """The calls that the controller received."""
        y, u = np.split(self.rest[None], [rows(self.y).shape[1]], axis=1)
        start = table(INIT, 0 * y, 0 * y, 0 * u), table(PRESET, y, y, u)
        return np.concatenate([*start, steps(self.r, self.y, u.shape[1])])

    @property
    def answers(self) -> Answers:
        return Answers(np.concatenate([np.zeros((2, *self.u.shape[1:]), self.u.dtype), self.u]))


@dataclass(frozen=True)
class LoopInputs:
    """A run as it is given to a `Runner`. Signals have a row per sample, or one if constant."""

    plant: PlantModel
    memory: Floats
    reference: Floats
    disturbance: Floats
    noise: Floats
    start: Values  # the controller's y and u, in counts
    rest: Floats  # the plant's y and u, less their offsets


def sensor_tops(scaling: Scaling) -> list[float]:
    """The largest count that each simulated sensor gives; for a float, one that is a fault."""
    kind = scaling.format
    return [
        4.0 * float(y.limit) if kind.is_float else 2.0 ** (kind.bits - 1) - 1
        for y in scaling.outputs
    ]


class Runner(ABC):
    """Whatever can call a controller: the host's simulator, or a board."""

    implementation: Code

    @abstractmethod
    def run(self, calls: Calls) -> Answers:
        """Make the calls in order; the first must be INIT or START."""

    @abstractmethod
    def _close(self, inputs: LoopInputs) -> list[Values]:
        """The true y, and r, y and u in counts."""

    def _shaped(self, values: Values, count: int) -> Values:
        return values.reshape(count, -1) if self.implementation.scaling.arrays else values.ravel()

    def loop(
        self,
        plant: Plant | MatrixPlant,
        reference: Floats,
        disturbance: Floats | float = 0.0,
        noise: Floats | float = 0.0,
        *,
        initial: float = 0.0,
        start: Scaling | None = None,
        rest: tuple[Any, Any] | None = None,
    ) -> Trace:
        """Close the loop. Signals are deviations from rest, in physical units.

        Args:
            plant: the plant to simulate.
            reference: r at each sample; for a matrix plant, a row for each sample.
            disturbance: w in the same way, or a constant, or a single row.
            noise: the sensors' errors, likewise.
            initial: how far the plant's first output, or first state, is from rest at the start.
            start: the controller starts at these rest values, by default its own.
            rest: the y and u at which the plant rests, by default the same.
        """
        scaling, count = start or self.implementation.scaling, len(reference)
        scales, outputs = (*scaling.outputs, *scaling.inputs), len(scaling.outputs)
        widths = outputs, MatrixPlant.of(plant).C.shape[1], outputs
        signals = [
            np.full((1, width), x, float)
            if np.isscalar(x)
            else np.asarray(x, float).reshape(-1, width)
            for x, width in zip((reference, disturbance, noise), widths, strict=True)
        ]
        if not count or any(len(x) not in (1, count) for x in signals):
            raise ValueError("disturbance and noise must be constant or as long as the reference")
        resting = (
            map(rational, np.hstack(rest).tolist()) if rest else (x.value(x.rest) for x in scales)
        )
        levels = np.array(
            [float(value - x.offset) for value, x in zip(resting, scales, strict=True)]
        )
        model, counts = plant_model(plant), floats(scales, "rest").astype(scaling.format.name)
        inputs = LoopInputs(
            model, model.memory(initial), signals[0], signals[1], signals[2], counts, levels
        )
        output, r, y, u = (self._shaped(x, count) for x in self._close(inputs))
        return Trace(output, r, y, u, counts)
