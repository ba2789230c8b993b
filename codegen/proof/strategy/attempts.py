"""Ever tighter tubes for y and u in one scenario.

`LinearEnvelope` gives them for a box in which no clamp can act. For any other, a `Timeline` follows
the scenario, and the worst cell is halved again and again. Each attempt is a proof by itself, so
the choices made here affect only how tight the result is.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, reduce
from typing import NamedTuple

import numpy as np

from ....designer.polynomials.poly import Floats
from ....designer.polynomials.rationals import binary
from ....designer.workers import each
from ..kernel.envelopes.affine_run import AffineRun
from ..kernel.envelopes.cell_equations import Cell
from ..kernel.envelopes.clamped_loop import ClampedLoop, EscapedError, LostError, Signals, plant_of
from ..kernel.envelopes.linear_envelope import LinearEnvelope
from ..kernel.envelopes.timeline import Timeline
from ..kernel.plant_boxes import DELAY, PlantBox
from ..kernel.slow_signals import disturbance_gains

_LEAST_LEAK = 2.0**-10  # A slower w would outlast the tables of the last block.
_MOST_STATES = 600
_LINEAR = 1e5  # the work of a `LinearEnvelope`


class Rank(NamedTuple):
    """How much some signals need refining; the more, the greater."""

    missed: float  # requirements
    overshoot: float
    shortfall: float = 0.0  # how far it is from the scenario's limits on signals, in their ranges


class Work(NamedTuple):
    """The work allowed, in about microseconds. It is a count, so the clock changes no result."""

    most: float
    for_tightness: float  # once the requirements are proved
    rough: bool = False  # whether any bound will do, soon after the last event
    further: int = 0  # halvings beyond the usual finest cell, while a figure is missed

    def for_stored_claims(self) -> Work:
        """Several times what the build had, so that its result is reached by any path."""
        return self._replace(most=8 * self.most, further=6)


class _OutOfWorkError(Exception):
    pass


class Loops:
    """What all the scenarios of a loop share."""

    def __init__(self, loop: ClampedLoop, boxes: Sequence[PlantBox]) -> None:
        self.loop, self.boxes = loop, boxes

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

    def is_finest(self, further: int) -> bool:
        """Whether to stop refining it. `further` is that of `Work`."""
        more = further * bool(self.rank.missed)
        depth, stalls = self.depth - more, self.stalls - more
        if self.exact:
            return depth > 2 * len(self.sides) or stalls > 0
        return depth >= (2, 6, 8)[len(self.sides)] or (stalls > 2 and not self.has_other_way)


class _Outcome(NamedTuple):
    """What one attempt on a part shows."""

    signals: list[Signals]  # each is proved
    spent: float
    exact: bool = False
    legs: int = 1
    failure: LostError | None = None


_linear = lru_cache(maxsize=8)(LinearEnvelope)  # Scenarios share its responses.


@dataclass
class _Task:
    """All that an attempt needs, in whichever process it is made."""

    loop: ClampedLoop
    leak: float
    known: Floats
    rough: bool
    left: float  # of the work; an attempt that takes more is of no use


def _attempt(task: _Task, part: _Part, first: bool) -> _Outcome:
    """The `first` attempt on a box tries whether no clamp acts in it."""
    loop, known, allowed, spent = task.loop, task.known, task.left, 0.0

    def spend(work: float) -> None:
        nonlocal spent
        if (spent := spent + work) > allowed:
            raise _OutOfWorkError

    if first and (found := _linear(loop, part.box).signals(known)):
        return _Outcome([found], 0.0, exact=True)
    if part.exact:
        found = LinearEnvelope(loop, part.box, timed=True).signals(known)
        return _Outcome([found] if found else [], _LINEAR, exact=True)
    if plant_of(part.box).b.degree > _MOST_STATES:
        cause = "the dead time is too long to follow the loop through the clamp"
        return _Outcome([], 0.0, failure=LostError(cause))
    tolerance = 0.1 / (1 + part.depth * (1 if part.sides else 3) / 2)
    loads = np.abs(known[:, 1 : 2 + len(loop.feeds)]).max(axis=0)
    run = AffineRun.at_rest(Cell(loop, part.box, task.leak, spend), tolerance, float(loads.sum()))
    timeline, proved, failure = Timeline(run, known, part.restarts, task.rough), [], None
    try:
        proved.append(timeline.signals())
    except LostError as error:
        failure = error.with_traceback(None)
    except _OutOfWorkError:
        return _Outcome([], spent)
    if task.leak < 1 and timeline.cut is not None:
        # In the long run, a leak overstates both w and its rate. The linear loop does not.
        spent += _LINEAR
        proved += filter(None, [LinearEnvelope(loop, part.box).signals(known, timeline.cut)])
    return _Outcome(proved, spent, False, timeline.legs, failure)


class Attempts:
    """`known` has the known inputs at each sample, and its last row holds for ever.

    `allowed` and `spent` are as in `Work`.
    """

    def __init__(
        self, loops: Loops, known: Floats, rank: Callable[[Signals], Rank], work: Work
    ) -> None:
        self._boxes, self._rank, self._further = loops.boxes, rank, work.further
        self._task = _Task(loops.loop, loops.leak, known, work.rough, work.most)
        self.allowed, self.spent = work.most, 0.0
        self.failure = "following it through the clamp takes too much work"
        self.escaped = False  # whether a loop described for a wider reach might do better

    def refinements(self) -> Iterator[Signals]:
        if len(self._boxes) * _LINEAR > self.allowed:
            self.failure = "following it on each part of the ranges takes too much work"
            return
        try:
            firsts = self._tried([_Part(box) for box in self._boxes], first=True)
            parts = [part for first in firsts for part in self._bounded(first)]
            while True:
                yield reduce(Signals.hull, [part.signals for part in parts if part.signals])
                worst = max(parts, key=lambda part: part.rank)
                pays = worst.rank.overshoot > 0.02 and worst.gain > 0.003
                if worst.is_finest(self._further) or not (
                    worst.rank.missed or pays or worst.is_coarse
                ):
                    return
                parts = [part for part in parts if part is not worst] + self._refined(worst)
        except (_OutOfWorkError, LostError):
            return

    def _bounded(self, whole: _Part) -> list[_Part]:
        """Parts of it that all have signals. Raises `LostError` if the finest has none."""
        found, waiting = [], [whole]
        while waiting:
            if (part := waiting.pop()).signals:
                found.append(part)
            elif (part.is_finest(self._further) and not part.has_other_way) or (
                part.depth and self._task.rough
            ):
                raise LostError
            else:
                waiting += self._refined(part)
        return found

    def _refined(self, part: _Part) -> list[_Part]:
        if part.has_other_way:
            (other,) = self._tried([replace(part, restarts=not part.restarts)])
            restarts = other.restarts if other.rank < part.rank else part.restarts
            return [replace(other, restarts=restarts, has_other_way=False)]
        sides = part.sides
        boxes = part.box.halves(sides[part.depth % len(sides)]) if sides else [part.box]
        halves = list(self._tried([replace(part, box=box, depth=part.depth + 1) for box in boxes]))
        gain = part.rank.overshoot - max(half.rank.overshoot for half in halves)
        stalled = (half.rank.shortfall > 0.8 * part.rank.shortfall > 0 for half in halves)
        pairs = zip(halves, stalled, strict=True)
        return [replace(half, gain=gain, stalls=(part.stalls + 1) * x) for half, x in pairs]

    def _tried(self, parts: Sequence[_Part], first: bool = False) -> Iterator[_Part]:
        """Each part with what one more attempt shows. Their work is counted in this order."""
        self._task.left = self.allowed - self.spent
        if self._task.left <= 0:
            raise _OutOfWorkError
        outcomes = each(_attempt, [(self._task, replace(x, signals=None), first) for x in parts])
        for part, outcome in zip(parts, outcomes, strict=True):
            self.spent += outcome.spent
            self._task.left = self.allowed - self.spent
            if self._task.left < 0:
                raise _OutOfWorkError
            if error := outcome.failure:
                self.failure, self.escaped = str(error), isinstance(error, EscapedError)
            differs = not outcome.exact and (outcome.legs > 1 or not part.restarts)
            part = replace(part, exact=outcome.exact, has_other_way=differs and part.depth % 3 == 2)
            if known := [x for x in (part.signals, *outcome.signals) if x]:
                found = reduce(Signals.intersection, known)
                part = replace(part, signals=found, rank=self._rank(found))
            yield part
