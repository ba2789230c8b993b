"""Run a controller in closed loop with a linear plant, wherever its C runs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...codegen.structure.formats import Scaling
from ...codegen.structure.implementation import Program
from ...designer.blocks.block import Block
from ...designer.plants.matrix_plant import MatrixPlant
from ...designer.plants.plant import Plant
from ...designer.polynomials.poly import Floats
from ...designer.polynomials.rationals import rational
from ..calls import INIT, PRESET, STEP, Answers, Calls, Values, rows, steps, table, with_ranges
from .plant_model import LinearPlant, plant_model
from .python_loop import LoopInputs, close_loop


@dataclass(frozen=True)
class Trace:
    """A closed-loop run. `output` is the true y less its rest value; r, y and u are in counts.

    Each has an entry per sample: a number for a single loop, else a row. `rest` is each reading and
    each u at which the controller started. The other fields have a row per sample.
    """

    output: Floats
    r: Values
    y: Values
    u: Values
    rest: Values
    further_outputs: Floats = field(default_factory=lambda: np.zeros((0, 0)))  # as `output`
    further: Values | None = None  # as y
    limits: Values | None = None  # of u, in counts, if they are variable

    @property
    def readings(self) -> Values:
        return rows(self.y) if self.further is None else np.hstack([rows(self.y), self.further])

    @cached_property
    def calls(self) -> Calls:
        """The calls that the controller received, without those that repeated its limits."""
        y, u = np.split(self.rest[None], [self.readings.shape[1]], axis=1)
        r, made = y[:, : rows(self.r).shape[1]], steps(self.r, self.readings, u.shape[1])
        made = made if self.limits is None else with_ranges(made, self.limits)[0]
        return np.concatenate([table(INIT, 0 * r, 0 * y, 0 * u), table(PRESET, r, y, u), made])

    @property
    def answers(self) -> Answers:
        outputs = np.zeros((len(self.calls), *self.u.shape[1:]), self.u.dtype)
        outputs[self.calls[:, 0] == STEP] = self.u
        return Answers(outputs)


class Runner(ABC):
    """Whatever can call a controller: the host's simulator, or a board."""

    program: Program

    @abstractmethod
    def run(self, calls: Calls) -> Answers:
        """Make the calls in order; the first must be INIT or START."""

    @abstractmethod
    def call(self, what: int, values: list[Any]) -> Sequence[Any]:
        """Make the call that a row of `Calls` describes, on a state that lasts; return each u."""

    def _close(
        self, plant: LinearPlant, inputs: LoopInputs, blocks: Sequence[Block]
    ) -> list[Values]:
        return close_loop(self.program, self.call, plant, inputs, blocks)

    def _shaped(self, values: Values) -> Values:
        """Rows of a signal as users see them: flat for a single loop."""
        return values if self.program.scaling.arrays else values.ravel()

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
        limits: ArrayLike | None = None,
        blocks: Sequence[Block] = (),
    ) -> Trace:
        """Close the loop. Signals are deviations from rest, in physical units.

        Args:
            plant: the plant to simulate. With further inputs, it is one of `Problem.model`.
            reference: r at each sample; for a matrix plant, a row for each sample.
            disturbance: w in the same way, or a constant, or a single row. Further columns are
                a single loop's measured disturbances.
            noise: the errors of y and of any further readings, likewise.
            initial: how far the plant's first output, or first state, is from rest at the start.
            start: the controller starts at these rest values, by default its own.
            rest: the readings and u at which the plant rests, by default the same.
            limits: the lowest and the highest u in counts, as a pair or a row for each sample.
            blocks: between a single loop's u and the plant. The code has the others.
        """
        scaling, count = start or self.program.scaling, len(reference)
        scales, outputs = (*scaling.readings, *scaling.inputs), len(scaling.outputs)
        whole, actuator, kind = plant_model(plant), scaling.inputs[0], scaling.format.name
        if whole.shape != (len(scaling.readings), len(scaling.inputs)):
            raise ValueError("the plant does not have the signals of the controller")
        widths = outputs, whole.loads, len(scaling.readings)
        r, w, errors = map(self.columns, (reference, disturbance, noise), widths)
        if not count or any(len(x) not in (1, count) for x in (r, w, errors)):
            raise ValueError("disturbance and noise must be constant or as long as the reference")
        if limits is not None and not scaling.variable:
            raise ValueError("limits need a controller with variable_range")
        ends = np.array([float(actuator.low), float(actuator.high)] if limits is None else limits)
        ends = np.broadcast_to(ends, (count if scaling.variable else 1, 2)).astype(kind, "C")
        resting = np.hstack(rest).tolist() if rest else [x.value(x.rest) for x in scales]
        pairs = zip(resting, scales, strict=True)
        levels = np.array([float(rational(value) - x.offset) for value, x in pairs])
        counts = np.array([float(scaling.resting(x)) for x in scales]).astype(kind)
        inputs = LoopInputs(count, r, w, errors, ends, levels, counts)
        true, r, read, u = self._close(LinearPlant(whole, initial), inputs, blocks)
        output, r, y, u = map(self._shaped, (true[:, :outputs], r, read[:, :outputs], u))
        more = read[:, outputs:] if scaling.further else None
        return Trace(
            output, r, y, u, counts, true[:, outputs:], more, ends if scaling.variable else None
        )

    def columns(self, signal: Floats | float, width: int) -> Floats:
        """A row for each sample. What a single loop gives flat is its first column."""
        values = np.asarray(signal, float)
        if self.program.scaling.further and values.ndim < 2:
            return np.pad(values.reshape(-1, 1), ((0, 0), (0, width - 1)))
        return values.reshape(-1, width) if values.ndim else np.full((1, width), values)
