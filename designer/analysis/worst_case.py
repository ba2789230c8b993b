"""Peaks in frequency, stability and the delay margin over whole ranges of gain and dead time.

Each is a branch and bound on the boxes of `frequency_boxes`. A search that runs out of boxes
returns the bound that it has reached, so a result can be pessimistic but never optimistic. The
sampled plant's coefficients, which hold about 200 bits, are taken as exact.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import count

import numpy as np
from flint import fmpq

from ..models.controller import Controller
from ..models.limits import Band
from ..plants.plant import Plant
from ..plants.uncertainty import Uncertainty
from ..polynomials.poly import Floats
from ..polynomials.polynomial_enclosure import ROUNDOFF
from ..polynomials.rationals import binary, rational
from ..polynomials.response_bounds import is_stable
from .frequency_boxes import (
    FRACTION,
    GAIN,
    OMEGA,
    WHOLE,
    LoopEnclosure,
    Span,
    SpanLoops,
    halved,
    shifts,
    spans,
)

_TIGHT = 2e-5  # a peak is bounded to within this fraction,
_DECISIVE = 1e-8  # or this one if needed to decide whether the limit is met
_TOUCHING = 1e-6  # a loop gain this near to −1 counts as −1
_BATCH = 2048
_MAX_BOXES = 2_000_000  # for a peak
_MAX_ROUNDS = 2_000  # for a zero of k
_FOREVER = fmpq(2**40)  # samples

_loops = lru_cache(maxsize=16)(SpanLoops)


@dataclass(frozen=True)
class WorstCase:
    """A bound, and the gain and the dead time in samples that came nearest to it."""

    bound: float
    gain: float
    delay: fmpq

    def member(self, plant: Plant) -> Plant:
        """The plant at this gain and dead time; whole samples only for a plant in z or q."""
        delay = self.delay if plant.continuous else fmpq(self.delay.floor())
        delayed = plant if delay == plant.delay else plant.with_delay(delay)
        return delayed.with_gain(rational(round(self.gain, 12)))


def _ranges(plant: Plant, uncertainty: Uncertainty) -> tuple[tuple[float, float], fmpq, fmpq]:
    gains, delays = uncertainty.gains(), uncertainty.delays(plant)
    return (float(gains[0]), float(gains[-1])), delays[0], delays[-1]


def _least(corners: Floats) -> Floats:
    return np.asarray(corners.reshape(-1, corners.shape[-1]).min(axis=0))


def _most(corners: Floats) -> Floats:
    return -_least(-corners)


def _next_batch(boxes: Floats, keys: Floats, size: int) -> tuple[Floats, Floats, Floats]:
    """The boxes with the least keys; then the others, with their keys."""
    order = np.argsort(keys, kind="stable")
    return boxes[..., order[:size]], boxes[..., order[size:]], keys[order[size:]]


@lru_cache(maxsize=64)
def peak(plant: Plant, uncertainty: Uncertainty, controller: Controller, band: Band) -> WorstCase:
    """An upper bound on the gain that a band limits."""
    gains, short, long = _ranges(plant, uncertainty)
    reached, bound = WorstCase(0.0, 1.0, plant.delay), 0.0
    for span in spans(plant, short, long):
        loops = _loops(plant, controller, span, band.sensor[0])
        boxes = loops.cover(gains, *band.radians(plant.sample_time))
        with np.errstate(all="ignore"):
            reached, own = _peak(loops, boxes, band.of, band.max, reached)
        bound = max(bound, own)
    return WorstCase(bound, reached.gain, reached.delay)


def _peak(
    loops: SpanLoops, boxes: Floats, of: str, limit: float, reached: WorstCase
) -> tuple[WorstCase, float]:
    """The largest value at a corner, if above `reached`, and a bound over all the boxes."""
    row, settled, used = int(of == "noise_gain"), 0.0, 0
    keys = np.full(boxes.shape[-1], -math.inf)  # minus the bound of each box's parent
    while len(keys) and used < _MAX_BOXES:
        batch, boxes, keys = _next_batch(boxes, keys, _BATCH)
        used += batch.shape[-1]
        enclosure = LoopEnclosure(loops, batch)
        ends, bend, noise = (part[row] for part in enclosure.chords)
        top, size = np.abs(ends)[:, None, None, None], np.abs(enclosure.k)
        values = np.nan_to_num(top / size)
        corner = np.unravel_index(np.argmax(values), values.shape)
        if values[corner] > reached.bound:
            at = batch[range(4), corner[:4], corner[4]]
            delay = loops.span.delay(at[WHOLE], at[FRACTION])
            reached = WorstCase(float(values[corner]), float(at[GAIN]), delay)
        enough = reached.bound * (1 + _TIGHT) + 1e-200
        if reached.bound <= limit:
            enough = min(enough, max(limit, reached.bound * (1 + _DECISIVE)))
        ceiling = (top + bend + noise) * (1 + ROUNDOFF)
        floors = [enclosure.floor, *enclosure.floors_for_any_whole]
        bounds = np.min([_most(np.where(x > 0, ceiling / x, math.inf)) for x in floors], axis=0)
        bounds[np.isnan(bounds)] = math.inf
        distance = _least(size)
        widths = enclosure.widths(distance)
        # Where even the worst phase would do, there is no need to follow the turns of q^n.
        any_whole = enclosure.clear_of_unit_gain(top / enough) & (enclosure.turns.max(axis=0) > 0.5)
        if any_whole.any():
            widths = np.where(any_whole, enclosure.widths_for_any_whole(), widths)
        widths[OMEGA] += distance * np.sqrt(8 * bend / _most(ceiling))
        open_ = (bounds > enough) & (widths.max(axis=0) > _DECISIVE * distance + enclosure.noise)
        settled = max(settled, float(bounds[~open_].max(initial=0.0)))
        halves, parents = halved(batch[..., open_], widths[:, open_])
        boxes = np.concatenate([halves, boxes], axis=-1)
        keys = np.concatenate([-bounds[open_][parents], keys])
    return reached, max(settled, -float(keys.min(initial=0.0)))


def _earliest(span: Span, boxes: Floats) -> WorstCase:
    delays = span.shortest(boxes)
    box = boxes[..., np.argmin(delays)]
    delay = min(span.delay(box[WHOLE, 0], fraction) for fraction in box[FRACTION])
    return WorstCase(float(delays.min()), float(box[GAIN].mean()), delay)


def _advanced(loops: SpanLoops, boxes: Floats) -> tuple[Floats, Floats]:
    """One search step. Returns the boxes still open, and those in which k may be zero.

    Each box holds one n and stands for all later ones. Where k is clear of zero, n advances as far
    as is safe. A box in which the loop gain cannot have size 1 is dropped.
    """
    enclosure, stepped = LoopEnclosure(loops, boxes), loops.span.stepped
    below, above = (_least(floor) > 0 for floor in enclosure.floors_for_any_whole)
    room, distance = _least(enclosure.floor), _least(np.abs(enclosure.k))
    step = room / enclosure.speed * (1 - 1e-3)
    widths = enclosure.widths(distance)
    divisible = widths.max(axis=0) > _TOUCHING * _most(np.abs(enclosure.back)) + enclosure.noise
    coarse = ~(room > distance / 2)
    widths *= coarse & divisible
    if (hopeful := enclosure.clear_of_unit_gain(4 * enclosure.noise) & ~(below | above)).any():
        own = enclosure.widths_for_any_whole()
        hopeful &= own.max(axis=0) > 0
        widths = np.where(hopeful, own, widths)
    touching = coarse & ~divisible & ~hopeful & ~((step > 0) & stepped)
    moved = boxes.copy()
    moved[WHOLE] += np.where(step > 0, np.floor(step) + 1 if stepped else step, 0.0)
    open_ = ~(below | above | touching)
    return halved(moved[..., open_], widths[:, open_])[0], boxes[..., touching & ~(below | above)]


def _first_zero(pieces: list[SpanLoops], gains: tuple[float, float], found: WorstCase) -> WorstCase:
    """A dead time below which k has no zero on the unit circle; `found` if that is sooner."""
    pending = {loops: loops.cover(gains) for loops in pieces}
    for boxes in pending.values():
        boxes[WHOLE, 1] = boxes[WHOLE, 0]
    for rounds in count():
        for loops, boxes in pending.items():
            within = boxes[WHOLE, 0] <= loops.span.whole[1]
            pending[loops] = boxes[..., within & (loops.span.shortest(boxes) < found.bound)]
        if not (pending := {loops: boxes for loops, boxes in pending.items() if boxes.size}):
            break
        loops = min(pending, key=lambda x: x.span.shortest(pending[x]).min())
        span, boxes = loops.span, pending[loops]
        if rounds == _MAX_ROUNDS:
            return _earliest(span, boxes)
        batch, boxes, _ = _next_batch(boxes, span.shortest(boxes), _BATCH // 8)
        left, touching = _advanced(loops, batch)
        if touching.size:
            found = _earliest(span, touching)
        pending[loops] = np.concatenate([left, boxes], axis=-1)
    return found


def _first_instability(
    plant: Plant, controller: Controller, gains: tuple[float, float], short: fmpq, long: fmpq
) -> WorstCase:
    """The first dead time from `short` at which stability may be lost; infinite if past `long`.

    The loop must be stable at `short`. Poles move continuously, so it stays stable until k has a
    zero on the unit circle.
    """
    found = WorstCase(math.inf, 1.0, long)
    pieces: Iterator[Span] = spans(plant, short, long)
    if plant.continuous is None and short < long:
        pieces = iter([shifts(plant, short, long, stepped=False)])
        found = _at_half_the_sample_rate(plant, controller, gains, short) or found
    with np.errstate(all="ignore"):
        return _first_zero([_loops(plant, controller, span, 0) for span in pieces], gains, found)


def _at_half_the_sample_rate(
    plant: Plant, controller: Controller, gains: tuple[float, float], start: fmpq
) -> WorstCase | None:
    """The zero of k(−1) = aR + g·bT·cos πτ, if there is one.

    A delay of τ samples turns every other frequency, but scales the sequence (−1)^t by cos πτ.
    """
    back = plant.a(-1) * controller.R(-1)
    forward = controller.forward(plant.with_delay(start).numerators)(-1)
    zeros = [
        (math.acos(float(-back / (forward * binary(gain)))) / math.pi, gain)
        for gain in gains
        if forward and abs(forward * binary(gain)) >= abs(back)
    ]
    if not zeros:
        return None
    further, gain = min(zeros)
    delay = start + binary(max(further - _TOUCHING, 0.0))
    return WorstCase(float(delay), gain, delay)


def _losses(
    plant: Plant, uncertainty: Uncertainty, controller: Controller, beyond: fmpq
) -> Iterator[tuple[fmpq, WorstCase]]:
    """Yield the range's nearest dead time at or below each loss of stability, and that loss.

    A plant in z or q may lose stability between two whole samples and regain it at the next.
    """
    gains, start, long = _ranges(plant, uncertainty)
    while start <= long:
        found = _first_instability(plant, controller, gains, start, long + beyond)
        if math.isinf(found.bound):
            return
        base = min(found.delay if plant.continuous else fmpq(found.delay.floor()), long)
        yield base, found
        if plant.continuous:
            return
        start = base + 1
        if start <= long and not is_stable(controller.characteristic(plant.with_delay(start))):
            yield start, WorstCase(float(start), 1.0, start)
            return


@lru_cache(maxsize=64)
def instability(plant: Plant, uncertainty: Uncertainty, controller: Controller) -> WorstCase | None:
    """A gain and dead time at which the loop is not proved stable; None if there is none.

    The caller must have proved it stable at the shortest dead time.
    """
    losses = _losses(plant, uncertainty, controller, fmpq())
    return next((found for base, found in losses if found.delay == base), None)


@lru_cache(maxsize=64)
def delay_margin(plant: Plant, uncertainty: Uncertainty, controller: Controller) -> WorstCase:
    """Seconds of extra dead time that every loop in the ranges tolerates; all must be stable.

    For a plant in s it lies in front of the continuous plant. A plant in z or q says nothing of
    the time between samples, so there a fraction of a sample is the ideal delay e^(−jωτ). The
    worst plant's dead time includes the `folded` part of the margin.
    """
    least = WorstCase(math.inf, 1.0, plant.delay)
    for base, found in _losses(plant, uncertainty, controller, _FOREVER):
        seconds = float(found.delay - base) * plant.sample_time * (1 - 1e-9)
        if seconds < least.bound:
            least = WorstCase(seconds, found.gain, base + binary(folded(plant, seconds)))
    return least


def folded(plant: Plant, seconds: float) -> float:
    """The fractional samples of an extra dead time, which change the gain through aliasing."""
    return seconds / plant.sample_time % 1 if plant.continuous else 0.0
