"""Follow a cell through its blocks in affine arithmetic, a segment of samples at a time.

The state is a zonotope. Over a segment each block on `DEMAND` is replaced by one chord, so the loop
is linear, and what the chords miss are inputs. An interval for each input is guessed and confirmed.
(The part of `Inputs.drive` that is of second order does affect its own bound in the same sample,
but by a factor spread² < 1, so the same follows.)

A `Guide` chooses the slopes, the lengths and the first guesses. Any choice gives true bounds.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from .....designer.blocks.block import ACTUATOR, LIMITS, OUTPUT
from .....designer.blocks.saturation import Clip
from .....designer.polynomials.poly import Floats
from .....designer.polynomials.rationals import FEW_ROUNDOFFS
from ..induction import confirm
from ..sets.linear_system import Intervals, Outlook, Responses, SignalRanges
from ..sets.tubes import LostError, recent_peak
from ..sets.zonotopes import Reduction, Zonotope
from .cell_equations import COVERED, FURTHER, Cell, Slopes
from .clamped_loop import EscapedError, KnownSignals

_INFLATION = 0.04  # of the first guess of an input's radius; it doubles with each further guess
_STEADY = np.zeros((0, 2))  # known inputs that do not change


class Guide(Protocol):
    """The choices for one cell. They decide how tight a bound is, and never whether it is true."""

    def next_segment(self, run: AffineRun, values: Floats) -> tuple[Slopes, int]:
        """The slopes under these known inputs, and the most samples to look ahead."""

    def guesses(self, trial: Trial) -> Iterable[tuple[Intervals, int]]:
        """Inputs to start from and a number of samples, in the order in which to try them."""

    def slopes(self, run: AffineRun, ranges: SignalRanges, values: Floats) -> Slopes:
        """One set of slopes for signals in these ranges."""

    def minor(self, inputs: Intervals) -> Floats:
        """1 for each input that is too small to deserve symbols of its own, and else 0."""

    def should_merge(self, segment: Segment, state: Zonotope) -> bool: ...

    def reduction(self, generators: Floats, roughly: bool) -> Reduction: ...

    def axes(self, motion: Floats) -> tuple[Floats, Floats]:
        """A change of coordinates that suits these columns, and about its inverse."""

    def direction(self, segment: Segment, sigma: Floats) -> Floats:
        """How the state moves at the start of a segment, for each unit of sigma·x."""


class Pinned(NamedTuple):
    """Inputs that are given, where the loop is taken as one linear system."""

    slopes: Slopes
    inputs: Intervals


@dataclass(frozen=True)
class Segment:
    """Some samples in which `inputs` are confirmed to hold, and the signals that follow."""

    trial: Trial
    inputs: Intervals
    ranges: SignalRanges

    def __len__(self) -> int:
        return len(self.ranges.low)

    @property
    def start(self) -> AffineRun:
        return self.trial.run

    @property
    def slopes(self) -> Slopes:
        return self.trial.slopes

    @property
    def values(self) -> Floats:
        """The known inputs at its start."""
        return np.asarray(self.trial.values)

    @cached_property
    def changes(self) -> Floats:
        """How the known inputs differ from `values`; no rows if they do not."""
        own: Floats = self.trial.changes[: len(self)]
        return own if own.any() else _STEADY

    @cached_property
    def record(self) -> Floats:
        """For each sample, the least and the greatest y, u, and each further sensor."""
        cell, (low, high, _) = self.start.cell, self.ranges
        u = (x[:, cell.read[-1]].clip(*cell.loop.limits_of(self.values)) for x in (low, high))
        sensors = (x[:, i] for i in cell.sensors for x in (low, high))
        return np.column_stack([low[:, 0], high[:, 0], *u, *sensors])

    @property
    def y(self) -> Floats:
        return self.record[:, :2]

    @property
    def u(self) -> Floats:
        return self.record[:, 2:4]

    def outlook(self, responses: Responses) -> Outlook:
        """The outlook of other signals of its system."""
        return Outlook(responses, self.start.state, len(self), self.changes)

    @cached_property
    def end(self) -> AffineRun:
        run, cell, inputs = self.start, self.start.cell, self.inputs
        system, minor = cell.responses(self.slopes).system, run.guide.minor(inputs)
        state = system.advanced(run.state, len(self), inputs, self.changes, minor)
        merges = run.guide.should_merge(self, state)
        run, recent = run.merged(state) if merges else replace(run, state=state), run.recent
        if cell.window:
            recent = np.append(recent, self.ranges.sizes(cell.signals["h"]))[-cell.window :]
        load = cell.loop.load + np.abs(inputs).max(axis=0)[cell.inputs.load].sum()
        peaks = np.abs(self.y).max(), (np.abs(self.u).max() + load) * (1 + FEW_ROUNDOFFS)
        return replace(
            run,
            time=run.time + len(self),
            peaks=np.maximum(run.peaks, peaks),
            recent=recent,
            stride=len(self),
            last_u=self.u[-1],
        )


class Trial:
    """The next samples of a run, under one choice of slopes.

    Args:
        run: where they begin.
        slopes: any; a pinned run has its own.
        known: the known inputs from now on; the last row holds for ever.
        samples: the most to look at.
        endless: whether the last sample, which must be number 2^k, stands for all later ones.
    """

    def __init__(
        self, run: AffineRun, slopes: Slopes, known: Floats, samples: int, endless: bool = False
    ) -> None:
        self.run, self.values, self.endless = run, known[0], endless
        self.slopes = run.pinned.slopes if run.pinned else slopes
        changes = known[np.minimum(np.arange(samples), len(known) - 1)] - self.values
        if run.cell.loop.variable:  # One chord needs one pair of limits.
            samples = int(np.flatnonzero(changes[:, -2:].any(axis=1)).min(initial=samples))
        self.changes = changes[:samples] if changes[:samples].any() else _STEADY
        self.outlook = Outlook(run.cell.responses(self.slopes), run.state, samples, self.changes)

    def needed(self, ranges: SignalRanges) -> Intervals:
        """The inputs that signals in these ranges cause, at each sample."""
        run, own = self.run, self.run.second_order(ranges)
        least, most = (
            run.pinned.inputs if run.pinned else run.added(ranges, self.slopes, self.values)
        )
        return Intervals(least - own, most + own)

    def confirmed(self, start: Intervals, samples: int) -> Segment | None:
        """A segment of this length, if guesses that grow from `start` are confirmed.

        Raises `EscapedError` if y may leave the loop's reach in the very next sample.
        """
        run, outlook, guesses = self.run, self.outlook, [start]
        samples = outlook.samples if self.endless else min(max(samples, 1), outlook.samples)
        if self.endless and not outlook.extend_for_ever(start.centre):
            return None
        unreal = run.held is not None or run.pinned is not None
        bottom, top = (end * (FURTHER if unreal else 1) for end in run.cell.loop.reach)
        fixed = run.pinned.inputs.radius if run.pinned else run.cell.radii(self.slopes.leak)

        def widened(needed: Intervals, attempt: int) -> Intervals:
            extra, last = (
                _INFLATION * 2**attempt * np.maximum(needed.radius - fixed, 0),
                guesses[-1],
            )
            least = np.minimum(last.least, needed.least - extra)
            guesses.append(Intervals(least, np.maximum(last.most, needed.most + extra)))
            return guesses[-1]

        def implied(guess: Intervals) -> Intervals | None:
            ranges = outlook.ranges(guess, samples)
            if bottom <= ranges.low[:, 0].min() <= ranges.high[:, 0].max() <= top:
                return self.needed(ranges).hull()
            if samples == 1:
                raise EscapedError("the bounds on y grow without limit")
            return None

        tries = 9 if samples == 1 or self.endless else 3  # A shorter one is the better next try.
        if not (found := confirm(start, widened, implied, Intervals.contains, tries)):
            return None
        return Segment(self, found[1], outlook.ranges(found[1], samples))


@dataclass(frozen=True)
class AffineRun:
    """Every state that the loop may be in at one time, for the plants of a cell."""

    cell: Cell
    guide: Guide
    state: Zonotope
    peaks: Floats  # of y and of the plant's input without w, so far
    recent: Floats  # |h| in the last samples
    time: int = 0
    held: float | None = None  # if set, u is this, and the sensor does not clip
    pinned: Pinned | None = None
    # The rest only informs the guide.
    last_u: Floats | tuple[float, float] = (0.0, 0.0)
    stride: int = 1  # the length of the last segment
    columns: int = 0  # of the state after the last merge
    restarted: bool = False

    @classmethod
    def at_rest(cls, cell: Cell, guide: Guide) -> AffineRun:
        state = Zonotope.zero(cell.terms, cell.size)
        return cls(cell, guide, state, np.zeros(2), np.zeros(cell.window))

    def merged(self, state: Zonotope, roughly: bool = False) -> AffineRun:
        """The run with this state, in fewer generators."""
        cell, count = self.cell, state.values[:, 0].size
        cell.meter(2500 + count * (250 + cell.size) / 80 + cell.size**2 / 5)
        state = state.merged(lambda generators: self.guide.reduction(generators, roughly))
        return replace(self, state=state, columns=state.values.shape[2])

    def limits(self, values: Floats) -> tuple[float, float]:
        return self.cell.loop.limits_of(values) if self.held is None else (self.held, self.held)

    def added(self, ranges: SignalRanges, slopes: Slopes, values: Floats) -> Intervals:
        """The known inputs, the bounded ones, and what the blocks add for signals in `ranges`."""
        cell, loop, (low, high, _) = self.cell, self.cell.loop, ranges
        most = np.tile(cell.radii(slopes.leak), (len(low), 1))
        least, inputs, (bottom, top) = -most, cell.inputs, self.limits(values)
        least[:, inputs.known] = most[:, inputs.known] = values
        earlier = cell.peaks | {OUTPUT: self.peaks[0], ACTUATOR: self.peaks[1]}
        signals = KnownSignals({OUTPUT: (low[:, 0], high[:, 0])}, earlier)

        def add(where: slice | int, ends: tuple[Floats, Floats]) -> None:
            for table, end, side in zip((least, most), ends, (-1, 1), strict=True):
                table.T[where] += end + side * FEW_ROUNDOFFS * np.abs(end)

        clips = (
            self.held is None
            and not loop.readable[0] <= low[:, 0].min() <= high[:, 0].max() <= loop.readable[1]
        )
        for block in (x for x in loop.on_reading if clips or not isinstance(x, Clip)):
            add(inputs.reading, signals.added_by(block))
        signals.known[LIMITS] = np.array(bottom), np.array(top)
        for i, (block, read) in enumerate(zip(loop.on_demand, cell.read, strict=True)):
            signals.known[block.reads[0]] = low[:, read], high[:, read]
            where = inputs.demand.start + i
            least[:, where], most[:, where] = signals.added_by(block, slopes.chords[i])
        if cell.needs_peaks:
            signals.known = {OUTPUT: signals.known[OUTPUT]}
            signals.apply(
                (low[:, read].clip(bottom, top), high[:, read].clip(bottom, top)), loop.load
            )
            for block in loop.on_actuator:
                add(inputs.load, signals.added_by(block))
            signals.earlier |= COVERED
            for ball in cell.balls:  # δa and δb act on earlier samples only.
                add(inputs.plant, signals.added_by(ball))
        return Intervals(least, most)

    def second_order(self, ranges: SignalRanges) -> Floats:
        """The radii of the inputs that come from the cell's ranges of gain and dead time."""
        cell, own = self.cell, np.zeros((len(ranges.low), self.cell.count))
        cell.meter(200 + len(own) / 2)
        if cell.terms > 1:
            varying = ranges.varying[:, cell.signals["drive"], None]
            own[:, cell.inputs.drive] = cell.spread * varying
            own[:, cell.inputs.late] = cell.late * varying
        if cell.window:
            sizes = np.append(self.recent, ranges.sizes(cell.signals["h"]))
            recent = recent_peak(sizes, cell.window)[cell.window :, None]
            own[:, cell.inputs.chord] = cell.chord * recent
        return own * (1 + FEW_ROUNDOFFS)

    def segment(self, known: Floats, most: int) -> Segment:
        """The next samples, of which there are at most `most`. Raises `LostError` if none is found.

        `known` has the known inputs from now on, and its last row holds for ever.
        """
        slopes, samples = self.guide.next_segment(self, known[0])
        trial = Trial(self, slopes, known, max(min(samples, most), 1))
        for start, samples in self.guide.guesses(trial):
            if segment := trial.confirmed(start, samples):
                return segment
        raise LostError("the bounds grow without limit")
