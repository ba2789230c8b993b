"""Lower bounds on |k| = |aR + g·bT| over boxes of frequency, gain and dead time.

A dead time is n whole samples and a fraction, which a parameter λ runs through. Then
b = q^n Σ x_j(λ) b_j(q), with the weights x_j and the polynomials b_j of a `Span`. Over a box in
(ω, λ, g, n), k is its multilinear interpolation between the corners plus an error of second order.
For any |u| = 1,

    |k| ≥ Re(ū k),    |k| ≥ Re(ū aR) − g|bT|,    |k| ≥ g Re(ū bT) − |aR|.

Each right side is concave along every edge, so it is least at a corner. The last two do not
depend on n, so they hold for every number of whole samples at once.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from flint import fmpq
from numpy.typing import NDArray

from ..models.controller import Controller
from ..plants.plant import Plant, hold
from ..plants.zero_order_hold import FINEST, Flow
from ..polynomials.poly import DIFFERENCE, Complexes, Floats, Poly
from ..polynomials.polynomial_enclosure import ROUNDOFF, Spectrum
from ..polynomials.rationals import binary, rational
from .frequency_response import grid

# Boxes are an array [side, lower or upper end, box]. These are its sides.
OMEGA, FRACTION, GAIN, WHOLE = range(4)
_CORNERS = (0, 1, 2, 3)  # the axes of a value at the corners; the last axis counts the boxes

_flow = lru_cache(maxsize=16)(Flow)


def _fixed(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    return np.ones((1, 1, len(low))), np.zeros((1, len(low)))


def _straight(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    return np.array([np.ones((2, len(low))), [low, high]]), np.zeros((2, len(low)))


@dataclass(frozen=True)
class Span:
    """The numerators q^n Σ x_j(λ) `basis`[j], for 0 ≤ λ ≤ 1 and n within `whole`.

    `weights` gives x at both ends of intervals of λ, and its distance from the chord between.
    The dead time is n plus an offset that is linear in λ. Without `stepped`, n is any real number.
    """

    basis: tuple[tuple[Poly, ...], ...]  # each with a polynomial for each sensor
    weights: Callable[[Floats, Floats], tuple[Floats, Floats]]
    whole: tuple[float, float]
    offsets: tuple[fmpq, fmpq]
    stepped: bool = True

    def delay(self, whole: float, fraction: float) -> fmpq:
        first, last = self.offsets
        return binary(whole) + first + binary(fraction) * (last - first)

    def shortest(self, boxes: Floats) -> Floats:
        """The least dead time in each box."""
        first, last = map(float, self.offsets)
        return np.asarray(boxes[WHOLE, 0] + (first + boxes[FRACTION] * (last - first)).min(axis=0))


def shifts(plant: Plant, short: fmpq, long: fmpq, stepped: bool = True) -> Span:
    """The span that shifts the sampled plant in time, to dead times from `short` to `long`."""
    offset = plant.delay - plant.lag
    whole = float(short - offset), float(long - offset)
    numerators = tuple(b.shifted(-plant.lag) for b in plant.numerators)
    return Span((numerators,), _fixed, whole, (offset, offset), stepped)


def spans(plant: Plant, short: fmpq, long: fmpq) -> Iterator[Span]:
    """Yield spans that cover the plant at every dead time from `short` to `long` samples."""
    if plant.continuous is None or short == long == plant.delay:
        yield shifts(plant, short, long)
        return
    num, den = plant.continuous
    sampler = hold(den, rational(plant.sample_time))
    each = (sampler.basis(x.continuous[0]) for x in (plant, *plant.sensors) if x.continuous)
    basis = tuple(zip(*each, strict=True))
    first, last = short.ceil(), long.floor()
    # A dead time is n − t samples, where t is how long the new input has acted at the next sample.
    parts = [(last + 1, last + 1, last + 1 - long, last + 1 - short)]
    if first <= last:
        parts = [
            (first, first, fmpq(), first - short),
            (first + 1, last, fmpq(), fmpq(1)),
            (last + 1, last + 1, last + 1 - long, fmpq(1)),
        ]
    for low, high, early, late in parts:
        if low <= high and early < late:
            weights = _flow(sampler, early, late).weights
            yield Span(basis, weights, (float(low), float(high)), (-early, -late))
    if num.degree == den.degree and first < long:
        # Just past a whole sample, the direct term jumps to the next one. A straight line across
        # the jump keeps the set of plants connected, which the proof of stability needs.
        jump = -plant.a * DIFFERENCE * (num[num.degree] / den[den.degree])
        whole = float(first), float(long.ceil() - 1)
        yield Span((basis[-1], (jump,)), _straight, whole, (fmpq(), fmpq()))


class SpanLoops:
    """The loops of one controller with every plant of a span. The noise is that of `sensor`."""

    def __init__(self, plant: Plant, controller: Controller, span: Span, sensor: int = 0) -> None:
        self.span = span
        products = [plant.a * controller.R, plant.a * controller.feedbacks[sensor]]
        products += map(controller.forward, span.basis)
        self.spectrum = Spectrum(products)
        self._degree = max(p.degree for p in products)

    def cover(self, gains: tuple[float, float], low: float = 0.0, high: float = math.pi) -> Floats:
        """The initial boxes, which cover these gains and frequencies and the whole span."""
        omega = grid(1e-6, self._degree // 4, per_decade=8)
        omega = np.concatenate([[low], omega[(low < omega) & (omega < high)], [high]])
        boxes = np.empty((4, 2, len(omega) - 1))
        boxes[OMEGA] = omega[:-1], omega[1:]
        boxes[FRACTION:] = np.array([(0.0, 1.0), gains, self.span.whole])[..., None]
        return boxes


def _unit(values: Complexes) -> Complexes:
    """For each box, the mean direction of its corner values, as a complex number of size 1."""
    total = (values / (np.abs(values) + 1e-300)).sum(axis=_CORNERS)
    return np.asarray(np.exp(1j * np.angle(total)))


def _change(values: Complexes, side: int) -> Floats:
    """The largest change along the edges of one side."""
    return np.asarray(np.abs(np.diff(values, axis=side)).max(axis=_CORNERS, initial=0.0))


def _ends(boxes: Floats, side: int) -> Floats:
    """One side's ends along its own axis; only one of them if they agree in every box."""
    ends = boxes[side, :1] if (boxes[side, 0] == boxes[side, 1]).all() else boxes[side]
    return np.expand_dims(ends, tuple(axis for axis in _CORNERS if axis != side))


class LoopEnclosure:
    """Bounds on k over some boxes. Values at the corners are arrays [ω, λ, g, n, box]."""

    def __init__(self, loops: SpanLoops, boxes: Floats) -> None:
        self._boxes = boxes
        self.chords = ends, bend, noise = loops.spectrum.chords(*boxes[OMEGA])
        weights, strays = loops.span.weights(*boxes[FRACTION])
        gain, largest = boxes[GAIN, 1], np.abs(weights).max(axis=1)
        sizes = np.abs(ends).max(axis=1) + bend + noise
        self.back = ends[0][:, None, None, None]  # aR
        summed = np.einsum("jwm,jfm->wfm", ends[2:], weights)
        self.forward = summed[:, :, None, None] * _ends(boxes, GAIN)  # g·bT without q^n
        self._reach = np.abs(self.forward).max(axis=_CORNERS)
        self._bends = np.zeros((4, boxes.shape[-1]))
        self._bends[OMEGA] = bend[0] + gain * (largest * bend[2:]).sum(axis=0)
        self._bends[FRACTION] = gain * (strays * sizes[2:]).sum(axis=0)
        noise = noise + ROUNDOFF * sizes
        self.noise = noise[0] + gain * (largest * noise[2:]).sum(axis=0)
        self._error = self._bends.sum(axis=0) + self.noise
        omega = boxes[OMEGA][:, None, None, None]
        self.k = self.back + self.forward * np.exp(-1j * omega * _ends(boxes, WHOLE))

    @cached_property
    def turns(self) -> Floats:
        """How far q^n turns along ω and along n, in radians."""
        (low, high), (few, many) = self._boxes[OMEGA], self._boxes[WHOLE]
        return np.array([many * (high - low), high * (many - few)])

    @cached_property
    def _turning_bends(self) -> Floats:
        bends = self._bends.copy()
        bends[[OMEGA, WHOLE]] += np.minimum(self.turns**2 / 8, 2) * self._reach
        # A product of two lines is within a quarter of the product of their changes of its chord.
        bends[OMEGA] += np.minimum(self.turns[0], 2) * _change(self.forward, OMEGA) / 4
        return bends

    @cached_property
    def floor(self) -> Floats:
        """Corner values whose interpolation is at most |k| throughout the box."""
        phase = self._boxes[WHOLE, 1] * self._boxes[OMEGA, 1] * 2.0**-51  # the round-off of nω
        error = self._turning_bends.sum(axis=0) + self.noise + phase * self._reach
        return np.asarray((self.k * _unit(self.k).conj()).real - error)

    @cached_property
    def floors_for_any_whole(self) -> list[Floats]:
        """Like `floor`, but valid for every n: one for a loop gain below 1, one for above."""
        pairs = (self.back, self.forward), (self.forward, self.back)
        return [(x * _unit(x).conj()).real - np.abs(y) - self._error for x, y in pairs]

    @property
    def speed(self) -> Floats:
        """A bound on the change of k for each further sample of n."""
        return np.asarray(self._boxes[OMEGA, 1] * (self._reach + self._error))

    def clear_of_unit_gain(self, room: Floats) -> NDArray[np.bool_]:
        """Whether at every corner the same one of |aR| and g|bT| is the larger, by `room`."""
        gaps = np.abs(self.back) - np.abs(self.forward)
        return np.asarray((gaps > room).all(axis=_CORNERS) | (-gaps > room).all(axis=_CORNERS))

    def widths(self, distance: Floats) -> Floats:
        """How much each side of a box loosens `floor` where |k| is `distance`; guides splitting."""
        changes = [_change(self.k, side) for side in _CORNERS]
        return self._widths(changes, self._turning_bends, distance)

    def widths_for_any_whole(self) -> Floats:
        """How much each side of a box loosens `floors_for_any_whole`; guides splitting."""
        changes = [_change(self.forward, side) for side in _CORNERS]
        changes[OMEGA] += _change(self.back, OMEGA)
        distance = np.maximum(np.abs(self.back).max(axis=_CORNERS), self._reach)
        return self._widths(changes, self._bends, distance)

    def _widths(self, changes: list[Floats], bends: Floats, distance: Floats) -> Floats:
        # A change δ across the direction u lowers Re(ū k) by about δ²/(8·distance).
        widths = np.array(changes) + bends + np.sqrt(8 * bends * distance)
        low, high = self._boxes[:, 0], self._boxes[:, 1]
        finest = high * 2.0**-50
        finest[FRACTION] = FINEST
        return np.where(high - low > finest, widths, 0.0)


def halved(boxes: Floats, widths: Floats) -> tuple[Floats, NDArray[np.intp]]:
    """Bisect each box along its widest sides. Returns the parts and each one's parent index."""
    parents = np.arange(boxes.shape[-1])
    chosen = (widths > 0) & (2 * widths >= widths.max(axis=0))
    for side in np.flatnonzero(chosen.any(axis=1)):
        cut = chosen[side, parents]
        lower, upper = boxes.copy(), boxes[..., cut]
        middle = upper[side].mean(axis=0)
        lower[side, 1, cut] = np.floor(middle) if side == WHOLE else middle
        upper[side, 0] = np.floor(middle) + 1 if side == WHOLE else middle
        boxes, parents = np.concatenate([lower, upper], axis=-1), np.append(parents, parents[cut])
    return boxes, parents
