"""Choose the slopes, lengths, guesses and restarts with which a cell is followed."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ....designer.blocks.saturation import Slew
from ....designer.polynomials.poly import Floats
from ..kernel.envelopes.affine_run import AffineRun, Segment, Trial
from ..kernel.envelopes.cell_equations import Cell, Slopes
from ..kernel.envelopes.restarts import NEVER, pinned
from ..kernel.envelopes.timeline import Timeline
from ..kernel.sets.linear_system import Intervals, Outlook, Responses, SignalRanges, level_of
from ..kernel.sets.tubes import LostError
from ..kernel.sets.zonotopes import Reduction, Zonotope
from .merging import Merger, peak_metric


@dataclass(frozen=True)
class PilotSettings:
    """How finely to follow a cell. A manifest stores the first three."""

    fineness: int = 0  # the higher, the shorter the segments and the milder the merges
    restarts: bool = True  # whether to begin a new leg where that pays
    rough: bool = False  # whether any bound will do, soon after the last event
    longest: int = 512  # samples in a segment
    slopes: int = 32  # A slope is a multiple of one over this, so that its tables are used again.
    wide: float = 0.25  # a spread of v, in spans of u, from which a new leg pays
    patience: int = 1 << 15  # samples after the last event, until any bound will do
    table: int = 1 << 19  # entries, for each signal and input, in the tables of the last segment

    @property
    def tolerance(self) -> float:
        """How much wider than a sample's own the inputs of its segment may be."""
        return 0.1 / (1 + self.fineness / 2)

    def __call__(self, cell: Cell) -> CellPilot:
        return CellPilot(cell, self)


class CellPilot:
    """The kernel's `Pilot` for one cell."""

    def __init__(self, cell: Cell, settings: PilotSettings) -> None:
        self._cell, self._settings, self._span = cell, settings, float(np.ptp(cell.loop.limits))
        self._glanced: tuple[AffineRun, Slopes, Intervals] | None = None

    # What a state or an input is worth.

    @cached_property
    def _free(self) -> Responses:
        return self._cell.responses(self._cell.linear)

    @cached_property
    def _weights(self) -> Floats:
        """Roughly, the effect of each input on y, relative to that of u."""
        self._free.extend(9)
        gains = self._free.sums[0, 512 * self._free.count]
        return np.asarray(gains / (gains[self._cell.inputs.clamp] + 1e-200))

    @cached_property
    def _merger(self) -> Merger:
        """Measures a state by how much it will show in the signals if nothing saturates."""
        cell, size = self._cell, self._cell.size
        self._free.extend(0)
        step, rows = self._free.system.power(1).mid[0, :size], self._free.free[0]
        push, metric = step[:, size + cell.inputs.clamp], np.zeros((size, size))
        cell.meter(1000 + size**3 / 30)
        shares = {"y": 1, "v": 1, "read 0": 0.1, "h": 0.01, "drive": 0.1}
        counted = [(cell.signals[name], shares[name]) for name in shares if name in cell.signals]
        for signal, share in counted + [(i, 0.5) for i in cell.sensors]:  # after a pulse in u
            own = peak_metric(step[:, :size], rows[[signal]])
            metric += share * own / (push @ own @ push + 1e-200)
        return Merger(np.nan_to_num(metric))

    def minor(self, inputs: Intervals) -> Floats:
        effects = inputs.radius * self._weights
        return np.asarray(effects < 1e-7 * effects.sum() + 1e-10 * self._span)

    def should_merge(self, segment: Segment, state: Zonotope) -> bool:
        """Once the generators have doubled, or the state's round-off shows in y or v."""
        (low, high, _), outlook, cell = segment.ranges, segment.trial.outlook, self._cell
        scales = np.array([np.ptp(cell.loop.reach) / 20, self._span])
        errors = outlook.error.reshape(outlook.samples, -1)[len(segment) - 1, :2]
        untidy = bool((errors > (high - low)[-1, :2] / 1000 + 1e-8 * scales).any())
        return untidy or state.values.shape[2] > 2 * segment.start.columns + 4 * cell.size + 50

    def reduction(self, generators: Floats, roughly: bool) -> Reduction:
        tolerance = self._settings.tolerance
        limits = (tolerance, 0) if roughly else (tolerance / 5, 12 * self._cell.size + 400)
        return self._merger.reduction(generators, *limits)

    def axes(self, motion: Floats) -> tuple[Floats, Floats]:
        return self._merger.along(motion)

    def direction(self, segment: Segment, sigma: Floats) -> Floats:
        centre = segment.start.state.values[0, :, 0]
        step = self._cell.responses(segment.slopes).system.power(1).mid[0, : self._cell.size]
        motion = centre - step @ np.append(centre, segment.inputs.centre)
        return np.asarray(motion / speed if (speed := sigma @ motion) > 0 else 0 * motion)

    # One segment.

    def slopes(self, run: AffineRun, ranges: SignalRanges, values: Floats) -> Slopes:
        """The secant slope of each block on the demand, over the ranges of the first sample."""
        cell, steps, chords = self._cell, self._settings.slopes, []
        for block, read in zip(cell.loop.on_demand, cell.read, strict=True):
            rate = block.in_doubles[0] if isinstance(block, Slew) else None
            bottom, top = run.limits(values) if rate is None else (-rate, rate)
            low, high = ranges.low[0, read], ranges.high[0, read]
            inside = max(min(high, top) - max(low, bottom), 0) / max(high - low, 1e-290)
            chords.append(round(steps * inside) / steps if inside >= 0 else 0.0)  # It may be NaN.
        return Slopes(tuple(chords), cell.leak)

    def _glance(self, run: AffineRun, values: Floats) -> tuple[Slopes, Intervals]:
        """Slopes for the next sample, and roughly its inputs."""
        if run.pinned:
            return run.pinned
        if self._glanced and self._glanced[0] is run:
            return self._glanced[1:]
        cell, loop = self._cell, self._cell.loop
        most = cell.radii(cell.leak)[loop.known :]
        inputs = Intervals(np.append(values, -most), np.append(values, most))
        ranges = Outlook(self._free, run.state, 1, np.zeros((0, 2))).ranges(inputs, 1)
        for rate in (x.in_doubles[0] for x in loop.on_demand if isinstance(x, Slew)):
            for ends, last in zip(ranges[:2], run.last_u, strict=True):
                ends[0, cell.read[-1]] = last + np.clip(ends[0, 1] - last, -rate, rate)
        slopes = self.slopes(run, ranges, values)
        # While w cannot yet have grown to its bound, its rate alone bounds it better.
        young = not run.restarted and run.time * loop.drift < loop.disturbance / 2
        if young and loop.drift < loop.disturbance:
            slopes = slopes._replace(leak=0.0)
        (least, most), own = run.added(ranges, slopes, values), run.second_order(ranges)
        self._glanced = run, slopes, Intervals(least - own, most + own).hull()
        return self._glanced[1:]

    def next_segment(self, run: AffineRun, values: Floats) -> tuple[Slopes, int]:
        return self._glance(run, values)[0], min(4 * run.stride + 12, self._settings.longest)

    def _allowed(self, width: Floats) -> Floats:
        """The most that a segment's inputs may add up to, where a sample's do to `width`."""
        least = 2 * self._cell.radii(self._cell.leak) @ self._weights + self._span / 500
        return np.asarray(width + self._settings.tolerance * np.maximum(width, least))

    def guesses(self, trial: Trial) -> Iterator[tuple[Intervals, int]]:
        """The longest segment over which one interval for each input loses little, then halves."""
        first, weights = self._glance(trial.run, trial.values)[1], self._weights
        least, most = trial.needed(trial.outlook.ranges(first, trial.outlook.samples))
        mean = np.cumsum((most - least) @ weights) / np.arange(1, len(most) + 1)
        hull = (np.maximum.accumulate(most) - np.minimum.accumulate(least)) @ weights
        samples = max(int(np.flatnonzero(~(hull <= self._allowed(mean))).min(initial=len(hull))), 1)
        while samples:
            yield Intervals(least[:samples], most[:samples]).hull(), samples
            samples //= 2

    # The whole scenario.

    def follow(self, timeline: Timeline) -> None:
        """Advance until one segment covers all later samples about as tightly as many would."""
        while timeline.next_event < NEVER:
            self._step(timeline)
        samples, next_try, scale = 0, 0, float(np.ptp(np.append(timeline.known[:, 0], 0)))
        for _ in range(4 if self._settings.rough else 300):
            if (segment := self._step(timeline)) is None:
                continue
            count, y = len(segment), segment.y
            samples, scale = samples + count, max(scale, np.abs(y).max() / 4)
            free = min(segment.slopes.chords) == 1 and count >= 16
            still = count >= 64 and np.ptp(y, axis=0).max() <= scale * count / 1e5
            if (free or still) and samples >= next_try:
                if self._closed(timeline, self._glance(timeline.run, timeline.values)[0], scale):
                    return
                next_try = 3 * samples // 2
            if samples > self._settings.patience:
                break
        chords = (slopes := self._glance(timeline.run, timeline.values)[0]).chords
        for clamp in dict.fromkeys((slopes.clamp, 0.5, 0.0)):
            if self._closed(timeline, slopes._replace(chords=(*chords[:-1], clamp)), np.inf):
                return
        raise LostError(f"the loop is not shown to come to rest in {samples} samples")

    def _step(self, timeline: Timeline) -> Segment | None:
        """Advance by one segment, or else to a new leg."""
        if timeline.is_due:
            timeline.synchronise(partial(self._earlier, timeline))
            return None
        steady, leaving = timeline.steady, self._glance(timeline.run, timeline.values)[0].clamp
        if leaving and self._settings.restarts and steady and not steady[-1].slopes.clamp:
            low, high = (end[-1, self._cell.signals["v"]] for end in steady[-1].ranges[:2])
            bottom, top = self._cell.loop.limits_of(timeline.values)
            side = 1 if low + high > bottom + top else -1
            long = sum(map(len, timeline.stretch(side))) >= 4
            if (
                long
                and high - low >= self._settings.wide * (top - bottom)
                and timeline.leave_limit(side)
            ):
                return None
        return timeline.advance()

    def _earlier(self, timeline: Timeline, window: Sequence[Segment]) -> int:
        """An early start lets the state at that time fade, but must not widen the inputs."""

        def width(segments: Sequence[Segment]) -> float:
            return float(pinned(segments).inputs.radius @ self._weights)

        segments, most = [*window], 1.1 * width(window) + self._span / 1e4
        for segment in reversed(timeline.steady):
            if width([segment, *segments]) > most:
                break
            segments.insert(0, segment)
        return len(segments) - len(window)

    def _closed(self, timeline: Timeline, slopes: Slopes, scale: float) -> bool:
        """Try a last segment. It will not do if y may still move by a part of `scale`."""
        cell, slopes = self._cell, slopes._replace(leak=self._cell.leak)
        top = max(level_of(self._settings.table // (cell.size * cell.terms)), 9)
        level, top = 6, min(top, 8 if self._settings.rough else 12)
        while level < top and not _has_faded(cell.responses(slopes), level):
            level += 1

        def guess(trial: Trial) -> Intervals | None:
            near = trial.outlook.ranges(self._glance(trial.run, trial.values)[1], 1)
            first = trial.needed(near).hull()
            needed = trial.needed(trial.outlook.ranges(first, trial.outlook.samples))
            start, final = needed.hull(), (needed.most - needed.least)[-1] @ self._weights
            tight = (start.most - start.least) @ self._weights <= self._allowed(final)
            return start if tight or scale == np.inf else None

        if not (last := timeline.close(slopes, level, guess)):
            return False
        return not last.trial.outlook.fading[0] > np.ptp(last.y[-1]) / 100 + scale / 2000


def _has_faded(responses: Responses, level: int) -> bool:
    """Roughly, whether the responses of y and v to a pulse are over by sample 2^level."""
    responses.extend(level)
    count, free = responses.count, np.abs(responses.free[0]).sum(axis=1)
    half, whole = (responses.sums[0, count << x :][:2] for x in (level - 1, level))
    early, late = free[: count << level].reshape(-1, count).max(axis=0), free[count << level :]
    return bool((half >= 0.95 * whole).all() and (late[:2] <= early[:2] / 100).all())
