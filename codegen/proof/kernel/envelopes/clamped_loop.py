"""A single loop with its clamps, in deviations from the operating point and in physical units.

    a y = b (u + load) + c w + p          |load| ≤ `load`;  p is a change of the plant
    A v = S r − T ŷ + W u + Σ B ε         each rounding error ε has its own polynomial B
    u   = v, clamped to within `rate` of the last u, and then to `limits`

The reading ŷ is within `noise` of y. Where y is beyond `readable`, ŷ may also be anywhere between y
and that end, which covers a sensor that clips as well as one that does not.

Each further input has its own T, and its error counts as one more ε. A measured disturbance is a
known input, as r and the load are. So are the limits, if they can change. No further sensor clips
here and no angle wraps, which is checked on the resulting envelope.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from flint import fmpq

from .....designer.models.loop_model import LoopModel
from .....designer.models.signals import Output
from .....designer.plants.plant import Plant
from .....designer.polynomials.poly import Floats, Poly
from .....designer.polynomials.rationals import binary, rational
from .....designer.polynomials.response_bounds import invert
from ....structure.formats import Format, OutputScale
from ....structure.implementation import FEEDBACK, WINDUP, Program
from ..error_bounds import ErrorBounds
from ..loop_gains import vector
from ..plant_boxes import PlantBox
from ..sets.tubes import ROUNDOFF, Tube


class LostError(Exception):
    """The bounds have grown beyond use. The message says how."""


class EscapedError(LostError):
    """y may leave the range for which the loop is described."""


class Signals(NamedTuple):
    y: Tube
    u: Tube
    linear: bool  # whether in the end no clamp acts and the sensor does not clip
    sensors: tuple[Tube, ...] = ()

    def hull(self, other: Signals) -> Signals:
        sensors = tuple(map(Tube.hull, self.sensors, other.sensors))
        y, u = self.y.hull(other.y), self.u.hull(other.u)
        return Signals(y, u, self.linear and other.linear, sensors)

    def intersection(self, other: Signals) -> Signals:
        y, u = self.y.intersection(other.y), self.u.intersection(other.u)
        sensors = tuple(map(Tube.intersection, self.sensors, other.sensors))
        return Signals(y, u, self.linear or other.linear, sensors)


def above(value: fmpq) -> float:
    """A double that is not below the value, and is zero if that is."""
    return math.nextafter(float(value), math.inf) if value else 0.0


def readable(y: Output, counts: OutputScale, kind: Format) -> tuple[float, float]:
    """The deviations from rest that both the sensor and the code take as they are."""
    low, high = counts.value(-counts.limit), counts.value(counts.limit - (not kind.is_float))
    (bottom, top), rest = map(rational, y.range), rational(y.rest)
    return above(max(bottom, low) - rest), -above(rest - min(top, high))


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
    num_l1: float
    den_l1: float
    limits: tuple[float, float]
    rate: float  # the least change of u at which the rate limit can act
    rate_slack: float  # how much more it may allow
    readable: tuple[float, float]
    reach: tuple[float, float]  # the roundings are sized for a y in this range
    sensors: tuple[Poly, ...]  # the T of each further sensor
    feeds: tuple[Poly, ...]  # that of each measured disturbance, for a unit of its w
    variable: bool  # whether `limits` may be narrowed

    @property
    def known(self) -> int:
        """The number of known inputs: r, each disturbance, and any variable limits."""
        return 2 + len(self.feeds) + 2 * self.variable

    def limits_of(self, known: Floats) -> tuple[float, float]:
        """Those that hold under these values of the known inputs."""
        return (known[self.known - 2], known[self.known - 1]) if self.variable else self.limits

    @classmethod
    def of(
        cls,
        model: LoopModel,
        program: Program,
        bounds: ErrorBounds,
        span: tuple[float, float],
        margin: float,
    ) -> ClampedLoop:
        """The loop for a y within `margin` of `span`.

        That must hold 0, every r, and the part of `readable` nearest 0.
        """
        reach = span[0] - margin, span[1] + margin
        (y,), w, (channel,) = model.outputs, model.disturbances[0], program.channels
        counts, u, kind = program.scaling.outputs[0], channel.actuator, program.format
        low, high = map(binary, reach)
        sensed = rational(y.noise) + bounds.sensor[0] + (high - low) / 64
        sizes = (
            high - low - binary(margin) + sensed,
            max(-low, high) + sensed,
            (u.high - u.low) * u.lsb,
        )
        totals, roundings = dict.fromkeys(("noise", "load"), fmpq()), []
        further, errors = channel.controller.further, vector([0] * len(model.further))
        extents, room = (x[1:] for x in bounds.in_range)
        operands = (
            vector(sizes[:1]),
            np.append(vector(sizes[1:2]), extents + room),
            vector(sizes[2:]),
        )
        for _, source, size in bounds.terms(*operands):
            if source.kind == "noise" and source.signal:
                errors[source.signal - 1] += size
            elif source.kind in totals:
                totals[source.kind] += size
            elif source.kind != "disturbance":
                stage = source.kind == "stage"
                p = channel.basis[source.stage] if stage else channel.polynomial(FEEDBACK)
                roundings.append((p, above(size)))
        roundings += [(T, above(x)) for T, x in zip(further, errors, strict=True) if T and x]
        too_far = not y.wrap and abs(rational(y.rest)) + sizes[1] >= counts.limit
        if kind.is_float and (totals["noise"] > sensed or too_far or (errors > room).any()):
            raise LostError(f"{kind.name} does not resolve {'the readings' if further else 'y'}")
        assert isinstance(model.plant, Plant)
        feeds = zip(further[len(model.sensors) :], model.plant.feeds, strict=True)
        slack = program.scaling.rate_slack(u) + binary(ROUNDOFF) * (u.rate or 0)
        return cls(
            channel.controller.S,
            channel.controller.T,
            channel.polynomial(WINDUP),
            channel.observer,
            tuple(roundings),
            above(totals["noise"]),
            above(totals["load"] + bounds.offsets[0]),
            above(rational(w.size)),
            above(rational(w.rate) * rational(model.plant.sample_time)) if w.rate else math.inf,
            above(rational(model.uncertainty.num_l1)),
            above(rational(model.uncertainty.den_l1)),
            (float((u.low - u.rest) * u.lsb), float((u.high - u.rest) * u.lsb)),
            math.inf if u.rate is None else -above((slack - u.rate) * u.lsb),
            above(3 * slack * u.lsb),
            (-math.inf, math.inf) if y.wrap else readable(y, counts, kind),
            reach,
            further[: len(model.sensors)],
            tuple(T / feed.gain for T, feed in feeds),
            u.variable,
        )

    @cached_property
    def _effects(self) -> list[tuple[fmpq, Poly, float]]:
        """The most that each rounding adds to v through the stable 1/A, from the largest down."""
        effects = [(invert(self.A).impulse(p).l1 * binary(x), p, x) for p, x in self.roundings]
        return sorted(effects, key=lambda effect: -effect[0])

    @cached_property
    def main_roundings(self) -> list[tuple[Poly, float]]:
        """Up to three, and one for each further input.

        One bound on v covers the others, but loses their factors 1 − q.
        """
        least = binary(1e-5 * (self.limits[1] - self.limits[0]))
        most = 3 + len(self.sensors) + len(self.feeds)
        return [(p, size) for effect, p, size in self._effects[:most] if effect > least]

    @cached_property
    def minor_roundings(self) -> float:
        return above(sum((x[0] for x in self._effects[len(self.main_roundings) :]), fmpq()))

    def misreading(self, low: Floats, high: Floats) -> tuple[Floats, Floats]:
        """The least and the most that clipping can add to a reading of y in this range."""
        below, over = self.readable[0] - low, high - self.readable[1]
        return -np.maximum(over, 0) * (1 + ROUNDOFF), np.maximum(below, 0) * (1 + ROUNDOFF)

    def plant_change(self, box: PlantBox, y: Floats | float, u: Floats | float, w: float) -> Floats:
        """A bound on p from the ℓ1 ball and the error of sampling, given the peaks so far."""
        error, on_input = above(box.sampling_error), 0 in box.corners[0].plant.adds_to
        size = (self.den_l1 + error) * y + (self.num_l1 + error) * (u + self.load)
        return np.asarray((size + (self.num_l1 * on_input + error) * w) * (1 + 4 * ROUNDOFF))


def plant_of(box: PlantBox) -> Plant:
    """The box's plant with the longest dead time, at the nominal gain."""
    assert isinstance(box.long, Plant)
    return box.long


def chord_window(box: PlantBox) -> int:
    """A number of samples within which β of `PlantBox.chord_error` ends."""
    return int(plant_of(box).delay.ceil()) + plant_of(box).a.degree + 2


def clamp_excess(
    low: Floats, high: Floats, limits: tuple[float, float], slope: Floats | float
) -> tuple[Floats, Floats]:
    """The least and the greatest clamp(v) − slope·v for v from `low` to `high`.

    That is linear between the limits, so its extremes are at those or at the ends.
    """
    inner = np.minimum(np.maximum(np.array(limits)[:, None], low), high)
    points = np.concatenate([[low, high], inner])
    values = np.minimum(np.maximum(points, limits[0]), limits[1]) - slope * points
    # The limits are the nearest doubles. Strictly inside them, a slope of 1 leaves nothing.
    exact = (low > limits[0]) & (high < limits[1]) & (slope == 1)
    error = ROUNDOFF * (np.maximum(-low, high) + abs(limits[0]) + abs(limits[1])) * ~exact
    return values.min(axis=0) - error, values.max(axis=0) + error
