"""Follow a scenario in legs, each with its own clock, so that a long saturation costs no accuracy.

After a long stretch at a limit, the runs of one cell leave it at very different samples. At any one
sample their v is then spread far wider than the actuator's range, and a chord loses all control.
But each leaves in much the same state. So a new leg begins from that state, at a time that is known
only to lie in a window. A second restart, over the window in which the next event may come on that
leg's clock, brings the runs back to one time.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import takewhile

import numpy as np

from .....designer.polynomials.poly import Floats
from ..sets.interval_matrices import IntervalMatrix
from ..sets.linear_system import Intervals, SignalRanges
from ..sets.tubes import NOTHING, LostError, Tube, recent_peak
from ..sets.zonotopes import Zonotope
from .affine_run import AffineRun, Segment, Trial
from .cell_equations import Slopes
from .clamped_loop import LoopTubes
from .restarts import NEVER, crossing, gathered, segments_until

_REMEMBERED = 48  # segments that a restart may go back over
_APART = 8  # samples: from this far before an event, a segment ends at it and so can be restarted


class Timeline:
    """Bounds on a scenario for one cell. Its public methods keep them true, called in any order.

    Args:
        run: at its start.
        known: the known inputs at each sample; the last row holds for ever.
    """

    def __init__(self, run: AffineRun, known: Floats) -> None:
        self.run, self.known, self.legs = run, known, 1
        self.steady = deque[Segment](maxlen=_REMEMBERED)  # the last ones since an event
        self._events = np.flatnonzero(np.diff(known, axis=0).any(axis=1)) + 1
        self._early = self._late = 0  # this leg's start
        self._signs = np.tile([-1, 1], 2 + len(run.cell.sensors))  # make a hull the maximum
        self._past, self._records = np.zeros((0, len(self._signs))), list[Floats]()
        self._cuts = list[Floats]()  # the ends of u − v, from the start
        self.cut: Tube | None = None  # the same, up to where the loop first seems to be free
        self._last: Segment | None = None

    @property
    def _now(self) -> int:
        """A time at which the known inputs are as they are for this run."""
        return self._late + self.run.time * (self._early == self._late)

    @property
    def values(self) -> Floats:
        return np.asarray(self.known[min(self._now, len(self.known) - 1)])

    @property
    def next_event(self) -> int:
        index = np.searchsorted(self._events, self._now, "right")
        return int(self._events[index]) if index < len(self._events) else NEVER

    @property
    def is_due(self) -> bool:
        """Whether the next event may come now, on a clock that is not the scenario's."""
        return self._early != self._late and self.next_event <= self._late + self.run.time

    def advance(self) -> Segment:
        """Follow one more segment. Raises `LostError` if the bounds grow."""
        run, values, event = self.run, self.values, self.next_event
        if self.is_due:
            raise LostError("the runs must first be brought back to one time")
        known, most = values[None], event - self._late - run.time
        if self._early == self._late:
            known = self.known[min(self._now, len(self.known) - 1) :]
            most = most if most >= _APART else NEVER
        segment = run.segment(known, most)
        self.run = segment.end  # First, so that nothing is recorded if it fails.
        if len(segment.changes) or (self.steady and (self.steady[-1].values != values).any()):
            self.steady.clear()
        if not len(segment.changes):
            self.steady.append(segment)
        self._records.append(segment.record)
        if self.cut is None and self.legs == 1 and len(run.cell.read) == 1:
            (low, high, _), v = segment.ranges, run.cell.signals["v"]
            self._cuts.append(segment.u[:, ::-1] - np.column_stack([high[:, v], low[:, v]]))
            if event == NEVER and len(segment) >= 16 and not self._cuts[-1].any():
                ends = np.concatenate([*self._cuts, np.zeros((1, 2))])
                self.cut = Tube(ends[:, 0], ends[:, 1]) + NOTHING
        return segment

    def stretch(self, side: int) -> list[Segment]:
        """The last segments, as far as they cover the run with u held at this limit (±1)."""
        loop, clamp = self.run.cell.loop, self.run.cell.inputs.clamp
        limit, (bottom, top) = loop.limits_of(self.values)[side > 0], loop.readable

        def covers_held(segment: Segment) -> bool:
            (least, most), y = segment.inputs, segment.y
            held = not segment.slopes.clamp and least[clamp] <= limit <= most[clamp]
            same = (segment.values == self.values).all()
            return held and same and bottom <= y.min() <= y.max() <= top

        found = [*takewhile(covers_held, reversed(self.steady))][::-1]
        while found and (found[0].u[0] != limit).any():
            del found[0]
        return found

    def leave_limit(self, side: int) -> bool:
        """Try to begin a leg where each run has left the limit on this side (±1)."""
        side = 1 if side > 0 else -1
        with suppress(LostError):
            if stretch := self.stretch(side):
                first, last, run, records = crossing(stretch, side, self.next_event - self._late)
                self._fold(np.concatenate([*self._records[: -len(stretch)], records]))
                self._begin(run, self._early + first, self._late + last)
                return True
        return False

    def synchronise(self, earlier: Callable[[Sequence[Segment]], int]) -> None:
        """Begin a leg at the next event, if that `is_due`.

        `earlier` gets the segments of the window, and chooses how many of `steady` to go back over.
        """
        if not self.is_due:
            return
        event, cell = self.next_event, self.run.cell
        first, last = event - self._late, event - self._early
        window = list(segments_until(self.run, self.values, last))
        segments = [*[*reversed(self.steady)][: max(earlier(window), 0)][::-1], *window]
        identity = IntervalMatrix.constant(np.eye(cell.size), cell.terms)
        run = gathered(segments, first, last, identity, Zonotope.zero(cell.terms, cell.size))
        self._fold(np.concatenate([*self._records, *(x.record for x in window)]))
        self._past = self._past[:event]
        self._begin(run, event, event)

    def close(
        self, slopes: Slopes, level: int, guess: Callable[[Trial], Intervals | None]
    ) -> Segment | None:
        """Try a segment of 2^`level` samples and one more, which stands for all later ones."""
        if self.next_event == NEVER:
            trial = Trial(self.run, slopes, self.values[None], (1 << level) + 1, endless=True)
            if (start := guess(trial)) is not None:
                self._last = trial.confirmed(start, NEVER)
                return self._last
        return None

    def tubes(self) -> LoopTubes:
        """The result. Raises `LostError` unless the last step was to `close` it."""
        if not ((last := self._last) and last.start is self.run):
            raise LostError("the loop is not shown to come to rest")
        records, cell = [*self._records, last.record], self.run.cell
        count = max(len(self._past), self._late - self._early) + 1
        past = self._folded(np.concatenate([*records, np.tile(last.record[-1], (count, 1))]))
        ends = (past[: self._early + sum(map(len, records)) + count] * self._signs).T
        final = SignalRanges(*(x[-1:] for x in last.ranges))
        least, most = self.run.added(
            final, cell.linear._replace(leak=last.slopes.leak), self.values
        )
        idle = np.maximum(-least, most)[0] <= cell.radii(last.slopes.leak)
        linear = idle[cell.inputs.reading].all() and idle[cell.inputs.demand].all()
        y, u = Tube(*ends[:2]).trimmed(), (Tube(*ends[2:4]) + NOTHING).trimmed()
        sensors = tuple(map(Tube.trimmed, map(Tube, ends[4::2], ends[5::2])))
        return LoopTubes(y, u, bool(linear), sensors)

    def _begin(self, run: AffineRun, early: int, late: int) -> None:
        self.run, self._early, self._late, self.legs = run, early, late, self.legs + 1
        self._records = []
        self.steady.clear()

    def _fold(self, records: Floats) -> None:
        self._past = self._folded(records)

    def _folded(self, records: Floats) -> Floats:
        """The past with a leg's records added, at every time that they may stand for."""
        early, late, width = self._early, self._late, len(self._signs)
        own = np.concatenate([records * self._signs, np.full((late - early, width), -np.inf)])
        blank = np.full((max(early + len(own) - len(self._past), 0), width), -np.inf)
        whole = np.concatenate([self._past, blank])
        past = whole[early : early + len(own)]
        np.maximum(past, recent_peak(own, late - early), out=past)
        return whole
