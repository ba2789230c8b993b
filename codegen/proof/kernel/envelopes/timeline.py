"""Follow a scenario in legs, each with its own clock, so that a long saturation costs no accuracy.

After a long stretch at a limit, the runs of one cell leave it at very different samples. At any one
sample their v is then spread far wider than the actuator's range, and a chord loses all control.
But each leaves in much the same state. So a new leg begins from that state, at a time that is known
only to lie in a window. A second restart, over the window in which the next event may come on that
leg's clock, brings the runs back to one time.
"""

from __future__ import annotations

from collections import deque
from contextlib import suppress
from dataclasses import replace
from itertools import takewhile

import numpy as np

from .....designer.polynomials.poly import Floats
from ..sets.interval_matrices import IntervalMatrix
from ..sets.linear_system import Ranges
from ..sets.tubes import NOTHING, Tube, recent_peak
from ..sets.zonotopes import Zonotope
from .affine_run import LONGEST, AffineRun, Block
from .cell_equations import Input, Slopes
from .clamped_loop import LostError, Signals
from .restarts import blocks_until, crossing, gathered, pinned

_WIDE = 0.25  # a spread of v, in spans of u, from which a new leg pays
_PATIENCE = 1 << 15  # samples after the last event, until any bound will do
_NEVER = 2**62


class Timeline:
    """Bounds on a scenario for one cell.

    Args:
        run: at its start.
        known: the known inputs at each sample; the last row holds for ever.
        restarts: whether to begin a new leg where that pays.
        rough: whether any bound will do, soon after the last event.
    """

    def __init__(self, run: AffineRun, known: Floats, restarts: bool, rough: bool) -> None:
        self._blocks_left, self._levels = (4, 8) if rough else (300, 12)
        self._run, self._known, self._restarts = run, known, restarts
        self._events = np.flatnonzero(np.diff(known, axis=0).any(axis=1)) + 1
        self._early = self._late = 0  # this leg's start
        self._signs = np.tile([-1, 1], 2 + len(run.cell.sensors))  # make a hull the maximum
        self._past, self._records = np.zeros((0, len(self._signs))), list[Floats]()
        self._blocks = deque[Block](maxlen=48)  # the last ones since an event
        self.legs = 1
        self._cuts = list[Floats]()  # the ends of u − v, from the start
        self.cut: Tube | None = None  # the same, up to where the loop first seems to be free

    @property
    def _now(self) -> int:
        """A time at which the known inputs are as they are for this run."""
        return self._late + self._run.time * (self._early == self._late)

    @property
    def _values(self) -> Floats:
        return np.asarray(self._known[min(self._now, len(self._known) - 1)])

    def _next_event(self, after: int) -> int:
        index = np.searchsorted(self._events, after, "right")
        return int(self._events[index]) if index < len(self._events) else _NEVER

    def signals(self) -> Signals:
        """Raises `LostError` if the bounds grow."""
        with np.errstate(all="ignore"):  # A bound that is not finite confirms nothing.
            while self._next_event(self._now) < _NEVER:
                self._advance()
            last = self._settled()
        self._records.append(last.record)
        count = max(len(self._past), self._late - self._early) + 1
        self._fold(np.concatenate([*self._records, np.tile(last.record[-1], (count, 1))]))
        ends = (self._past[: self._early + sum(map(len, self._records)) + count] * self._signs).T
        final = Ranges(*(x[-1:] for x in last.ranges))
        free = Slopes(1.0, 1.0, last.slopes.leak)
        least, most = last.start.external(final, free, self._values)
        clamps = [Input.NOISE, Input.SLEW, Input.CLAMP]
        linear = (np.maximum(-least, most)[0] <= last.start.cell.radii(free.leak))[clamps].all()
        y, u = Tube(*ends[:2]).trimmed(), (Tube(*ends[2:4]) + NOTHING).trimmed()
        sensors = tuple(map(Tube.trimmed, map(Tube, ends[4::2], ends[5::2])))
        return Signals(y, u, bool(linear), sensors)

    def _settled(self) -> Block:
        """Advance until one block covers all later samples about as tightly as many would."""
        samples, next_try, scale = 0, 0, float(np.ptp(np.append(self._known[:, 0], 0)))
        for _ in range(self._blocks_left):
            block = self._advance()
            if block is None:
                continue
            samples, y = samples + len(block), block.record[:, :2]
            scale = max(scale, np.abs(y).max() / 4)
            free = block.slopes[:2] == (1, 1) and len(block) >= 16
            still = len(block) >= 64 and np.ptp(y, axis=0).max() <= scale * len(block) / 1e5
            if (free or still) and samples >= next_try:
                slopes = self._run.glance(self._values)[0]._replace(leak=self._run.cell.leak)
                if last := self._run.last_block(self._values, slopes, scale, self._levels):
                    return last
                next_try = 3 * samples // 2
            if samples > _PATIENCE:
                break
        slopes = self._run.glance(self._values)[0]
        for clamp in dict.fromkeys((slopes.clamp, 0.5, 0.0)):
            tried = Slopes(slopes.slew, clamp, self._run.cell.leak)
            if last := self._run.last_block(self._values, tried, np.inf, self._levels):
                return last
        raise LostError(f"the loop is not shown to come to rest in {samples} samples")

    def _advance(self) -> Block | None:
        """By one block, or to a new leg."""
        run, values, event = self._run, self._values, self._next_event(self._now)
        if self._early == self._late:
            known, most = self._known[min(self._now, len(self._known) - 1) :], LONGEST
            if event - self._now >= 8:  # A block that holds no event can be restarted from.
                most = min(event - self._now, most)
        elif not (most := min(event - self._late - run.time, LONGEST)):
            self._synchronise(event)
            return None
        else:
            known = values[None]
        glance = run.glance(values)
        if glance[0].clamp and self._restarts and self._left_limit(event):
            return None
        block = run.block(known, most, glance)
        if len(block.known) or (self._blocks and (self._blocks[-1].values != values).any()):
            self._blocks.clear()
        if not len(block.known):
            self._blocks.append(block)
        self._records.append(block.record)
        self._run = block.end
        if self.cut is None and self.legs == 1 and not run.cell.slews:
            self._note_cut(block, event)
        return block

    def _note_cut(self, block: Block, event: int) -> None:
        (low, high, _), u = block.ranges, block.record[:, 2:4]
        self._cuts.append(u[:, ::-1] - np.column_stack([high[:, 1], low[:, 1]]))
        if event == _NEVER and len(block) >= 16 and not self._cuts[-1].any():
            ends = np.concatenate([*self._cuts, np.zeros((1, 2))])
            self.cut = Tube(ends[:, 0], ends[:, 1]) + NOTHING

    def _left_limit(self, event: int) -> bool:
        """If the last blocks were a long saturation, begin a leg where each run has left it."""
        blocks, cell = self._blocks, self._run.cell
        if not blocks or blocks[-1].slopes.clamp or (blocks[-1].values != self._values).any():
            return False
        (bottom, top), (low, high, _) = cell.loop.limits_of(self._values), blocks[-1].ranges
        side = 1 if low[-1, 1] + high[-1, 1] > bottom + top else -1
        limit, readable = top if side > 0 else bottom, cell.loop.readable

        def covers_held(block: Block) -> bool:
            (least, most), y = block.inputs, block.record[:, :2]
            held = not block.slopes.clamp and least[Input.CLAMP] <= limit <= most[Input.CLAMP]
            return held and readable[0] <= y.min() <= y.max() <= readable[1]

        stretch = [*takewhile(covers_held, reversed(blocks))][::-1]
        while stretch and (stretch[0].record[0, 2:4] != limit).any():
            del stretch[0]
        if sum(map(len, stretch)) < 4 or high[-1, 1] - low[-1, 1] < _WIDE * (top - bottom):
            return False
        with suppress(LostError):
            first, last, run, records = crossing(stretch, side, event - self._late)
            self._fold(np.concatenate([*self._records[: -len(stretch)], records]))
            self._begin(run, self._early + first, self._late + last)
            return True
        return False

    def _synchronise(self, event: int) -> None:
        first, last, cell = event - self._late, event - self._early, self._run.cell
        window = list(blocks_until(replace(self._run, stride=LONGEST), self._values, last))

        def width(blocks: list[Block]) -> float:
            return float(pinned(blocks).inputs.radius @ cell.weights)

        # An early t₀ lets the state at that time fade, but must not widen the inputs.
        blocks, most = window, 1.1 * width(window) + np.ptp(cell.loop.limits) / 1e4
        for block in reversed(self._blocks):
            if width([block, *blocks]) > most:
                break
            blocks = [block, *blocks]
        identity = IntervalMatrix.constant(np.eye(cell.size), cell.terms)
        run = gathered(blocks, first, last, identity, Zonotope.zero(cell.terms, cell.size))
        self._fold(np.concatenate([*self._records, *(x.record for x in window)]))
        self._past = self._past[:event]
        self._begin(run, event, event)

    def _begin(self, run: AffineRun, early: int, late: int) -> None:
        self._run, self._early, self._late, self.legs = run, early, late, self.legs + 1
        self._records = []
        self._blocks.clear()

    def _fold(self, records: Floats) -> None:
        """Add a leg's records to those of the past, at every time that they may stand for."""
        early, late, width = self._early, self._late, len(self._signs)
        own = np.concatenate([records * self._signs, np.full((late - early, width), -np.inf)])
        blank = np.full((max(early + len(own) - len(self._past), 0), width), -np.inf)
        self._past = np.concatenate([self._past, blank])
        past = self._past[early : early + len(own)]
        np.maximum(past, recent_peak(own, late - early), out=past)
