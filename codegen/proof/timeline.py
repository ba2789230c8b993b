"""Follow a scenario in legs, each with its own clock, so that a long saturation costs no accuracy.

After a long stretch at a limit, the runs of one cell leave it at very different samples. At any one
sample their v is then spread far wider than the actuator's range, and a chord loses all control.
But each leaves in much the same state. So a new leg begins from that state, at a time that is known
only to lie in a window. A second restart, over the window in which the next event may come on that
leg's clock, brings the cells back to one time.
"""

from __future__ import annotations

import numpy as np

from ...designer.polynomials.poly import Floats
from .affine_run import DISTURBED, RECORDED, SLEWED, U_ENDS, V_ENDS, Y_ENDS, AffineRun
from .cell_equations import Row
from .clamped_loop import History, LostError
from .restarts import Samples, Step, Window, crossing, gathered
from .tubes import Tube, recent_peak

_CHUNK = 8  # samples between two looks at what the clamps do
_WIDE = 0.25  # a spread of v, in spans of u, from which a new leg pays
_SIGNS = np.array([-1, 1, -1, 1, -1, 1, 1, 1])[:, None]  # make two records' hull their maximum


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
        self._mode, self._stretch = np.full(len(self._early), np.nan), list[AffineRun]()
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

    def _step(self, time: int) -> Step:
        def step(run: AffineRun) -> Floats:
            if self.exhausted:
                raise LostError("following it through the clamp takes too much work")
            return self._sample(run, time)

        return step

    def _quiet(self, forced: Floats | None) -> AffineRun:
        """The run without bounded inputs, from the start of the stretch."""
        run = self._stretch[0].copy()
        run.quiet, run.forced = True, forced
        return run

    def _left_limit(self) -> bool:
        """If the last chunk began to leave a long saturation, begin a leg where each run has."""
        if not (self._long_stretch() and (np.abs(self._mode) == 1).all()):
            return False
        run, loop = self._stretch[-1].copy(), self._run.cells.loop
        if np.ptp(self._records[run.time][V_ENDS], axis=0).max() < _WIDE * np.ptp(loop.limits):
            return False
        start, now = run.time, self.latest + run.time * self._synchronous
        deadline, step = (self._next_event(now) or 2**62) - self._late, self._step(now)
        try:
            found = crossing(run, self._mode, step, deadline)
            level, _ = gathered(
                found.window, self._quiet(run.forced), step, found.sigma, found.kappa
            )
            run.restart(found.state(level), np.array([run.forced] * 2), self._inputs(now)[1])
            y = step(run.copy())[Y_ENDS]
        except LostError:
            return False
        (first, last, _), records = found.window, found.records
        # Where σ does not fall steadily, the restart is looser than the run that it replaces.
        before = records[last - 1 - start, Y_ENDS, run.cells.each].T
        if (np.ptp(y, axis=0) > 1.5 * np.ptp(before, axis=0)).any():
            return False
        low, high = found.waiting(y, run.cells.of_state(Row.Y))
        times = start + np.arange(len(records))[:, None]
        records[:, 0] = np.where(times >= first, np.maximum(records[:, 0], low), records[:, 0])
        records[:, 1] = np.where(times >= first, np.minimum(records[:, 1], high), records[:, 1])
        bottom, top = max(loop.readable[0], loop.reach[0]), min(loop.readable[1], loop.reach[1])
        if not ((bottom <= records[:, 0]) & (records[:, 1] <= top))[times < last].all():
            return False
        waiting = np.where((times < last)[:, None], records, -np.inf * _SIGNS)
        self._fold([*self._records[:start], *waiting])
        self._begin(run, self._early + first, self._late + last)
        self.clamped = self.latest
        return True

    def _synchronise(self, event: int) -> None:
        run, step = self._run, self._step(self.latest)
        window = Window.blank(run, event - self._late, event - self._early)
        steady = self._long_stretch() and window.first.min() == run.time
        window.take(run.state(), run.time)
        while steady and run.time < window.last.max():
            self._records.append(step(run))
            steady = bool((self._modes(self._records[-1][None]) == self._mode).all())
            window.take(run.state(), run.time)
        if not steady:
            raise LostError("an event comes while the actuator may be leaving a limit")
        nothing = 0 * run.cells.of_state(Row.V)
        state, u = gathered(window, self._quiet(None), step, nothing, nothing.mT)
        u = np.concatenate([u, np.array(self._records[self._stretch[0].time :])[:, U_ENDS]])
        self._fold(self._records)
        self._past, ends = self._past[:event], np.array([u[:, 0].min(axis=0), u[:, 1].max(axis=0)])
        run.restart(state, ends, self._inputs(self.latest)[1])
        self._begin(run, 0 * self._early + event, 0 * self._early + event)

    def _begin(self, run: AffineRun, early: Samples, late: Samples) -> None:
        self._run, self._early, self._late, self.legs = run, early, late, self.legs + 1
        self._records, self._mode, self._stretch = [], self._mode * np.nan, []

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
            np.maximum(past, recent_peak(own, int(late - early)), out=past)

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
            History(Tube(*x[Y_ENDS]), Tube(*x[V_ENDS]), Tube(*x[U_ENDS]), x[SLEWED])
            for x in records
        ]
