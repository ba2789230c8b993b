"""Ever tighter tubes for y and u in one scenario.

`LinearEnvelope` gives them for a box in which no clamp can act. For any other, a `Timeline` follows
the scenario, and the worst cell is halved again and again. Each attempt is a proof by itself, so
the choices made here affect only how tight the result is.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from ...designer.polynomials.poly import Floats
from ...designer.polynomials.rationals import binary
from .affine_run import AffineRun
from .cell_equations import Cell
from .clamped_loop import ClampedLoop, EscapedError, LostError, Signals, plant_of
from .linear_envelope import LinearEnvelope
from .plant_boxes import DELAY, PlantBox
from .slow_signals import disturbance_gains
from .timeline import Timeline

_LEAST_LEAK = 2.0**-10  # A slower w would outlast the tables of the last block.
_MOST_STATES = 600


class Rank(NamedTuple):
    """How much some signals need refining; the more, the greater."""

    missed: float  # requirements
    overshoot: float
    shortfall: float = 0.0  # how far it is from the scenario's limits on signals, in their ranges


class Work(NamedTuple):
    """The work allowed, in about microseconds. It is a count, so the clock changes no result."""

    most: float
    for_tightness: float  # once the requirements are proved
    patience: int = 300  # blocks after the last event, until any bound will do


class _OutOfWorkError(Exception):
    pass


class Loops:
    """What all the scenarios of a loop share."""

    def __init__(self, loop: ClampedLoop, boxes: Sequence[PlantBox]) -> None:
        self.loop, self.boxes = loop, boxes
        self.linear = [LinearEnvelope(loop, box) for box in boxes]

    @cached_property
    def leak(self) -> float:
        """That of `Slopes`. It is 1 unless the limit on w's change lowers its effect by much."""
        loop, box = self.loop, self.boxes[0]
        if not loop.drift < loop.disturbance:
            return 1.0
        numerators = [x.disturbed()[0, 0] for x in box.corners]
        slow, plain = (
            max(disturbance_gains(box, numerators, binary(loop.disturbance), change))
            for change in (binary(loop.drift), None)
        )
        return max(loop.drift / loop.disturbance, _LEAST_LEAK) if 2 * slow < plain else 1.0


@dataclass(frozen=True)
class _Part:
    """A cell, and the best that is known of it."""

    box: PlantBox
    depth: int = 0  # of refinement
    signals: Signals | None = None
    rank: Rank = Rank(math.inf, math.inf)  # noqa: RUF009  It is immutable.
    restarts: bool = True
    has_other_way: bool = False  # whether the opposite of `restarts` may give something else
    gain: float = math.inf  # in overshoot, from the last halving
    exact: bool = False  # whether no clamp acts in it
    stalls: int = 0  # halvings in a row that left more than four fifths of its shortfall

    @property
    def sides(self) -> list[int]:
        low, high = self.box.gains[0]
        return [0] * (low != high) + [DELAY] * (self.box.short is not self.box.long)

    @property
    def is_coarse(self) -> bool:
        """Whether the terms of second order in the gain add about 2 % or more to its signals."""
        low, high = self.box.gains[0]
        return not self.exact and 12 * (high - low) > high + low

    @property
    def is_finest(self) -> bool:
        if self.exact:
            return self.depth > 2 * len(self.sides) or self.stalls > 0
        return self.depth >= (2, 6, 8)[len(self.sides)] or (
            self.stalls > 2 and not self.has_other_way
        )


class Attempts:
    """`known` has the known inputs at each sample, and its last row holds for ever.

    `allowed` and `spent` are as in `Work`.
    """

    def __init__(
        self, loops: Loops, known: Floats, rank: Callable[[Signals], Rank], work: Work
    ) -> None:
        self._loops, self._known, self._rank = loops, known, rank
        self.allowed, self.spent, self._patience = work.most, 0.0, work.patience
        self.failure = "following it through the clamp takes too much work"
        self.escaped = False  # whether a loop described for a wider reach might do better

    def _spend(self, work: float) -> None:
        self.spent += work
        if self.spent > self.allowed:
            raise _OutOfWorkError

    def refinements(self) -> Iterator[Signals]:
        loops, parts = self._loops, list[_Part]()
        try:
            for box, linear in zip(loops.boxes, loops.linear, strict=True):
                found = linear.signals(self._known)
                parts += [_Part(box, 0, found, self._rank(found), exact=True)] if found else []
                parts += [] if found else self._first(box)
            while True:
                yield reduce(Signals.hull, [part.signals for part in parts if part.signals])
                worst = max(parts, key=lambda part: part.rank)
                pays = worst.rank.overshoot > 0.02 and worst.gain > 0.003
                if worst.is_finest or not (worst.rank.missed or pays or worst.is_coarse):
                    return
                parts = [part for part in parts if part is not worst] + self._refined(worst)
        except (_OutOfWorkError, LostError):
            return

    def _first(self, box: PlantBox) -> list[_Part]:
        """Parts of the box that all have signals. Raises `LostError` if the finest has none."""
        found, waiting = [], [self._tried(_Part(box))]
        while waiting:
            if (part := waiting.pop()).signals:
                found.append(part)
            elif part.is_finest and not part.has_other_way:
                raise LostError
            else:
                waiting += self._refined(part)
        return found

    def _refined(self, part: _Part) -> list[_Part]:
        if part.has_other_way:
            other = self._tried(replace(part, restarts=not part.restarts))
            restarts = other.restarts if other.rank < part.rank else part.restarts
            return [replace(other, restarts=restarts, has_other_way=False)]
        sides = part.sides
        boxes = part.box.halves(sides[part.depth % len(sides)]) if sides else [part.box]
        halves = [self._tried(replace(part, box=box, depth=part.depth + 1)) for box in boxes]
        gain = part.rank.overshoot - max(half.rank.overshoot for half in halves)
        stalled = (half.rank.shortfall > 0.8 * part.rank.shortfall > 0 for half in halves)
        pairs = zip(halves, stalled, strict=True)
        return [replace(half, gain=gain, stalls=(part.stalls + 1) * x) for half, x in pairs]

    def _tried(self, part: _Part) -> _Part:
        """The part with what one more attempt shows."""
        if part.exact and part.signals:
            self._spend(1e5)
            found = (
                LinearEnvelope(self._loops.loop, part.box, timed=True).signals(self._known)
                or part.signals
            )
            found = found.intersection(part.signals)
            return replace(part, signals=found, rank=self._rank(found))
        if plant_of(part.box).b.degree > _MOST_STATES:
            self.failure = "the dead time is too long to follow the loop through the clamp"
            return part
        loops, depth = self._loops, part.depth * (1 if part.sides else 3)
        cell = Cell(loops.loop, part.box, loops.leak, self._spend)
        tolerance = 0.1 / (1 + depth / 2)
        loads = np.abs(self._known[:, 1 : 2 + len(loops.loop.feeds)]).max(axis=0)
        run = AffineRun.at_rest(cell, tolerance, float(loads.sum()))
        timeline = Timeline(run, self._known, part.restarts, self._patience)
        proved = [part.signals]
        try:
            proved.append(timeline.signals())
        except LostError as error:
            self.failure, self.escaped = str(error), isinstance(error, EscapedError)
        if loops.leak < 1 and timeline.cut is not None:
            # In the long run, a leak overstates both w and its rate. The linear loop does not.
            self._spend(1e5)
            proved.append(LinearEnvelope(loops.loop, part.box).signals(self._known, timeline.cut))
        if known := [x for x in proved if x]:
            found = reduce(Signals.intersection, known)
            part = replace(part, signals=found, rank=self._rank(found))
        differs = timeline.legs > 1 or not part.restarts
        return replace(part, has_other_way=differs and part.depth % 3 == 2)
