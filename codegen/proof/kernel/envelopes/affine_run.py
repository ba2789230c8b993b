"""Follow a cell through the clamps in affine arithmetic, a block of samples at a time.

The state is a zonotope. Over a block each clamp is replaced by one chord, so the loop is linear,
and what the chords miss are inputs. Guess an interval for each input. It depends only on signals
that it does not affect in the same sample. So if the signals that follow from the guess confirm it,
it holds throughout. (The part of `DRIVE` that is of second order does affect its own bound, but by
a factor spread² < 1, so the same follows.)

A block is long while the inputs change little, and can be a single sample.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .....designer.polynomials.poly import Floats
from ..sets.linear_system import Intervals, Outlook, Ranges, Responses, level_of
from ..sets.tubes import ROUNDOFF, recent_peak
from ..sets.zonotopes import Zonotope
from .cell_equations import Cell, Input, Slopes
from .clamped_loop import EscapedError, LostError, clamp_excess

LONGEST = 512  # samples in a block
_SLOPES = 32  # A slope is a multiple of one over this, so that its tables are used again.
_FURTHER = 1e6  # a run that is not a real one may go this far beyond the reach
_STEADY = np.zeros((0, 2))


class Pinned(NamedTuple):
    """Inputs that are given, where the loop is taken as one linear system."""

    slopes: Slopes
    inputs: Intervals


@dataclass(frozen=True)
class Block:
    start: AffineRun
    slopes: Slopes
    inputs: Intervals
    known: Floats  # how the known inputs differ from their first values; no rows if they do not
    ranges: Ranges
    untidy: bool  # whether the state's error has come to matter

    def __len__(self) -> int:
        return len(self.ranges.low)

    @property
    def values(self) -> Floats:
        """The known inputs at its start."""
        return self.inputs.least[: self.start.cell.loop.known]

    @property
    def record(self) -> Floats:
        """For each sample, the least and the greatest y, u, and each further sensor."""
        cell, (low, high, _) = self.start.cell, self.ranges
        limits = cell.loop.limits_of(self.values)
        u = (np.clip(x[:, cell.signals["slewed"]], *limits) for x in (low, high))
        sensors = (x[:, i] for i in cell.sensors for x in (low, high))
        return np.column_stack([low[:, 0], high[:, 0], *u, *sensors])

    def outlook(self, responses: Responses) -> Outlook:
        """Of other signals of its system."""
        return Outlook(responses, self.start.state, len(self), self.known)

    @cached_property
    def end(self) -> AffineRun:
        run, cell, inputs = self.start, self.start.cell, self.inputs
        effects = inputs.radius * cell.weights
        minor = effects < 1e-7 * effects.sum() + 1e-10 * np.ptp(cell.loop.limits)
        system = cell.responses(self.slopes).system
        state = system.advanced(run.state, len(self), inputs, self.known, minor)
        if self.untidy or state.values.shape[2] > 2 * run.columns + 4 * cell.size + 50:
            run = run.merged(state)
            state = run.state
        record, recent = self.record, run.recent
        if cell.window:
            recent = np.append(recent, _sizes(self.ranges, cell.signals["h"]))[-cell.window :]
        peaks = np.maximum(run.peaks, np.abs(record[:, :4]).reshape(-1, 2, 2).max(axis=(0, 2)))
        return replace(
            run,
            state=state,
            time=run.time + len(self),
            stride=len(self),
            peaks=peaks,
            recent=recent,
            last_u=record[-1, 2:4],
        )


def _sizes(ranges: Ranges, signal: int) -> Floats:
    return np.maximum(-ranges.low[:, signal], ranges.high[:, signal])


def _chord(low: float, high: float, limits: tuple[float, float]) -> float:
    inside = max(min(high, limits[1]) - max(low, limits[0]), 0) / max(high - low, 1e-290)
    return round(_SLOPES * inside) / _SLOPES if inside >= 0 else 0.0  # It may be NaN.


@dataclass(frozen=True)
class AffineRun:
    """Every state that the loop may be in at one time, for the plants of a cell."""

    cell: Cell
    tolerance: float  # how much wider than a sample's own the inputs of its block may be
    largest_load: float  # the sum over the scenario's disturbances
    state: Zonotope
    peaks: Floats  # of |y| and |u| so far
    recent: Floats  # |h| in the last samples
    last_u: Floats  # its ends, which only guide the choice of slopes
    time: int = 0
    stride: int = 1  # the length of the last block
    columns: int = 0  # of the state after the last merge
    young: bool = True  # whether its time is that since w was zero
    held: float | None = None  # if set, u is this, and the sensor does not clip
    pinned: Pinned | None = None

    @classmethod
    def at_rest(cls, cell: Cell, tolerance: float, largest_load: float) -> AffineRun:
        state, zeros = Zonotope.zero(cell.terms, cell.size), np.zeros(2)
        return cls(cell, tolerance, largest_load, state, zeros, np.zeros(cell.window), zeros)

    def merged(self, state: Zonotope, roughly: bool = False) -> AffineRun:
        """With this state, in fewer generators."""
        cell, count = self.cell, state.values[:, 0].size
        cell.meter(2500 + count * (250 + cell.size) / 80 + cell.size**2 / 5)
        limits = (self.tolerance, 0) if roughly else (self.tolerance / 5, 12 * cell.size + 400)
        state = cell.merger.merged(state, *limits)
        return replace(self, state=state, columns=state.values.shape[2])

    def _limits(self, values: Floats) -> tuple[float, float]:
        return self.cell.loop.limits_of(values) if self.held is None else (self.held, self.held)

    # The inputs that given signals cause.

    def external(self, ranges: Ranges, slopes: Slopes, values: Floats) -> Intervals:
        """Those that do not come from the cell's width. `values` are the known ones."""
        cell, loop, (low, high, _) = self.cell, self.cell.loop, ranges
        most = np.tile(cell.radii(slopes.leak), (len(low), 1))
        least, slewed = -most, cell.signals["slewed"]
        least[:, : loop.known] = most[:, : loop.known] = values
        limits, change = self._limits(values), cell.inputs["change"]
        y, s = (low[:, 0], high[:, 0]), (low[:, slewed], high[:, slewed])
        if self.held is None and (y[0].min() < loop.readable[0] or y[1].max() > loop.readable[1]):
            down, up = loop.misreading(*y)
            least[:, Input.NOISE] += down
            most[:, Input.NOISE] += up
        if cell.slews:
            step = low[:, cell.signals["step"]], high[:, cell.signals["step"]]
            down, up = clamp_excess(*step, (-loop.rate, loop.rate), slopes.slew)
            slack = loop.rate_slack * (np.maximum(-step[0], step[1]) >= loop.rate)
            least[:, Input.SLEW], most[:, Input.SLEW] = down - slack, up + slack
        least[:, Input.CLAMP], most[:, Input.CLAMP] = clamp_excess(*s, limits, slopes.clamp)
        # δa and δb act on earlier samples only. Without them, a crude bound serves.
        y_peak, u_peak = _FURTHER * np.ptp(loop.reach), np.abs(loop.limits).max()
        if loop.num_l1 or loop.den_l1:
            u = np.abs(np.clip(s, *limits)).max(axis=0)
            y_peak, u_peak = np.maximum(
                np.maximum.accumulate([_sizes(ranges, 0), u], axis=1), self.peaks[:, None]
            )
        w = loop.disturbance + self.largest_load
        undelayed = cell.undelayed_error * self.largest_load * (1 + 4 * ROUNDOFF)
        most[:, change] = loop.plant_change(cell.box, y_peak, u_peak, w)[..., None] + undelayed
        least[:, change] = -most[:, change]
        return Intervals(least, most)

    def second_order(self, ranges: Ranges) -> Floats:
        """The radii of those that do."""
        cell, own = self.cell, np.zeros((len(ranges.low), self.cell.count))
        cell.meter(200 + len(own) / 2)
        if cell.terms > 1:
            varying = ranges.varying[:, cell.signals["drive"]]
            own[:, Input.DRIVE], own[:, Input.LATE] = cell.spread * varying, cell.late * varying
        if cell.window:
            sizes = np.append(self.recent, _sizes(ranges, cell.signals["h"]))
            own[:, cell.inputs["chord"]] = (
                cell.chord * recent_peak(sizes, cell.window)[cell.window :, None]
            )
        return own * (1 + ROUNDOFF)

    def _needed(self, ranges: Ranges, slopes: Slopes, values: Floats) -> Intervals:
        own = self.second_order(ranges)
        least, most = self.pinned.inputs if self.pinned else self.external(ranges, slopes, values)
        return Intervals(least - own, most + own)

    # The choices, which affect only how tight the result is.

    def chords(self, ranges: Ranges, values: Floats) -> Slopes:
        """Those of the clamps over the first sample's ranges, with the lasting model of w."""
        cell, rate = self.cell, self.cell.loop.rate

        def ends(name: str) -> tuple[float, float]:
            return ranges.low[0, cell.signals[name]], ranges.high[0, cell.signals[name]]

        clamp = _chord(*ends("slewed"), self._limits(values))
        slew = _chord(*ends("step"), (-rate, rate)) if cell.slews else 1.0
        return Slopes(slew, clamp, cell.leak)

    def glance(self, values: Floats) -> tuple[Slopes, Intervals]:
        """Slopes for the next sample, and roughly its inputs."""
        if self.pinned:
            return self.pinned
        cell, loop = self.cell, self.cell.loop
        most = cell.radii(cell.leak)[loop.known :]
        inputs = Intervals(np.append(values, -most), np.append(values, most))
        ranges = Outlook(cell.free, self.state, 1, _STEADY).ranges(inputs, 1)
        if cell.slews:
            for v in ranges[:2]:
                last = self.last_u[int(v is ranges.high)]
                v[0, cell.signals["slewed"]] = last + np.clip(v[0, 1] - last, -loop.rate, loop.rate)
        slopes = self.chords(ranges, values)
        if self.young and cell.keeps_w and self.time * loop.drift < loop.disturbance / 2:
            slopes = slopes._replace(leak=0.0 if loop.drift < loop.disturbance else cell.leak)
        return slopes, self._needed(ranges, slopes, values).hull()

    def _allowed(self, width: Floats) -> Floats:
        """The most that a block's inputs may add up to, where a sample's do to `width`."""
        cell, (low, high) = self.cell, self.cell.loop.limits
        least = 2 * cell.radii(cell.leak) @ cell.weights + (high - low) / 500
        return np.asarray(width + self.tolerance * np.maximum(width, least))

    def _length(self, needed: Intervals) -> int:
        """The longest block over which one interval for each input loses little."""
        (least, most), weights = needed, self.cell.weights
        mean = np.cumsum((most - least) @ weights) / np.arange(1, len(most) + 1)
        hull = (np.maximum.accumulate(most) - np.minimum.accumulate(least)) @ weights
        count = int(np.flatnonzero(~(hull <= self._allowed(mean))).min(initial=len(hull)))
        return max(count, 1)

    # The blocks.

    def _confirmed(
        self, outlook: Outlook, slopes: Slopes, needed: Intervals, samples: int, tries: int
    ) -> tuple[Intervals, Ranges] | None:
        """Inputs that hold in these samples, and the signals; the first guess is from `needed`."""
        loop, guess, values = self.cell.loop, needed, needed.least[: self.cell.loop.known]
        bottom, top = (end * (_FURTHER if self.unreal else 1) for end in loop.reach)
        fixed = self.pinned.inputs.radius if self.pinned else self.cell.radii(slopes.leak)
        for attempt in range(tries):
            extra = (0.04 * 2**attempt) * np.maximum(needed.radius - fixed, 0)
            guess = Intervals(
                np.minimum(guess.least, needed.least - extra),
                np.maximum(guess.most, needed.most + extra),
            )
            ranges = outlook.ranges(guess, samples)
            if not bottom <= ranges.low[:, 0].min() <= ranges.high[:, 0].max() <= top:
                if samples == 1:
                    raise EscapedError("the bounds on y grow without limit")
                return None
            needed = self._needed(ranges, slopes, values).hull()
            if guess.contains(needed):  # What follows from true bounds is true.
                return needed, outlook.ranges(needed, samples)
        return None

    @property
    def unreal(self) -> bool:
        return self.held is not None or self.pinned is not None

    def block(
        self, known: Floats, most: int, glance: tuple[Slopes, Intervals] | None = None
    ) -> Block:
        """The next samples, of which there are at most `most`.

        `known` has the known inputs from now on, and its last row holds for ever. Raises
        `EscapedError` if y may leave the loop's reach.
        """
        cell, values = self.cell, known[0]
        samples = min(4 * self.stride + 12, LONGEST, most)
        slopes, first = glance or self.glance(values)
        changes = known[np.minimum(np.arange(samples), len(known) - 1)] - values
        if cell.loop.variable:  # One chord needs one pair of limits.
            samples = int(np.flatnonzero(changes[:, -2:].any(axis=1)).min(initial=samples))
        changes = changes[:samples] if changes[:samples].any() else _STEADY
        outlook = Outlook(cell.responses(slopes), self.state, samples, changes)
        needed = self._needed(outlook.ranges(first, samples), slopes, values)
        samples = self._length(needed)
        while samples:
            start = Intervals(needed.least[:samples], needed.most[:samples]).hull()
            if found := self._confirmed(outlook, slopes, start, samples, 3 if samples > 1 else 9):
                inputs, ranges = found
                scales = np.ptp(cell.loop.reach) / 20, np.ptp(cell.loop.limits)
                room = (ranges.high - ranges.low)[-1, :2] / 1000 + 1e-8 * np.array(scales)
                errors = outlook.error.reshape(outlook.samples, -1)[samples - 1, :2]
                changes = changes[:samples] if changes[:samples].any() else _STEADY
                return Block(self, slopes, inputs, changes, ranges, bool((errors > room).any()))
            samples //= 2
        raise LostError("the bounds grow without limit")

    def last_block(self, values: Floats, slopes: Slopes, scale: float, levels: int) -> Block | None:
        """A block whose last sample stands for all later ones, under constant known inputs.

        None if there is none, or y may still move by a part of `scale` that matters. It has
        at most 2^`levels` samples before that one.
        """
        cell, responses = self.cell, self.cell.responses(slopes)
        level, top = 6, min(max(level_of(2**19 // (cell.size * cell.terms)), 9), levels)
        while level < top and not responses.has_faded(level):
            level += 1
        outlook = Outlook(responses, self.state, (1 << level) + 1, _STEADY)
        near = outlook.ranges(self.glance(values)[1], 1)
        first = self._needed(near, slopes, values).hull()
        needed = self._needed(outlook.ranges(first, outlook.samples), slopes, values)
        start, final = needed.hull(), (needed.most - needed.least)[-1] @ cell.weights
        if scale < np.inf and not (start.most - start.least) @ cell.weights <= self._allowed(final):
            return None
        if not outlook.extend_for_ever(start.centre):
            return None
        if not (found := self._confirmed(outlook, slopes, start, outlook.samples, 9)):
            return None
        inputs, ranges = found
        if outlook.fading[0] > (ranges.high - ranges.low)[-1, 0] / 100 + scale / 2000:
            return None
        return Block(self, slopes, inputs, _STEADY, ranges, False)
