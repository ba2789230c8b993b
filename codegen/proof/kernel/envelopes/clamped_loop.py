"""A single loop with its blocks, in deviations from the operating point and in physical units.

    a y = b (u + load) + c w + p          |load| ≤ `load`;  p is what the enclosure leaves out
    A v = S r − T ŷ + W u + Σ B ε         each rounding error ε has its own polynomial B
    u   = v, after the blocks on `DEMAND`, of which the last is the clamp

The reading ŷ is within `noise` of y, plus what the blocks on `READING` add. Those on `ACTUATOR` add
to the load.

Each further input has its own T, and its error counts as one more ε. A measured disturbance is a
known input, as r and the load are. So are the limits, if they can change. No further sensor clips
here and no angle wraps: those are `watched`, and checked on the resulting envelope.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from flint import fmpq

from .....designer.blocks.block import (
    ACTUATOR,
    DEMAND,
    DISTURBANCE,
    READING,
    Block,
    BlockError,
    Ends,
    Port,
    Within,
)
from .....designer.blocks.perturbations import Ball, DelayChord
from .....designer.blocks.saturation import Clamp, Clip
from .....designer.plants.family import Enclosure
from .....designer.plants.plant import Plant
from .....designer.polynomials.poly import Floats, Poly
from .....designer.polynomials.rationals import FEW_ROUNDOFFS, above, binary, rational
from .....designer.polynomials.response_bounds import invert
from ....structure.implementation import WINDUP
from ..error_bounds import ErrorBounds
from ..loop_gains import vector
from ..sets.tubes import LostError, Tube

_MAIN_ROUNDINGS = 3  # get an input each, and so does each further input; more would only cost time
_NEGLIGIBLE = 1e-5  # of u's range: a rounding with less effect on v gets no input of its own


class EscapedError(LostError):
    """y may leave the range for which the loop is described."""


class LoopTubes(NamedTuple):
    y: Tube
    u: Tube
    linear: bool  # whether in the end no clamp acts and the sensor does not clip
    sensors: tuple[Tube, ...] = ()

    def hull(self, other: LoopTubes) -> LoopTubes:
        sensors = tuple(map(Tube.hull, self.sensors, other.sensors))
        y, u = self.y.hull(other.y), self.u.hull(other.u)
        return LoopTubes(y, u, self.linear and other.linear, sensors)

    def intersection(self, other: LoopTubes) -> LoopTubes:
        y, u = self.y.intersection(other.y), self.u.intersection(other.u)
        sensors = tuple(map(Tube.intersection, self.sensors, other.sensors))
        return LoopTubes(y, u, self.linear or other.linear, sensors)


@dataclass
class KnownSignals:
    """The `SignalBounds` that blocks get.

    A signal joins `known` only after the blocks that affect it in the same sample have been
    bounded. So a block that would close an algebraic loop finds its signal missing.
    """

    known: dict[Port, Ends]
    earlier: dict[Port, float]  # peaks before the first sample; for all time, if not in `known`

    def ends(self, port: Port) -> Ends:
        return self.known[port]

    def peak(self, port: Port) -> Floats | float:
        if port not in self.known:
            return self.earlier[port]
        low, high = self.known[port]
        return np.maximum(np.maximum.accumulate(np.maximum(-low, high)), self.earlier[port])

    def added_by(self, block: Block, slope: float = 1.0) -> Ends:
        try:
            least, most = block.bound(self, slope)
        except KeyError:
            raise BlockError(block, "reads a signal that is not known where it acts") from None
        if block.writes == ACTUATOR:
            wire = Tube(*self.known[ACTUATOR]) + Tube(*np.atleast_1d(least, most))
            self.known[ACTUATOR] = wire.low, wire.high
        return least, most

    def apply(self, u: Ends, load: float) -> None:
        """Make `ACTUATOR` known: it is u, and up to this load."""
        slack = load + FEW_ROUNDOFFS * (load + np.maximum(-u[0], u[1]))
        self.known[ACTUATOR] = u[0] - slack, u[1] + slack


def rest_of(enclosure: Enclosure) -> tuple[list[Ball], DelayChord | None]:
    """The blocks of an enclosure. Raises `BlockError` for any that envelopes do not model."""
    chord = next((x for x in enclosure.rest if isinstance(x, DelayChord)), None)
    for block in (x for x in enclosure.rest if not (isinstance(x, Ball) or x is chord)):
        raise BlockError(block, "is no change of the plant that an envelope can cover")
    return [x for x in enclosure.rest if isinstance(x, Ball)], chord


@dataclass(frozen=True)
class ClampedLoop:
    S: Poly
    T: Poly
    W: Poly
    A: Poly
    roundings: tuple[tuple[Poly, float], ...]  # each B, and the size of its ε
    noise: float
    load: float
    disturbance: float
    drift: float  # the most that w changes in a sample
    on_reading: tuple[Block, ...]
    on_demand: tuple[Block, ...]
    on_actuator: tuple[Block, ...]
    limits: tuple[float, float]
    reach: tuple[float, float]  # the roundings are sized for a y in this range
    sensors: tuple[Poly, ...]  # the T of each further sensor
    feeds: tuple[Poly, ...]  # the T of each measured disturbance, for a unit of its w
    variable: bool  # whether `limits` may be narrowed

    @property
    def known(self) -> int:
        """The number of known inputs: r, each disturbance, and any variable limits."""
        return 2 + len(self.feeds) + 2 * self.variable

    def limits_of(self, known: Floats) -> tuple[float, float]:
        """The limits of u under these values of the known inputs."""
        return (known[self.known - 2], known[self.known - 1]) if self.variable else self.limits

    def peaks_of_w(self, known: Floats) -> dict[Port, float]:
        """Each disturbance's largest size, given the known inputs at every sample."""
        peaks = np.abs(known[:, 1 : 2 + len(self.feeds)]).max(axis=0)
        peaks[0] += self.disturbance
        return {DISTURBANCE.at(j): float(x) for j, x in enumerate(peaks)}

    @cached_property
    def readable(self) -> tuple[float, float]:
        """The range of y in which the sensor does not clip."""
        ranges = [x.readable for x in self.on_reading if isinstance(x, Clip)]
        lows, highs = zip((-math.inf, math.inf), *ranges, strict=True)
        return max(lows), min(highs)

    @classmethod
    def of(cls, bounds: ErrorBounds, span: tuple[float, float], margin: float) -> ClampedLoop:
        """The loop for a y within `margin` of `span`.

        `span` must hold 0, every r, and the part of y's range that is nearest 0.
        """
        if not 0 <= margin < 1e200:
            raise LostError("the chosen reach of y is no range")
        model, kind, reach = (
            bounds.model,
            bounds.program.format,
            (span[0] - margin, span[1] + margin),
        )
        (y,), w, (channel,) = model.outputs, model.disturbances[0], bounds.program.channels
        u, law, (low, high) = channel.actuator, channel.controller, map(binary, reach)
        sensed = rational(y.noise) + bounds.sensor[0] + (high - low) / 64  # Any guess will do.
        error, reading = high - low - binary(margin) + sensed, max(-low, high) + sensed
        extents, room = (x[1:] for x in bounds.in_range)
        readings = np.append(vector([reading]), extents + room)
        sizes, roundings = defaultdict[Port, fmpq](fmpq), []
        for term in bounds.terms(vector([error]), readings, vector([(u.high - u.low) * u.lsb])):
            sizes[term.writes] += term.size
            roundings += [(p, above(term.size)) for p in [term.writes.through] if p is not None]
        errors = vector(sizes[READING.at(j)] for j in range(1, len(model.readings)))
        roundings += [(T, above(x)) for T, x in zip(law.further, errors, strict=True) if T and x]
        too_far = not y.wrap and abs(rational(y.rest)) + reading >= channel.scaling.outputs[0].limit
        if kind.is_float and (sizes[READING] > sensed or too_far or (errors > room).any()):
            raise LostError(
                f"{kind.name} does not resolve {'the readings' if law.further else 'y'}"
            )
        assert isinstance(model.plant, Plant)
        feeds = zip(law.further[len(model.sensors) :], model.plant.feeds, strict=True)
        placed = _placed(bounds)
        clamp = placed[DEMAND][-1]
        assert isinstance(clamp, Clamp)
        return cls(
            law.S,
            law.T,
            channel.polynomial(WINDUP),
            channel.observer,
            tuple(roundings),
            above(sizes[READING]),
            above(sizes[ACTUATOR] + bounds.offsets[0]),
            above(rational(w.size)),
            above(rational(w.rate) * rational(model.plant.sample_time)) if w.rate else math.inf,
            tuple(placed[READING]),
            tuple(placed[DEMAND]),
            tuple(placed[ACTUATOR]),
            (float(clamp.within.low), float(clamp.within.high)),
            reach,
            law.further[: len(model.sensors)],
            tuple(T / feed.gain for T, feed in feeds),
            u.variable,
        )

    @staticmethod
    def watched(bounds: ErrorBounds) -> Iterator[Within]:
        """The conditions that this model takes to hold.

        A measured disturbance has none: the code's clamp only takes its reading towards its value.
        """
        for block in (x for x in bounds.blocks if _is_watched(x, bounds)):
            if block.writes.signal <= len(bounds.model.sensors):
                yield from block.gain().within

    @cached_property
    def _effects(self) -> list[tuple[fmpq, Poly, float]]:
        """The most that each rounding adds to v through the stable 1/A, from the largest down."""
        effects = [(invert(self.A).impulse(p).l1 * binary(x), p, x) for p, x in self.roundings]
        return sorted(effects, key=lambda effect: -effect[0])

    @cached_property
    def main_roundings(self) -> list[tuple[Poly, float]]:
        """The largest. One bound on v covers the other roundings, but loses their factors 1 − q."""
        least = binary(_NEGLIGIBLE * (self.limits[1] - self.limits[0]))
        most = _MAIN_ROUNDINGS + len(self.sensors) + len(self.feeds)
        return [(p, size) for effect, p, size in self._effects[:most] if effect > least]

    @cached_property
    def minor_roundings(self) -> float:
        return above(sum((x[0] for x in self._effects[len(self.main_roundings) :]), fmpq()))


def _is_watched(block: Block, bounds: ErrorBounds) -> bool:
    on_reading = block.writes.kind == READING.kind
    return on_reading and bool(block.writes.signal or bounds.model.outputs[0].wrap)


def _placed(bounds: ErrorBounds) -> dict[Port, list[Block]]:
    """The blocks that the envelope follows, by the port that they write."""
    placed: dict[Port, list[Block]] = {READING: [], DEMAND: [], ACTUATOR: []}
    for block in (x for x in bounds.blocks if not _is_watched(x, bounds)):
        if block.writes not in placed:
            raise BlockError(block, "acts where an envelope cannot follow it")
        placed[block.writes].append(block)
    return placed
