"""Ever tighter tubes for y and u in one scenario.

`LinearTail` alone gives them if no clamp can act. Otherwise a `Timeline` follows the scenario until
a tail can take over without loosening them. Each attempt is a proof by itself, so the choices made
here affect only how tight the result is.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, reduce
from itertools import product

import numpy as np
from flint import fmpq

from ...designer.errors import UnstableError
from ...designer.polynomials.poly import Floats
from ...designer.polynomials.rationals import binary
from .affine_run import AffineRun
from .cell_equations import Cells
from .clamped_loop import ClampedLoop, EscapedError, History, LostError, plant_of
from .linear_tail import LinearTail, Signals, sloped
from .plant_boxes import DELAY, PlantBox
from .slow_signals import disturbance_gains
from .timeline import Timeline
from .tubes import NOTHING, Tube

_HALVINGS = (0, 1, 3), (1, 3, 5)  # of each box, where there are many and few
_IN_LEGS, _PLAIN, _UNMERGED = "in legs", "in one leg", "without merging"
_NO_HISTORY = History(NOTHING.head(0), NOTHING.head(0), NOTHING.head(0), np.zeros(0))


def _joined(parts: Iterable[Signals | None]) -> Signals | None:
    """The hull of the parts; None if there are none, or one is missing."""
    found = []
    for part in parts:
        if part is None:
            return None
        found.append(part)
    if not found:
        return None
    y, u, linear = zip(*found, strict=True)
    return Signals(reduce(Tube.hull, y), reduce(Tube.hull, u), all(linear))


def _common(first: Signals | None, second: Signals | None) -> Signals | None:
    if not (first and second):
        return first or second
    y, u = first.y.intersection(second.y), first.u.intersection(second.u)
    return Signals(y, u, first.linear or second.linear)


def _halved(box: PlantBox, times: int) -> list[PlantBox]:
    """The box cut in halves, along the gain and the dead time in turn."""
    cells, late = [box], box.short is not box.long
    for i in range(times):
        if box.gains[0][0] != box.gains[0][1] and (i % 2 == 0 or not late):
            cells = [half for cell in cells for half in cell.halves(0)]
        if late and (i % 2 or box.gains[0][0] == box.gains[0][1]):
            cells = [half for cell in cells for half in cell.halves(DELAY)]
    return cells


class Tails:
    """The linear loops of each box, which all scenarios share."""

    def __init__(self, loop: ClampedLoop, boxes: Sequence[PlantBox]) -> None:
        self.loop, self.boxes = loop, boxes
        self._known: dict[tuple[int, fmpq], list[LinearTail]] = {}

    def of(self, box: int, slope: fmpq) -> list[LinearTail]:
        """Those with this slope that cover a box; none if they are not all stable."""
        if (box, slope) not in self._known:
            whole = self.boxes[box]
            try:
                parts = [whole] if slope == 1 else list(sloped(self.loop, whole, slope))
            except UnstableError:
                parts = []
            self._known[box, slope] = [LinearTail(self.loop, part, slope) for part in parts]
        return self._known[box, slope]

    @cached_property
    def slow(self) -> bool:
        """Whether the limit on the change of w lowers its effect on y by much."""
        loop, box = self.loop, self.boxes[0]
        if math.isinf(loop.drift):
            return False
        numerators = [x.plant.C[0, 0] * box.controller.R[0, 0] for x in box.corners]
        slow, plain = (
            max(disturbance_gains(box, numerators, binary(loop.disturbance), change))
            for change in (binary(loop.drift), None)
        )
        return bool(2 * slow < plain)


class Attempts:
    """`r` and `load` are given at each sample, and their last holds for ever."""

    def __init__(self, tails: Tails, r: Floats, load: Floats, allowed: float) -> None:
        self._tails, self._loop, self._r, self._load = tails, tails.loop, r, load
        self._inputs, self._events = (Tube.around(r), Tube.around(load)), max(len(r), len(load))
        self.allowed, self.spent = allowed, 0.0  # in `Cells.cost`
        self.failure = "the plants are too many or too large to follow through the clamp"
        self.escaped = True  # whether a loop described for a wider reach might do better

    def refinements(self) -> Iterator[Signals]:
        boxes = self._tails.boxes
        if best := _joined(self._tail(i, _NO_HISTORY, fmpq(1)) for i in range(len(boxes))):
            yield best
        samples, legs = self._events + 2 * plant_of(boxes[0]).b.degree + 32, 2
        if best:
            samples += int(np.flatnonzero(best.y.width >= 1.02 * best.y.width[-1]).max(initial=0))
        for way, halvings in product(self._ways(), _HALVINGS[len(boxes) <= 3]):
            if way == _PLAIN and legs == 1:  # It would be the same again.
                continue
            if self.spent + 400 * samples > self.allowed:
                break
            groups = [_halved(box, halvings) for box in boxes]
            keep = 0 if way == _UNMERGED else 40 + 8 * halvings
            cells = Cells(self._loop, [cell for group in groups for cell in group], keep)
            if (
                self.spent + cells.cost(cells.columns + 2 * samples * (not keep)) * samples
                > self.allowed
            ):
                continue
            run = AffineRun(cells, float(np.abs(self._load).max()), self._tails.slow)
            timeline = Timeline(
                run, self._r, self._load, way == _IN_LEGS, self.allowed - self.spent
            )
            try:
                found = self._followed(timeline, np.cumsum([0, *map(len, groups[:-1])]).tolist())
            except LostError as error:
                found, self.failure, self.escaped = (
                    None,
                    str(error),
                    isinstance(error, EscapedError),
                )
            self.spent, samples, legs = self.spent + timeline.spent, timeline.samples, timeline.legs
            if found and (best := _common(best, found)):
                yield best
        crude = (self._tail(i, _NO_HISTORY, fmpq(), patient=True) for i in range(len(boxes)))
        if not best and (
            best := _joined(crude)
        ):  # On a stable plant, y is bounded whatever u does.
            yield best

    def _ways(self) -> tuple[str, ...]:
        """A long dead time holds symbols that cannot be merged, unless the plant is slower."""
        plant = plant_of(self._tails.boxes[0])
        if plant.b.delay <= 12:
            return _IN_LEGS, _PLAIN
        fast = np.abs(plant.a.poles()).max(initial=0.0) ** (2 * plant.b.delay) < 1 / math.e
        return (_UNMERGED, _IN_LEGS) if fast else (_IN_LEGS, _UNMERGED)

    def _tail(self, box: int, known: History, slope: fmpq, patient: bool = False) -> Signals | None:
        return _joined(x.bounds(*self._inputs, known, patient) for x in self._tails.of(box, slope))

    def _followed(self, timeline: Timeline, starts: list[int]) -> Signals | None:
        """Advance until a tail takes over in each box, whose first cells are `starts`."""
        done, patience = dict[int, Signals](), max(len(box.inverse) for box in self._tails.boxes)
        while len(done) < len(starts):
            since = max(timeline.time - max(self._events, timeline.clamped), 0)
            ahead = max(since // 2, (timeline.time - self._events) // 8) + 16
            timeline.advance(max(timeline.time, self._events, timeline.latest) + ahead)
            last = timeline.stopped or since > patience + 64
            waited = timeline.time - max(self._events, timeline.latest) > patience // 8
            for box, known in enumerate(timeline.histories(starts)):
                if box not in done and (signals := self._handed_over(box, known, waited, last)):
                    done[box] = signals
                elif box not in done and last:
                    raise LostError(
                        f"the loop is not shown to come to rest in {len(known.y)} samples"
                    )
                elif box not in done:
                    break
        return _joined(done.values())

    def _handed_over(self, box: int, known: History, waited: bool, last: bool) -> Signals | None:
        """The signals for all time, if a tail gives them about as tightly as the run would."""
        (bottom, top), count = self._loop.limits, len(known.y)
        if not count:
            return None
        low, high, since = known.v.low[-1], known.v.high[-1], count - self._events
        scale = float(np.ptp(np.append(known.y.centre, self._r)) + known.y.width[-1])
        inside = bottom < low and high < top and not known.slewed[-1]
        if inside and (found := self._tail(box, known, fmpq(1))):
            widths = found.y.padded(count + 1).width
            tight = widths[count:].max() <= 1.05 * max(widths[-1], known.y.width[-1]) + scale / 500
            return found if tight or last else None
        still = waited and not inside and since > 4 * plant_of(self._tails.boxes[box]).b.degree
        ends = (end[-max(since // 2, 1) :] for end in (known.y.low, known.y.high))
        if not (last or (still and max(map(np.ptp, ends)) <= scale / 100)):
            return None
        chord = max(min(high, top) - max(low, bottom), 0) / (high - low)
        slopes = dict.fromkeys(fmpq(x, 8) for x in (8, round(8 * chord), 4, 0))
        return reduce(_common, (self._tail(box, known, slope, patient=True) for slope in slopes))
