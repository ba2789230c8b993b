"""Prove that a single loop comes back from saturation, by the circle criterion.

Let d = v − u be what the clamp cuts off, and v° the demand of the loop without a clamp under the
same inputs and roundings. Then u = v° − G d with G = aA/k. Suppose that Re G ≥ −μ on the unit
circle, and that in the end v° stays a margin m inside the limits. Wherever d is not zero, u is at a
limit, so d·(u − v°) ≥ m|d|. Summing gives Σ (m|d| − μd²) ≤ a constant. With μ = 0, d tends to zero
from any state, and the linear bounds apply. Otherwise that holds if |d| in the end stays below m/μ.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from flint import fmpq

from ....designer.blocks.perturbations import Ball, DelayChord
from ....designer.blocks.saturation import Clamp, Clip, Slew
from ....designer.errors import UnstableError
from ....designer.models.controller import Controller
from ....designer.models.loop_model import LoopModel
from ....designer.plants.plant import Plant
from ....designer.polynomials.poly import DIFFERENCE, ONE, ZERO, Floats, Poly
from ....designer.polynomials.polynomial_enclosure import (
    Chord,
    Spectrum,
    conjugate,
    largest,
    product,
)
from ....designer.polynomials.rationals import binary, rational, rounded, short
from ....designer.polynomials.response_bounds import invert
from ....designer.workers import each
from ...structure.implementation import Program
from ...structure.releases import REASONS
from .error_bounds import ErrorBounds, total
from .loop_gains import vector
from .plant_boxes import PlantBox

_MAX_INTERVALS = 1 << 15
_PARTS = np.linspace(0, 1, 5)[:, None]


class Recovery(NamedTuple):
    """The loop leaves saturation for good and returns to `steady_error`, at these `setpoints`.

    Unless `proved`, that needs the demand to stay in the end within `excess` of the actuator's
    range; if that is None, nothing is known.
    """

    proved: bool
    reason: str
    setpoints: list[float] | None = None
    steady_error: float | None = None
    excess: float | None = None

    def for_people(self) -> Recovery:
        """With fewer digits, for people. It claims no more."""
        if not (self.setpoints and self.steady_error is not None):
            return self
        ends = [rounded(self.setpoints[0], 4), rounded(self.setpoints[1], 4, up=False)]
        ends = ends if ends[0] <= ends[1] else self.setpoints
        return self._replace(setpoints=ends, steady_error=rounded(self.steady_error, 3))


def _real_part(x: Chord, y: Chord) -> Floats:
    """Re(x·ȳ): the lesser of its end values, and a lower bound over each interval."""
    ends, bend, noise = product(x, conjugate(y))
    least = ends.real.min(axis=0)
    return np.array([least, least - bend - noise])


def plants_of(box: PlantBox) -> list[Plant]:
    """The corners of a single loop's box, from the lowest gain and dead time to the highest."""
    vertices, (gains,), *_ = box.enclosure
    plants = [x for x in vertices if isinstance(x, Plant)]
    return [x.with_gain(gain) for x in plants for gain in dict.fromkeys(gains)]


def _ball(box: PlantBox) -> tuple[fmpq, fmpq]:
    """The radii of δa and δb, with the error of sampling."""
    balls = [x for x in box.enclosure.rest if isinstance(x, Ball)]
    return sum((x.den + x.error for x in balls), fmpq()), sum(
        (x.num + x.error for x in balls), fmpq()
    )


def _shortfall(box: PlantBox, controller: Controller, A: Poly) -> float:
    """A μ ≥ 0 with Re(aA/k) ≥ −μ for every plant of the box and its ℓ1 ball; infinite if none.

    |k|² ≥ 2 Re(k₀k̄) − |k₀|², so it is enough that Re(aA·k̄) + μ (2 Re(k₀k̄) − |k₀|²) ≥ 0. That is
    affine in k, so it holds in the box if it does at the corners.
    """
    ends = plants_of(box)
    ks, short, long = list(map(controller.characteristic, ends)), ends[0], ends[-1]
    # With further sensors the ball is that of a model in state space, not of these polynomials.
    error = max(x.error for plant in ends for x in (plant, *plant.sensors))
    den, num = (radius + error for radius in _ball(box))
    changes = [A * den, controller.R * den]
    for x, T in zip((long, *long.sensors), controller.feedbacks, strict=False):
        changes += [T * num, T * DIFFERENCE * x.chord_error(short.delay, long.delay)]
    spectrum = Spectrum([long.a * A, sum(ks, ZERO) / len(ks), *changes, *ks])
    points = np.append(0.0, np.geomspace(0.01 / box.length, math.pi, 48))
    low, high, reached, found = points[:-1], points[1:], 0.0, 0.0
    while len(low):
        top, centre, *rest = zip(*spectrum.chords(low, high), strict=True)
        of_top, *of_k = (1.001 * largest(x) for x in rest[: len(changes)])
        k_change, needed, spare = sum(of_k), np.zeros((2, len(low))), np.full((2, len(low)), np.inf)
        for k in rest[len(changes) :]:
            first = _real_part(top, k) - largest(top) * k_change - of_top * (largest(k) + k_change)
            second = 2 * _real_part(centre, k) - largest(centre) * (largest(centre) + 2 * k_change)
            with np.errstate(all="ignore"):
                needed = np.maximum(
                    needed, np.where(first >= 0, 0.0, -1.001 * first / np.abs(second))
                )
            spare = np.minimum(spare, second)
        needed[np.isnan(needed) | ((needed > 0) & ~(spare > 0))] = math.inf
        # The end values estimate μ, once the sizes over the interval are near those at its ends.
        narrow = largest(centre) <= 1.01 * np.abs(centre[0]).min(axis=0)
        reached = max(reached, needed[0, narrow].max(initial=0.0))
        done = (needed[1] <= 1.1 * reached) | (high - low <= 1e-6 * np.maximum(high, points[1]))
        done |= np.count_nonzero(~done) > _MAX_INTERVALS
        found = max(found, needed[1, done].max(initial=0.0))
        cuts = low[~done] * (1 - _PARTS) + high[~done] * _PARTS
        low, high = cuts[:-1].ravel(), cuts[1:].ravel()
    return found


def _largest_y(box: PlantBox, model: LoopModel) -> fmpq:
    """A bound that |y| keeps to in the end, whatever u does. May raise `UnstableError`."""
    (u,), loads, (den, num) = model.inputs, vector(w.size for w in model.disturbances), _ball(box)
    chord = sum(max(x.errors) for x in box.enclosure.rest if isinstance(x, DelayChord))
    inverse = invert(box.corners[0].plant.A[0, 0])
    push = max(abs(rational(end) - rational(u.rest)) for end in u.range) + rational(u.lsb or 0)
    load, gain = loads.sum(), inverse.impulse(ONE).l1
    plants = (corner.plant for corner in box.corners)
    size = max(
        inverse.impulse(x.B[0, 0]).l1 * push + loads @ [inverse.impulse(c).l1 for c in x.C.rows[0]]
        for x in plants
    )
    size += gain * (num + 2 * chord) * (push + load)
    if (kept := 1 - gain * den) <= 0:
        raise UnstableError("the l1 ball may hold an unstable plant")
    return fmpq(size / kept) * fmpq(101, 100)


def _holdable(
    model: LoopModel,
    program: Program,
    bounds: ErrorBounds,
    low: fmpq,
    high: fmpq,
    within: fmpq | None,
) -> tuple[fmpq, fmpq] | None:
    """A part of the range in which v° and each sensor end strictly inside their limits."""
    sensors, (u,) = (*model.outputs, *model.sensors), program.scaling.inputs
    limits = [[rational(x) - rational(y.rest) for x in y.range] for y in sensors]
    limits.insert(1, [(x - u.rest) * u.lsb for x in (u.low, u.high)])
    gains = np.concatenate([corner.setpoint.static[:, : len(limits)] for corner in bounds.corners])
    spreads = np.zeros((2, len(limits)), object)
    for _ in range(3):  # The spreads grow with the range, so those of a wider one hold.
        for (bottom, top), column, (under, over) in zip(limits, gains.T, spreads.T, strict=True):
            room = (top - bottom) / 2**16
            bottom, top = bottom - under + room, top - over - room
            for gain in set(column):
                if bottom > top or not (gain or bottom <= 0 <= top):
                    return None
                if gain:
                    least, most = sorted([bottom / gain, top / gain])
                    low, high = max(low, least), min(high, most)
        if low > high:
            return None
        statics = np.concatenate([gains * low, gains * high])
        ends = bounds.held(low, high, within).ends[:, : len(limits)]
        if all(
            bottom < a and b < top for (bottom, top), (a, b) in zip(limits, ends.T, strict=True)
        ):
            return low, high
        spreads = ends - np.array([statics.min(axis=0), statics.max(axis=0)])
    return None


def recovery(bounds: ErrorBounds, risk: Callable[[], str]) -> Recovery:
    """Raises `UnstableError` if a float's errors are not bounded over the range of y.

    `risk` gives the key of any reason why a clipping sensor may keep the loop from recovering.
    """
    model, program = bounds.model, bounds.program
    if model.arrays:
        return Recovery(False, REASONS["matrix"])
    (y,), (u,), rest = model.outputs, program.scaling.inputs, rational(model.outputs[0].rest)
    if y.wrap:
        return Recovery(False, REASONS["angle"])
    for block in (*bounds.blocks, *(x for box in bounds.boxes for x in box.enclosure.rest)):
        idle = isinstance(block, Slew) and block.rate - block.slack >= (u.high - u.low) * u.lsb
        if block in model.added or not (
            idle or isinstance(block, Clamp | Clip | Ball | DelayChord)
        ):
            return Recovery(False, f"the circle criterion does not cover {block.name}")
    controller, observer = program.channels[0].controller, program.channels[0].observer
    shortfall = 0.0
    for found in each(_shortfall, [(box, controller, observer) for box in bounds.boxes]):
        if math.isinf(shortfall := max(shortfall, found)):
            break
    radius = max(abs(plants_of(box)[0].a.poles()).max(initial=0.0) for box in bounds.boxes)
    kind = "unstable" if radius > 1 + 1e-9 else "marginal" if radius > 1 - 1e-12 else "circle"
    # The theorem assumes that y comes back into its range. Do not call it proved where that is
    # doubtful: while the sensor clips, some loops oscillate for ever.
    if not shortfall and (reason := risk()):
        room = min(abs(rational(end) - rest) for end in y.range)
        if model.sensors or max(_largest_y(box, model) for box in bounds.boxes) > room:
            return Recovery(False, REASONS[reason])
    wanted = model.setpoints if shortfall or (y.setpoint and y.setpoint.range) else y.range
    (low, high), within = (rational(x) - rest for x in wanted), None
    held = _holdable(model, program, bounds, low, high, within)
    if held is None and not (shortfall or model.sensors) and program.format.is_float:
        within = max(_largest_y(box, model) for box in bounds.boxes)
        held = _holdable(model, program, bounds, low, high, within)
    if held is None or math.isinf(shortfall):
        return Recovery(False, REASONS[kind if shortfall else "room"])
    totals = bounds.held(*held, within)
    setpoints = [short(rest + held[0]), short(rest + held[1], up=False)]
    setpoints = setpoints if held[0] < held[1] else [float(rest + held[0])] * 2
    steady = short(total(totals.steady_error)[0])
    if not shortfall:
        return Recovery(True, REASONS["proved"], setpoints, steady)
    least, most = totals.ends[:, 1]
    margin = min(least - (u.low - u.rest) * u.lsb, (u.high - u.rest) * u.lsb - most)
    # The code's limits may lie a little inside u_range.
    bottom, top = map(rational, model.inputs[0].range)
    excess = margin / binary(1.01 * shortfall) - max(u.value(u.low) - bottom, top - u.value(u.high))
    if excess <= 0:
        return Recovery(False, REASONS[kind])
    return Recovery(False, REASONS[kind], setpoints, steady, short(excess, up=False, digits=2))
