"""Follow a scenario in legs, each with its own clock, so that a long saturation costs no accuracy.

After a long stretch at a limit, the loops of one cell leave it at very different samples. At any one
sample their v is then spread far wider than the actuator's range, and a chord loses all control. But
each leaves in much the same state. So that state is enclosed whatever its time, and a new leg begins
there, at a time that is known only to lie in a window. A second such restart, over the window in
which the next event may come on that leg's clock, brings the cells back to one time.

Both use one fact. While the clamps do the same in every run and r and the load are constant, the loop
is linear and does not change with time. Take a run at sample τ, and delay all its bounded inputs
since some t₀ by end − τ. That gives another run, and

    x(τ) = (that run's x at `end`) + quiet(τ) − quiet(end),

where quiet is the run with no bounded inputs after t₀. To leave a limit, u is held there up to `end`.
σ is the part of v that the state gives, and τ the first sample at which σ may let u go. So σ(τ) lies
in a thin slab, and x = (x − κσ) + κσ for any vector κ. With κ along the motion, the first part hardly
depends on τ.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ...designer.polynomials.poly import Floats
from .affine_run import DISTURBED, RECORDED, SLEWED, U_ENDS, V_ENDS, Y_ENDS, AffineRun
from .cell_equations import Row
from .clamped_loop import History, LostError
from .tubes import ROUNDOFF, Tube, recent_peak
from .zonotopes import CENTRE, FIRST, Forms

Samples = NDArray[np.int64]  # one for each cell
_CHUNK = 8  # samples between two looks at what the clamps do
_WIDE = 0.25  # a spread of v, in spans of u, from which a new leg pays
_SIGNS = np.array([-1, 1, -1, 1, -1, 1, 1, 1])[
    :, None
]  # make the hull of two records their maximum


class _Window(NamedTuple):
    """A run through samples `first` to `last` of each cell, and each cell's state at its last."""

    first: Samples
    last: Samples
    state: Forms
    records: list[Floats]


def _taken(into: Forms | None, state: Forms, cells: Floats, columns: int) -> Forms:
    """`into`, with the state of the marked cells."""
    into = into or Forms(np.zeros((*state.error.shape, columns)), 0 * state.error)
    into.values[cells, :, : state.values.shape[2]], into.error[cells] = (
        state.values[cells],
        state.error[cells],
    )
    return into


class Timeline:
    """Bounds on a scenario's samples, for each cell.

    Args:
        run: at its start.
        r, load: at each sample; the last holds for ever.
        restarts: whether to begin a new leg where that pays.
        most: the work allowed, in `Cells.cost`.
    """

    def __init__(
        self, run: AffineRun, r: Floats, load: Floats, restarts: bool, most: float
    ) -> None:
        self._run, self._r, self._load, self._restarts = run, r, load, restarts
        self.spent, self._most, self.samples, self.legs = 0.0, most, 0, 1
        changes = (np.flatnonzero(np.diff(x)) + 1 for x in (r, load))
        self._events: Samples = np.union1d(*changes)
        self._early = self._late = np.zeros(len(run.cells.each), np.int64)  # this leg's start
        self._past, self._records = np.zeros((0, RECORDED, len(self._early))), list[Floats]()
        # The stretch in which the clamps have done the same: what, and the run at its first chunk
        # and before its last two.
        self._mode, self._stretch = self._early * np.nan, list[AffineRun]()
        self._blind = 0  # samples for which v has been far beyond both limits
        self.clamped = 0  # the last time at which a clamp was sure to act

    @property
    def time(self) -> int:
        """The samples that are bounded in every cell."""
        return int(self._early.min()) + self._run.time

    @property
    def latest(self) -> int:
        """The last time at which this leg may have begun."""
        return int(self._late.max())

    @property
    def exhausted(self) -> bool:
        return self.spent >= self._most

    @property
    def stopped(self) -> bool:
        """Whether it is no use going on: the work is done, or v has long been far too uncertain."""
        return self.exhausted or self._blind > 64 + 4 * self._run.cells.slots

    @property
    def _synchronous(self) -> bool:
        return bool(self._early.min() == self._late.max())

    def _inputs(self, time: int) -> tuple[float, float]:
        return self._r[min(time, len(self._r) - 1)], self._load[min(time, len(self._load) - 1)]

    def _next_event(self, after: int) -> int | None:
        later = self._events[self._events > after]
        return int(later[0]) if len(later) else None

    def _sample(self, run: AffineRun, time: int) -> Floats:
        self.spent, self.samples = (
            self.spent + run.cost * (1 + (run is not self._run)),
            self.samples + 1,
        )
        return run.sample(*self._inputs(time))

    def advance(self, until: int) -> None:
        """Raises `LostError` if the bounds grow, or the cells cannot be brought to one time."""
        while self.time < until and not self.stopped:
            run, start = self._run, self.latest
            event = self._next_event(start + run.time - 1 if self._synchronous else start - 1)
            count = _CHUNK if event is None else min(_CHUNK, event - start - run.time)
            if count <= 0 and not self._synchronous:
                assert event is not None
                self._synchronise(event)
                continue
            before = run.copy() if self._restarts else run
            times = range(start + run.time, start + run.time + (count or 1))
            records = np.array([self._sample(run, t) for t in times])
            self._records.extend(records)
            modes, (low, high) = self._modes(records), run.cells.loop.limits
            v_low, v_high = records[-1, V_ENDS]
            blind = ((v_low < 2 * low - high) & (v_high > 2 * high - low)).any()
            self._blind = (self._blind + len(records)) * int(blind)
            if (np.abs(modes) == 1).any() or records[:, SLEWED].max() > 1:
                self.clamped = times[-1]
            if count and (modes == self._mode).all():
                self._stretch = [*self._stretch[:1], *self._stretch[1:][-1:], before]
            elif not (count and self._left_limit()):
                self._mode, self._stretch = modes[-1], []

    def _modes(self, records: Floats) -> Floats:
        """In each sample, ±1 where u is sure to be at a limit and 0 where it is free; else NaN."""
        (low, high), (v_low, v_high) = (
            self._run.cells.loop.limits,
            records[:, V_ENDS].swapaxes(0, 1),
        )
        u_low, u_high = records[:, U_ENDS].swapaxes(0, 1)
        free = (low < v_low) & (v_high < high) & (records[:, SLEWED] == 0)
        sure = [(v_low > high) & (u_low >= high), (v_high < low) & (u_high <= low), free]
        return np.select([records[:, DISTURBED] > 0, *sure], [np.nan, 1.0, -1.0, 0.0], np.nan)

    def _long_stretch(self) -> bool:
        stretch, window = self._stretch, self._run.cells.window
        return self._restarts and len(stretch) > 1 and stretch[-2].time >= stretch[0].time + window

    # Leaving a limit.

    def _left_limit(self) -> bool:
        """If the last chunk began to leave a long saturation, begin a leg where each run has."""
        if not (self._long_stretch() and (np.abs(self._mode) == 1).all()):
            return False
        run, side, loop = self._stretch[-1].copy(), self._mode, self._run.cells.loop
        if np.ptp(self._records[run.time][V_ENDS], axis=0).max() < _WIDE * np.ptp(loop.limits):
            return False
        run.forced, start = np.where(side > 0, *loop.limits[::-1]), run.time
        now = self.latest + start * self._synchronous
        sigma = run.cells.of_state(Row.V) * side[:, None, None]
        try:
            window, slab, highest, kappa = self._crossing(run, sigma, now)
            state = self._gathered(window, run.forced, now, sigma, kappa)
        except LostError:
            return False
        middle, half = (
            slab.mean(axis=0),
            np.ptp(slab, axis=0) / 2 + ROUNDOFF * np.abs(slab).max(axis=0),
        )
        along = np.zeros((len(side), 1, FIRST + 1))
        along[:, 0, CENTRE], along[:, 0, FIRST] = middle, half
        level = np.array([run.forced] * 2)
        run.restart(
            state.plus(Forms(along, 0 * middle[:, None]).times(kappa), FIRST),
            level,
            self._inputs(now)[1],
        )
        # A run that has not left yet is on the same line, but with σ above the slab.
        y, records = run.copy().sample(*self._inputs(now))[Y_ENDS], np.array(window.records)
        slope = Forms(kappa, 0 * kappa[..., 0]).times(run.cells.of_state(Row.Y)).ends[..., 0]
        beyond = np.maximum(highest - slab[1], 0) * (1 + ROUNDOFF)
        y_low = y[0] + np.minimum(slope[0], 0) * beyond
        y_high = y[1] + np.maximum(slope[1], 0) * beyond
        slack = ROUNDOFF * (np.abs(y_low) + np.abs(y_high))
        times = start + np.arange(len(records))[:, None]
        waiting, crossing = times < window.last, times >= window.first
        records[:, 0] = np.where(crossing, np.maximum(records[:, 0], y_low - slack), records[:, 0])
        records[:, 1] = np.where(crossing, np.minimum(records[:, 1], y_high + slack), records[:, 1])
        bottom, top = max(loop.readable[0], loop.reach[0]), min(loop.readable[1], loop.reach[1])
        if not ((bottom <= records[:, 0]) & (records[:, 1] <= top))[waiting].all():
            return False
        self._fold([*self._records[:start], *np.where(waiting[:, None], records, -np.inf * _SIGNS)])
        self._begin(run, self._early + window.first, self._late + window.last)
        self.clamped = self.latest
        return True

    def _crossing(
        self, run: AffineRun, sigma: Floats, now: int
    ) -> tuple[_Window, Floats, Floats, Floats]:
        """Hold u until σ is below a threshold in every run.

        Returns the window, the slab, the highest σ at each sample, and κ.
        """
        cells, side, start = run.cells, self._mode, run.time
        event, level = self._next_event(now), side * run.forced
        first, last = np.full((2, len(side)), -1)
        threshold = drop = kappa = ends = None
        records, highest = [], []
        while True:
            run.tidy()
            state = run.state()
            before = state.times(sigma)
            low, high = before.ends[..., 0]
            if threshold is not None:
                first[(first < 0) & (low < threshold)] = run.time
                done = (last < 0) & (high < threshold)
                ends, last[done] = _taken(ends, state, done, cells.columns), run.time
                if (last >= 0).all():
                    break
            live = last < 0
            highest.append(high)
            records.append(self._sample(run, now))
            after = run.state()
            rest = run.demand().times(side[:, None, None]).minus(before).ends[0, :, 0]
            if threshold is None:
                threshold = level - rest + 1e-3 * np.ptp(cells.loop.limits) + 1e-6 * np.abs(rest)
                drop, kappa, live = 0 * low, 0 * sigma.mT, low >= threshold
                if not live.all():
                    raise LostError
            # While σ is not below the threshold, v is beyond the limit.
            safe = threshold + rest - level > ROUNDOFF * (
                np.abs(threshold) + np.ptp(cells.loop.limits)
            )
            late = event is not None and (self._late + run.time)[live].max() >= event
            if (
                late
                or self.exhausted
                or not safe[live].all()
                or _stalled(highest, threshold, live, start)
            ):
                raise LostError
            fall = before.minus(after.times(sigma))
            drop = np.where(live, np.maximum(drop * (first >= 0), fall.ends[1, :, 0]), drop)
            speed = fall.values[:, 0, CENTRE]
            ahead = live & (before.values[:, 0, CENTRE] >= threshold) & (speed > 0)
            motion = state.values[ahead, :, :1] - after.values[ahead, :, :1]
            kappa[ahead] = motion / speed[ahead, None, None]
        kappa[:, : Row.CHAINS - Row.W] = 0
        slab = np.array([threshold - drop * (1 + ROUNDOFF), threshold])
        return _Window(first, last, ends, records), slab, np.array(highest), kappa

    # Coming back to one time.

    def _synchronise(self, event: int) -> None:
        run, first, last = self._run, event - self._late, event - self._early
        now, ends, records = self.latest, None, []
        if not self._long_stretch() or first.min() < run.time:
            raise LostError("the next event comes before the loop has left its limits")
        while True:
            ends = _taken(ends, run.state(), last == run.time, run.cells.columns)
            if run.time == last.max():
                break
            records.append(self._sample(run, now))
            if self.exhausted or not (self._modes(records[-1][None]) == self._mode).all():
                raise LostError("the next event comes before the loop has left its limits")
        self._records += records
        u = np.array(self._records[self._stretch[0].time :])[:, U_ENDS]
        u = np.array([u[:, 0].min(axis=0), u[:, 1].max(axis=0)])
        nothing = 0 * run.cells.of_state(Row.V)
        state = self._gathered(
            _Window(first, last, ends, records), None, now, nothing, nothing.mT, u
        )
        self._fold(self._records)
        self._past = self._past[:event]
        run.restart(state, u, self._inputs(now)[1])
        self._begin(run, 0 * first + event, 0 * first + event)

    # What both share.

    def _gathered(
        self,
        window: _Window,
        forced: Floats | None,
        now: int,
        sigma: Floats,
        kappa: Floats,
        u: Floats | None = None,
    ) -> Forms:
        """x − κσ at every sample of the window. `u` is widened to hold the quiet run's too."""
        quiet = self._stretch[0].copy()
        quiet.quiet, quiet.forced = True, forced
        into, back = quiet.cells.merger.into.mT, quiet.cells.merger.back
        identity = np.eye(into.shape[1])
        measure = into @ (identity - kappa @ sigma)
        shape = (*window.state.error.shape, FIRST + 1)
        least, most, final = np.full(shape, np.inf), np.full(shape, -np.inf), np.zeros(shape)
        sizes = 0 * window.state.error
        while True:
            inside = (window.first <= quiet.time) & (quiet.time <= window.last)
            if inside.any():
                state = quiet.state()
                values, error = state.times(measure)
                # The shared columns, and then a radius for all the others.
                radius = (np.abs(values[..., FIRST:]).sum(axis=2) + error) * (1 + 2.0**-36)
                row = np.dstack([values[..., :FIRST], radius])
                least[inside], most[inside] = (
                    np.minimum(least, row)[inside],
                    np.maximum(most, row)[inside],
                )
                sizes[inside] = np.maximum(sizes, state.sizes)[inside]
                final[quiet.time == window.last] = row[quiet.time == window.last]
            if quiet.time == window.last.max():
                break
            record = self._sample(quiet, now)
            if u is not None:
                u[0], u[1] = (
                    np.minimum(u[0], record[U_ENDS][0]),
                    np.maximum(u[1], record[U_ENDS][1]),
                )
        radius = (most - least)[..., :FIRST].sum(axis=2) / 2 + most[..., FIRST] + final[..., FIRST]
        radius += 4 * ROUNDOFF * (np.abs(least) + np.abs(most)).sum(axis=2)
        middle = ((least + most) / 2 - final)[..., :FIRST]
        change = Forms(np.dstack([middle, radius[..., None] * identity]), 0 * radius).times(back)
        # `back` undoes `into` only nearly.
        terms = np.abs(back) @ np.abs(measure) + np.abs(kappa) @ np.abs(sigma) + identity
        missed = (
            np.abs(identity - kappa @ sigma - back @ measure) + len(identity) * ROUNDOFF * terms
        )
        change = Forms(change.values, change.error + 2.01 * (missed @ sizes[..., None])[..., 0])
        return window.state.minus(window.state.times(sigma).times(kappa)).plus(change, FIRST)

    def _begin(self, run: AffineRun, early: Samples, late: Samples) -> None:
        self._run, self._early, self._late, self.legs = run, early, late, self.legs + 1
        self._records, self._mode, self._stretch = [], early * np.nan, []

    def _fold(self, records: list[Floats]) -> None:
        """Add a leg's records to those of the past, at every time that they may stand for."""
        signed, count = (
            np.reshape(records, (-1, *self._past.shape[1:])) * _SIGNS,
            self.latest + len(records),
        )
        blank = np.full((max(count - len(self._past), 0), *self._past.shape[1:]), -np.inf)
        self._past = np.concatenate([self._past, blank])
        for cell, (early, late) in enumerate(zip(self._early, self._late, strict=True)):
            own = np.concatenate([signed[..., cell], np.full((late - early, RECORDED), -np.inf)])
            past = self._past[early : early + len(own), :, cell]
            np.maximum(past, recent_peak(own, late - early), out=past)

    def histories(self, starts: list[int]) -> list[History]:
        """The samples that are bounded, for each group of cells that begins at one of `starts`."""
        past = self._past.copy()
        self._fold(self._records)
        joined, self._past = np.maximum.reduceat(self._past, starts, axis=2) * _SIGNS, past
        counts = np.minimum.reduceat(self._early, starts) + self._run.time
        if not self._synchronous and (event := self._next_event(self.latest - 1)):
            counts = np.minimum(counts, event)
        records = (joined[:count, :, i].T for i, count in enumerate(counts))
        return [
            History(*(Tube(*x[ends]) for ends in (Y_ENDS, V_ENDS, U_ENDS)), x[SLEWED])
            for x in records
        ]


def _stalled(highest: list[Floats], threshold: Floats, live: Floats, start: int) -> bool:
    """Whether some cell comes no nearer to the threshold, as where it cannot reach r."""
    count = len(highest)
    if count < max(start, 64) or count % 64:
        return False
    gained = highest[count // 2] - highest[-1]
    return bool((highest[-1] - threshold > 8 * gained)[live].any())
