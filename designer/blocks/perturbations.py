"""Blocks that are only known to be small: rounding, and what a model of the plant leaves out.

Each may also be zero, which is what a run takes. Runs try other plants by sampling the family.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from flint import fmpq

from ..polynomials.poly import DIFFERENCE, Floats
from ..polynomials.rationals import FEW_ROUNDOFFS, above
from .block import (
    ACTUATOR,
    DISTURBANCE,
    OUTPUT,
    PLANT,
    STATES,
    Block,
    BlockError,
    Ends,
    Gain,
    Port,
    SignalBounds,
)

Loads = tuple[int | None, ...]  # for each w, the actuator to which it adds, if it does


class SmallBlock(Block):
    """A block of which nothing is known but its `gain`."""

    @cached_property
    def _in_doubles(self) -> tuple[float, list[tuple[Port, float]]]:
        offset, radii, within, _ = self.gain()
        if within:
            raise BlockError(self, "has a gain that holds only in a range, so it needs a bound()")
        return above(offset), [(port, above(x)) for port, x in radii.items() if x]

    def bound(self, signals: SignalBounds, slope: float) -> Ends:
        offset, radii = self._in_doubles
        size = sum((x * signals.peak(port) for port, x in radii), offset)
        most = np.atleast_1d(size * (1 + 4 * FEW_ROUNDOFFS))
        return -most, most

    def simulate(self, value: Floats, signals: Mapping[Port, Floats]) -> Floats:
        return value


@dataclass(frozen=True)
class Bounded(SmallBlock):
    """Noise, a disturbance or a rounding error: any signal up to this size."""

    name: str  # its line of the error budget
    writes: Port
    size: fmpq
    reads = ()

    def gain(self) -> Gain:
        return Gain(self.size)


@dataclass(frozen=True)
class Ball(SmallBlock):
    """p = δb·u − δa·y + δc·w, with ‖δb‖₁ ≤ `num`, ‖δa‖₁ ≤ `den`, and the `error` of sampling."""

    num: fmpq
    den: fmpq
    error: fmpq
    shape: tuple[int, int]  # the numbers of readings and of actuators
    loads: Loads
    name, reads, writes = "l1 ball of plants", (OUTPUT, ACTUATOR, DISTURBANCE, STATES), PLANT

    @property
    def is_tiny(self) -> bool:
        """Whether it is only the error of sampling, for which the crudest bounds will do."""
        return not (self.num or self.den)

    def gain(self) -> Gain:
        radii = {OUTPUT.at(j): self.den + self.error for j in range(self.shape[0])}
        radii |= {ACTUATOR.at(j): self.num + self.error for j in range(self.shape[1])}
        for i, j in enumerate(self.loads):
            radii[DISTURBANCE.at(i)] = self.error + (0 if j is None else self.num)
        return Gain(radii=radii | {STATES: self.error}, is_linear=True)


@dataclass(frozen=True)
class DelayChord(SmallBlock):
    """How a plant differs from the straight line between those at two dead times.

    Row i gets (1 − q)βᵢ times the plant's input. ‖βᵢ‖₁ ≤ `errors[i]`, and βᵢ ends within `window`
    samples. The envelopes model that filter themselves, so that it vanishes at rest.
    """

    errors: tuple[fmpq, ...]
    window: int
    loads: Loads
    name, reads, writes = "range of dead time", (ACTUATOR, DISTURBANCE), PLANT.at(0, DIFFERENCE)

    def gain(self) -> Gain:
        return _on_the_input(0, max(self.errors), self.loads)


@dataclass(frozen=True)
class GainRange(SmallBlock):
    """p = δ·(u + w) at one actuator, for a constant |δ| ≤ `radius`."""

    writes: Port
    radius: fmpq
    loads: Loads
    name, reads = "range of gains", (ACTUATOR, DISTURBANCE)

    def gain(self) -> Gain:
        return _on_the_input(self.writes.signal, self.radius, self.loads)


def _on_the_input(actuator: int, radius: fmpq, loads: Loads) -> Gain:
    ports = [DISTURBANCE.at(i) for i, j in enumerate(loads) if j == actuator]
    return Gain(radii=dict.fromkeys([ACTUATOR.at(actuator), *ports], radius), is_linear=True)
